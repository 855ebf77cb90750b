"""From a Spec to its runs."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.parameters import exact_text, option_of
from pipeline.store.search import Search
from pipeline.sweeps.client_sizes import check_clients
from pipeline.sweeps.contests import search_of
from pipeline.sweeps.exclusions import Matcher
from pipeline.sweeps.impossible import Failure, explain
from pipeline.sweeps.routing import OptionRouter, drop_stranded_options
from pipeline.sweeps.spec import MAX_RUNS, Findings, Point, Spec
from pipeline.sweeps.trials import try_own_parts
from sim.errors import ConflictError
from sim.planning.checks import idle_values
from sim.planning.prepare import Setup, prepare


def expand(spec: Spec, findings: Findings) -> tuple[list[Setup], Search | None]:
    """The possible runs, and the search among them.

    Parts of `spec` that --set has made idle are taken out of it.
    """
    drop_stranded_options(spec, findings)
    if spec.size > MAX_RUNS:
        findings.problems.append(_too_many(spec))
        return [], None
    router = OptionRouter(spec)
    setups: list[Setup] = []
    possible: list[Point] = []
    failures: list[Failure] = []
    for point in _included(spec, findings):
        try:
            setups.append(prepare(router.config(point), reread=False))
            possible.append(point)
        except ConflictError as error:
            if certain := [c for c in error.conflicts if findings.unknown.isdisjoint(c.keys)]:
                failures.append((point, certain))
    try_own_parts(spec, setups, findings)
    check_clients(setups, findings)
    findings.problems += router.unclaimed(findings.faulty)
    findings.problems += explain(failures, possible)
    if not setups and not findings.problems:
        findings.problems.append(
            "the [[exclude]] tables drop every run: remove one, or give it more keys"
        )
    findings.notes += _without_effect(possible, setups)
    findings.notes += dict.fromkeys(note for setup in setups for note in idle_values(setup))
    runs = _distinct(setups, findings.notes)
    if not (search := search_of(spec, possible, setups, findings)):
        return runs, None
    needed = search.run_ids()
    return [run for run in runs if run.run_id in needed], search


def _too_many(spec: Spec) -> str:
    factors = [f"{axis.size:,} of {key}" for key, axis in spec.grid.items() if axis.size > 1]
    factors += [f"{len(spec.cases):,} cases"] if spec.cases else []
    return (
        f"the sweep has {spec.size:,} combinations ({' × '.join(factors)}), and the limit is "
        f"{MAX_RUNS:,} runs: split it into several sweeps"
        + ", or give [tune] fewer samples to draw"
        * bool(spec.tune.over)
    )


def _included(spec: Spec, findings: Findings) -> Iterator[Point]:
    matcher = Matcher(
        [
            {key: axis.values for key, axis in table.items() if key not in findings.unknown}
            for table in spec.excludes.values()
        ]
    )
    used = 0
    for point in spec.points():
        if rules := matcher.matching(point):
            used |= rules
        else:
            yield point
    for index, place in enumerate(list(spec.excludes)):
        if not (used >> index & 1 or spec.tune.samples):  # the draws may have missed it
            _settle_idle(spec, place, findings)


def _settle_idle(spec: Spec, place: str, findings: Findings) -> None:
    """An exclusion that matches nothing is a mistake, unless --set took its runs away."""
    table = spec.excludes.pop(place)
    if spec.overridden.isdisjoint(table) and findings.faulty.isdisjoint(table):
        asked = ", ".join(f"{key} = {axis.to_toml()!r:.80}" for key, axis in table.items())
        findings.problems.append(f"{place} matches no run: none has {asked}")


def _distinct(setups: Sequence[Setup], notes: list[str]) -> list[Setup]:
    runs: dict[str, Setup] = {}
    lengths_differ = False
    for setup in setups:
        kept = runs.setdefault(setup.run_id, setup)
        lengths_differ |= setup.config.rounds != kept.config.rounds
        if setup.config.rounds > kept.config.rounds:
            runs[setup.run_id] = setup
    if lengths_differ:
        notes.append(
            "runs that differ only in rounds are one run, so the longest is kept; its metrics "
            "hold the earlier rounds. To tune or report at each, run the sweep for each with "
            "--set rounds=N --set name=NAME"
        )
    return list(runs.values())


def _without_effect(points: Sequence[Point], setups: Sequence[Setup]) -> Iterator[str]:
    """A note for each parameter, or each value of one, that the sweep sets and no run uses."""
    used: dict[str, dict[Any, bool]] = defaultdict(dict)
    parameter_of = functools.cache(lambda key: (option_of(key) or (key,))[0])
    for point, setup in zip(points, setups, strict=True):
        for key, value in point.items():
            if not used[key].get(value):
                used[key][value] = parameter_of(key) not in setup.without_effect
    for key, values in used.items():
        idle = [value for value, is_used in values.items() if not is_used]
        if len(idle) == len(values):
            yield f"{key} has no effect: no run of this sweep uses it"
        elif shown := ", ".join(exact_text(value) for value in idle if value is not None):
            yield f"{key} = {shown} has no effect: the runs that are given it do not use it"
