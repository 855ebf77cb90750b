"""Telling the user about runs that cannot be made: each mistake once, and a way out."""

import re
from collections.abc import Iterator, Sequence

from pipeline.sweeps.exclusions import propose
from pipeline.sweeps.spec import Point
from sim.errors import Conflict

Failure = tuple[Point, Sequence[Conflict]]
_MOST_ALIKE = 5


def explain(failures: Sequence[Failure], possible: Sequence[Point]) -> Iterator[str]:
    yield from _each_once(failures)
    if failures and possible:
        blamed = [(point, conflicts[0].keys) for point, conflicts in failures]
        count = (
            f"{len(failures):,} of {len(failures) + len(possible):,} combinations are impossible"
        )
        if tables := propose(blamed, possible):
            yield f"{count}. To run the others, add this to the sweep file:\n\n{tables}"
        else:
            yield f"{count}. List the others as [[cases]], or drop these with [[exclude]]"


def _each_once(failures: Sequence[Failure]) -> Iterator[str]:
    # Messages that differ only in their numbers are of one kind.
    kinds: dict[str, dict[str, None]] = {}
    for _, conflicts in failures:
        for _, message in conflicts:
            kinds.setdefault(re.sub(r"-?\d[\d.,e]*", "", message), {})[message] = None
    for kind_messages in kinds.values():
        messages = list(kind_messages)
        if (more := len(messages) - _MOST_ALIKE) > 0:
            messages[_MOST_ALIKE - 1 :] = [f"{messages[_MOST_ALIKE - 1]} (and {more:,} like it)"]
        yield from messages
