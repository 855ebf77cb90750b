"""Each setting at its best values of the tuned parameters."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from pipeline.parameters import follows_tuned_sparsity, is_tuned, value_text
from pipeline.report.analysis.outcomes import Outcome
from pipeline.report.analysis.study import Setting, Study, Values
from pipeline.report.wording import Wording, first_few
from pipeline.scores import OF_THE_LINK_ALONE, SCORES, deciding_score, score_name
from pipeline.store.search import Search
from pipeline.sweeps.tune_table import NO_VALIDATION, SAME_SEEDS
from sim.hints import spelled
from sim.measures import TASKS

_TEST_SET = "the test set"
_CHOSEN_ON = {
    **{score_name(each.validation): "the validation split" for each in TASKS.values()},
    **{score_name(each.headline): _TEST_SET for each in TASKS.values()},
    OF_THE_LINK_ALONE: "the aggregation NMSE",
}


@dataclass(frozen=True)
class Choice:
    best: Setting
    candidates: list[Setting]
    by: str  # the score that decided
    edges: list[str]  # the parameters whose best value is the least or the greatest tried
    shared: list[str]  # the parameters in which the candidates agree, where they have an effect

    def stored(self, key: str) -> Any:
        """The best setting's value, or the others' for a shared one that has no effect on it."""
        settings = [self.best, *self.candidates * (key in self.shared)]
        return next((x for each in settings if (x := each.stored(key)) is not None), None)


class Tuning:
    def __init__(
        self,
        study: Study,
        tuned: Collection[str],
        search: Search | None,
        free: Collection[str] = (),
    ) -> None:
        """`study` has all the runs. What is `free` stays an axis in any case."""
        self._study, self._asked = study, bool(tuned)
        self._choosing_seeds = set(search.seeds if search else ())
        tuned = [spelled(key, study.columns) for key in tuned]
        along = [x for x in study.compared if x not in free and is_tuned(x, tuned, study.columns)]
        self.keys = along if any(key in study.keys for key in along) else []
        self._varying = [key for key in self.keys if key in study.keys]
        self._chosen = [x for x in self.keys if not follows_tuned_sparsity(x, tuned, study.columns)]
        self._rest = [key for key in study.compared if key not in self.keys]
        # A tuned value may take another parameter's effect away, and is a candidate all the same.
        groups = [members for _, members in study.cells(self._rest)] if self.keys else []
        place = {setting: index for index, setting in enumerate(study.settings)}
        groups.sort(key=lambda members: place[members[0]])
        self.choices = [
            self._choose(candidates)
            for candidates in groups
            if any(map(self._reported, candidates))
        ]

    @property
    def axes(self) -> list[str]:
        """The parameters that tell the choices apart."""
        return [key for key in self._study.values if key in self._rest]

    @property
    def outcomes(self) -> list[Outcome]:
        """Those of the chosen settings, in the sweep's order."""
        chosen = {run.run_id for choice in self.choices for run in choice.best.outcomes}
        reported = filter(self.is_reported, self._study.outcomes)
        return [run for run in reported if not self.keys or run.run_id in chosen]

    def is_reported(self, run: Outcome) -> bool:
        """Whether it may enter a mean."""
        return run.status != "pruned" and run.parameters["seed"] not in self._choosing_seeds

    def sentence(self, words: Wording) -> str:
        """For under a figure."""
        if not self.keys:
            return ""
        found = dict.fromkeys(_CHOSEN_ON[choice.by] for choice in self.choices)
        names = " and ".join(map(words.name, self._varying))
        seeds = " with other seeds" * bool(self._choosing_seeds)
        return f"Each setting is at its best {names}, chosen on {' or '.join(found)}{seeds}."

    def notes(self) -> Iterator[str]:
        open_choices = [choice for choice in self.choices if len(choice.candidates) > 1]
        if self._asked and not open_choices:
            yield (
                "[tune] has nothing to choose from: give the parameters in `over` several values "
                "in [grid]."
            )
        if any(_CHOSEN_ON[choice.by] == _TEST_SET for choice in open_choices):
            yield f"{NO_VALIDATION}."
        standings = [run.standing for run in self._study.outcomes if run.standing]
        if any(each.showings for each in standings) and not self._choosing_seeds:
            yield f"{SAME_SEEDS}."
        yield from dict.fromkeys(note for each in standings for note in each.notes)
        if any(map(self._has_passed_over_some, open_choices)):
            yield (
                "[tune] has skipped values whose runs are unfinished or have failed. Run the "
                "sweep again to finish them."
            )
        for key in self._chosen:
            if at_edge := [self._named(c, key) for c in self.choices if key in c.edges]:
                listed = first_few(at_edge)
                yield f"The best {key} is at the edge of the grid, so try beyond it: {listed}."

    def _choose(self, candidates: list[Setting]) -> Choice:
        by = deciding_score(candidates[0].outcomes[0].parameters)

        def worth(setting: Setting) -> tuple[bool, bool, float]:
            """A search's choice stands. Among those of joined searches, their own seeds decide."""
            choosing = [x for x in setting.outcomes if x.parameters["seed"] in self._choosing_seeds]
            judged = replace(setting, outcomes=choosing) if choosing else setting
            return _leads(setting), _is_settled(judged), _merit(judged, by)

        best = max(filter(self._reported, candidates), key=worth)
        best = replace(best, outcomes=self._reported(best))
        edges = [key for key in self.keys if best.finished and _at_edge(best, candidates, key)]
        return Choice(best, candidates, by, edges, self._rest)

    def _reported(self, setting: Setting) -> list[Outcome]:
        return list(filter(self.is_reported, setting.outcomes))

    def _has_passed_over_some(self, choice: Choice) -> bool:
        if _leads(choice.best):  # a search waits for unfinished runs
            return any(each.tally.failed for each in choice.candidates)
        return not all(map(_is_settled, choice.candidates))

    def _named(self, choice: Choice, key: str) -> str:
        others = ("scheme", *(each for each in self._study.keys if each not in self.keys))
        values: Values = {each: choice.best.values[each] for each in others}
        where = " ".join(f"{k}={value_text(v)}" for k, v in values.items() if v is not None)
        return f"{value_text(choice.best.values[key])} for {where}"


def _leads(setting: Setting) -> bool:
    return any(run.standing and run.standing.leads for run in setting.outcomes)


def _is_settled(setting: Setting) -> bool:
    return not (setting.tally.unfinished or setting.tally.failed)


def _merit(setting: Setting, by: str) -> float:
    """A diverged seed counts as the worst, or a rate would win by its lucky seeds."""
    metric = SCORES[by].metric
    scores = [run.score(by) for run in setting.finished] + [metric.worst()] * setting.tally.diverged
    mean = fmean(scores) if scores else math.nan
    if math.isnan(mean):
        return -math.inf
    return mean if metric.better == "higher" else -mean


def _at_edge(best: Setting, candidates: Sequence[Setting], key: str) -> bool:
    """There is nothing to try below a momentum or a decay of 0."""
    tried = {each.values[key] for each in candidates if type(each.values[key]) in (int, float)}
    value = best.values[key]
    return len(tried) > 1 and value in (min(tried), max(tried)) and value != 0
