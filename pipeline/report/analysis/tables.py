"""The statistics over seeds: results, paired differences, targets and what was tuned."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from pipeline.parameters import value_text
from pipeline.report.analysis.outcomes import Outcome, Tally
from pipeline.report.analysis.statistics import mean_of
from pipeline.report.analysis.study import KeyGroup, Setting, Study
from pipeline.report.analysis.tuning import Tuning
from pipeline.scores import (
    OF_THE_LINK_ALONE,
    SCORES,
    TO_TARGET,
    of_other_tasks,
    score_name,
    task_of,
)
from pipeline.store.metrics import is_trained
from pipeline.sweeps.figure_table import CANDIDATE, RUNG
from sim.measures import HEADLINE, TASKS

TARGETS = (0.3, 0.5, 0.7, 0.8, 0.85, 0.9)
_PAIRED = [name for name, score in SCORES.items() if "differences" not in score.metric.left_out_of]
_MAX_ALL_PAIRS = 12

Fields = list[tuple[str, pa.DataType]]
Row = tuple[Any, ...]


def make_tables(
    study: Study, plan: pa.Schema, targets: Sequence[float], tuning: Tuning, rungs: list[Outcome]
) -> dict[str, pa.Table]:
    def typed(keys: list[str]) -> Fields:
        return [(key, plan.field(key).type if key in plan.names else pa.int64()) for key in keys]

    keys = list(study.values)
    shown = keys + tuning.keys  # a tuned parameter is no axis, but each row has a value of it
    counted = typed(shown) + _integers(*Tally._fields)
    compared = [(name, pa.string()) for name in ("axis", "a", "b")] + typed(keys)
    foreign, tasks = of_other_tasks(study.tasks), [TASKS[each] for each in study.tasks]
    headlines = [score_name(each.headline) for each in tasks]
    results, paired = (
        [name for name in dict.fromkeys([*usual, *headlines, *study.own]) if name not in foreign]
        for usual in (SCORES, _PAIRED)
    )
    tables = {
        "results": _table(
            counted + _integers("round") + _means(*results), _results(study, shown, results)
        ),
        "differences": _table(
            compared + _integers(*Tally._fields) + _means(*paired),
            _differences(study, keys, paired),
        ),
        "targets": _table(
            [*counted, ("target", pa.float64()), *_integers("reached"), *_means(*TO_TARGET)],
            _targets(study, shown, targets),
        ),
    }
    if tuning.keys:
        verdict = [("candidates", pa.int64()), ("chosen_by", pa.string()), ("at_edge", pa.string())]
        named = list(dict.fromkeys([*keys, *tuning.axes, *tuning.keys]))
        scores = [score_name(name) for each in tasks for name in (each.validation, each.headline)]
        scores.append(OF_THE_LINK_ALONE)
        fields = typed(named) + _integers(*Tally._fields) + verdict + _means(*scores)
        tables["tuned"] = _table(fields, _choices(tuning, named, scores))
    if rungs:
        compared_runs = Study(rungs, study.case_keys)
        named = [*dict.fromkeys([*compared_runs.values, CANDIDATE, RUNG])]
        scores = list(dict.fromkeys(name for run in rungs for name in run.scores))
        rows = (
            (*map(each.stored, named), *each.tally, *_scores(each.finished, scores))
            for each in compared_runs.settings
        )
        tables["rungs"] = _table(typed(named) + _integers(*Tally._fields) + _means(*scores), rows)
    return tables


def _results(study: Study, keys: list[str], names: Sequence[str]) -> Iterator[Row]:
    for setting in study.settings:
        runs = setting.finished
        last_round = runs[0].evaluated_round if runs else None
        yield *map(setting.stored, keys), *setting.tally, last_round, *_scores(runs, names)


def _choices(tuning: Tuning, keys: list[str], scores: Sequence[str]) -> Iterator[Row]:
    for choice in tuning.choices:
        best, verdict = choice.best, (len(choice.candidates), choice.by, " ".join(choice.edges))
        values = (choice.stored(key) for key in keys)
        yield *values, *best.tally, *verdict, *_scores(best.finished, scores)


def _scores(runs: list[Outcome], names: Sequence[str]) -> Iterator[float]:
    return itertools.chain(*(mean_of([run.score(name) for run in runs]) for name in names))


def _targets(study: Study, keys: list[str], targets: Sequence[float]) -> Iterator[Row]:
    """A mean over only the seeds that got there would flatter, so it needs them all."""
    for setting in study.settings:
        parameters = setting.outcomes[0].parameters
        if not is_trained(parameters) or TASKS[task_of(parameters)].headline != HEADLINE:
            continue
        start = *map(setting.stored, keys), *setting.tally
        for target in targets:
            runs = setting.finished
            means = (mean_of([run.score(name, target) for run in runs]) for name in TO_TARGET)
            reached = sum(target in run.reached for run in runs)
            yield *start, target, reached, *itertools.chain(*means)


def _differences(study: Study, keys: list[str], scores: Sequence[str]) -> Iterator[Row]:
    lines = study.line_axis(study.axes)
    for axis in study.axes:
        if axis != lines and all(study.is_numeric(k) and k not in study.case_keys for k in axis):
            continue
        for a, b in _pairs(study, axis):
            shared = (None if key in axis else _either(a, b, key) for key in keys)
            seeds = _by_seed(a, b)
            both = [(x, y) for x, y in seeds if x.status == y.status == "finished"]
            means = (mean_of([x.score(n) - y.score(n) for x, y in both]) for n in scores)
            names = " ".join(axis), _position(study, a, axis), _position(study, b, axis)
            tally = Tally.of(max(pair, key=_how_bad) for pair in seeds)
            yield *names, *shared, *tally, *itertools.chain(*means)


def _pairs(study: Study, axis: KeyGroup) -> Iterable[tuple[Setting, Setting]]:
    """Settings that differ along `axis` and are compatible in all else, the later one first."""
    others = [key for key in study.keys if key not in axis]
    pairs: dict[tuple[Setting, Setting], None] = {}
    for _, members in study.cells(others):
        placed = [s for s in members if any(value is not None for value in s.at(axis))]
        candidates: Iterable[tuple[Setting, Setting]] = itertools.combinations(placed, 2)
        if len(placed) > _MAX_ALL_PAIRS:
            candidates = ((placed[0], other) for other in placed[1:])
        for b, a in candidates:
            if _differ(a, b, axis) and not _differ(a, b, others):
                pairs[a, b] = None
    return pairs


def _differ(a: Setting, b: Setting, keys: Sequence[str]) -> bool:
    values = zip(a.at(keys), b.at(keys), strict=True)
    return any(x != y and x is not None and y is not None for x, y in values)


def _either(a: Setting, b: Setting, key: str) -> Any:
    return b.stored(key) if a.stored(key) is None else a.stored(key)


def _by_seed(a: Setting, b: Setting) -> list[tuple[Outcome, Outcome]]:
    partners = {run.parameters["seed"]: run for run in b.outcomes}
    return [(run, partners[s]) for run in a.outcomes if (s := run.parameters["seed"]) in partners]


def _how_bad(outcome: Outcome) -> int:
    """A pair is counted under the worse state of its two runs."""
    return {"finished": 0, "failed": 2, "diverged": 3}.get(outcome.status, 1)


def _position(study: Study, setting: Setting, axis: KeyGroup) -> str:
    """As in "blue" or "snr_db=30 pilot_length=20". Programs match these, so they never change."""
    values = study.values_for_label({key: setting.values[key] for key in axis}, with_unset=True)
    words = (
        value_text(value) if key == "scheme" or len(axis) == 1 else f"{key}={value_text(value)}"
        for key, value in values.items()
    )
    return " ".join(words) or "defaults"


def _integers(*names: str) -> Fields:
    return [(name, pa.int64()) for name in names]


def _means(*names: str) -> Fields:
    return [(name + end, pa.float64()) for name in names for end in ("", "_low", "_high")]


def _table(fields: Fields, rows: Iterator[Row]) -> pa.Table:
    schema = pa.schema(fields)
    batches = []
    while chunk := list(itertools.islice(rows, 5000)):
        columns = zip(zip(*chunk, strict=True), schema.types, strict=True)
        # from_pandas stores NaN as null.
        arrays = [pa.array(values, kind, from_pandas=True) for values, kind in columns]
        batches.append(pa.record_batch(arrays, schema=schema))
    return pa.Table.from_batches(batches, schema)
