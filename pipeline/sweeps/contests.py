"""Which of a sweep's runs compete under [tune], and whether the search can be made."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.parameters import columns_of, describe_values, is_tuned
from pipeline.store.search import Candidate, Search
from pipeline.sweeps.spec import Findings, Point, Spec
from sim.parameters.config import DEFAULTS
from sim.planning.prepare import Setup


def search_of(
    spec: Spec, points: Sequence[Point], setups: Sequence[Setup], findings: Findings
) -> Search | None:
    """None if every run is to be made in full. Each point has its setup."""
    tune = spec.tune
    if not (tune.over and (tune.seeds or tune.halving) and points):
        return None
    seeds = list(tune.seeds.values) if tune.seeds else []
    if problems := [*_overlaps(spec, seeds), *_unusable_rungs(tune.halving, setups)]:
        findings.problems += problems
        return None
    contests: dict[frozenset[Candidate], list[Candidate]] = {}
    for rivals in _rivals(spec, points, setups):
        found = {_candidate(runs, seeds): runs[0] for runs in rivals}
        for candidate, run in found.items():
            if not ((candidate.choosing and candidate.reporting) or findings.problems):
                lacking = "report" if candidate.choosing else "choose"
                where = describe_values(run.parameters(), spec.tuned)
                findings.problems.append(
                    f"[[exclude]] leaves {where} no seed to {lacking} on: exclude fewer seeds"
                )
        field = [*found] if len(found) > 1 else [Candidate((), each.reporting) for each in found]
        contests[frozenset(field)] = field
    return Search(seeds, tune.halving, list(contests.values()))


def _rivals(
    spec: Spec, points: Sequence[Point], setups: Sequence[Setup]
) -> list[list[list[Setup]]]:
    """The runs by what is not tuned, and then by what is."""
    columns, over = columns_of(points, len(points)), spec.tuned
    tuned = [key for key in columns if is_tuned(key, over, columns)]
    others = [key for key in columns if key not in (*tuned, "seed")]
    groups: dict[Any, dict[Any, list[Setup]]] = defaultdict(lambda: defaultdict(list))
    for point, setup in zip(points, setups, strict=True):
        setting, values = (
            tuple(point.get(key, DEFAULTS.get(key)) for key in keys) for keys in (others, tuned)
        )
        groups[setting][values].append(setup)
    return [list(group.values()) for group in groups.values()]


def _candidate(runs: Sequence[Setup], choosing_seeds: Sequence[int]) -> Candidate:
    ids = dict(sorted((run.config.seed, run.run_id) for run in runs))
    reporting = tuple(run_id for seed, run_id in ids.items() if seed not in choosing_seeds)
    choosing = tuple(run_id for seed, run_id in ids.items() if seed in choosing_seeds)
    return Candidate(choosing if choosing_seeds else reporting, reporting)


def _overlaps(spec: Spec, choosing: Sequence[int]) -> Iterator[str]:
    tables = (spec.base | case | spec.grid for case in spec.cases or [{}])
    seeds = (table["seed"].values if "seed" in table else [DEFAULTS["seed"]] for table in tables)
    if shared := sorted({seed for each in seeds for seed in each}.intersection(choosing)):
        listed = ", ".join(map(str, shared[:5])) + ", …" * (len(shared) > 5)
        yield (
            f"[tune] seeds has {listed}, which the sweep also reports. A seed that helps to choose "
            "flatters the winner, so give [tune] seeds that the sweep's `seed` does not have"
        )


def _unusable_rungs(rungs: Sequence[int], setups: Sequence[Setup]) -> Iterator[str]:
    for rounds, every in dict.fromkeys((x.config.rounds, x.config.eval_every) for x in setups):
        for rung in rungs:
            if rung > rounds:
                yield (
                    f"[tune] halving: round {rung} comes after the end, since rounds = {rounds}. "
                    "Leave that round out, or raise rounds"
                )
            elif rung % every and rung < rounds:
                yield (
                    f"[tune] halving: round {rung} is not evaluated, so runs cannot be compared in "
                    f"it. Use a multiple of eval_every = {every}"
                )
