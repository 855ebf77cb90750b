"""Whether a sweep's runs were all computed alike."""

import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass

from pipeline.store.origins import contributing_attempts, revision_in
from pipeline.store.sweep import Run
from sim.planning.revisions import pieces_of


@dataclass(frozen=True)
class Machinery:
    engines: Counter[str]  # the runs that each worked on
    revisions: dict[str, Counter[int]]  # likewise, for each piece of code

    @classmethod
    def of(cls, runs: list[Run]) -> "Machinery":
        engines: Counter[str] = Counter()
        revisions: dict[str, Counter[int]] = defaultdict(Counter)
        for run in runs:
            attempts = contributing_attempts(run.folder) if run.state.round else []
            engines.update({attempt["engine"] for attempt in attempts if attempt.get("engine")})
            recorded = (piece for attempt in attempts for piece in attempt.get("revisions", ()))
            for piece in sorted({*pieces_of(run.parameters), *recorded}):
                revisions[piece].update({revision_in(attempt, piece) for attempt in attempts})
        return cls(engines, revisions)

    def notes(self) -> list[str]:
        notes = [
            f"The runs differ in the revision of {piece}: {_counted(counts, 'revision ')}. "
            "`airsweep run` with --revised recompute makes them alike."
            for piece, counts in self.revisions.items()
            if len(counts) > 1
        ]
        if len(self.engines) > 1:
            notes.append(
                f"The runs differ in their engine: {_counted(self.engines)}. Each is valid, but "
                "the engines round differently. For one engine, run the sweep with --engine and "
                "another --out."
            )
        return notes

    def with_engine(self, command: str) -> str:
        """`command` with the engine that really ran, and with none if several did."""
        if not (command and self.engines):
            return command
        words = shlex.split(command)
        words = words[:-2] if words[-2:-1] == ["--engine"] else words
        return shlex.join([*words, *(["--engine", *self.engines] * (len(self.engines) == 1))])


def _counted(counts: Counter[str] | Counter[int], word: str = "") -> str:
    return ", ".join(f"{word}{value} for {n:,} of them" for value, n in sorted(counts.items()))
