"""All that a report shows, before any of it is drawn or written."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from pipeline.report.analysis.accounting import changed_rows, runs_in_no_row, runs_without_config
from pipeline.report.analysis.collect import collect
from pipeline.report.analysis.joining import Joined
from pipeline.report.analysis.machinery import Machinery
from pipeline.report.analysis.tables import TARGETS, make_tables
from pipeline.report.figures.captions import (
    early_end,
    infinite_metrics,
    no_final_value,
    uncounted_totals,
    unlike_energies,
)
from pipeline.report.figures.catalogue import Catalogue
from pipeline.report.figures.charts import Chart
from pipeline.report.views import View
from pipeline.report.wording import Wording, unused_labels
from pipeline.scores import tasks_of
from pipeline.sweeps.figure_table import read_figures
from sim.measures import TASKS


class Contents:
    def __init__(
        self,
        joined: Joined,
        sink: Callable[[pa.Table], object] | None = None,
        more_targets: Sequence[float] = (),
    ) -> None:
        """`sink` is handed the rows of metrics.parquet, some runs at a time."""
        plan, runs = joined.plan, joined.runs
        self.joined, self.plan, self.runs = joined, plan, runs
        self.headline = TASKS[tasks_of(run.parameters for run in runs)[0]].headline
        self.requests, self._mistakes = read_figures(plan.figures, self.headline)
        asked = (request.target for request in self.requests if request.target is not None)
        self.targets = sorted({*TARGETS, *asked, *more_targets})
        self.outcomes, self.summary = collect(plan, runs, self.targets, sink)
        own = (outcome.own for outcome in self.outcomes)
        self.words = Wording(plan.labels, [run.parameters for run in runs], own)

    @functools.cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.plan, self.outcomes, self.words)

    @functools.cached_property
    def views(self) -> dict[str, View]:
        study, tuning, rungs = self.catalogue.study, self.catalogue.tuning, self.catalogue.rungs
        tables = make_tables(study, self.plan.runs.schema, self.targets, tuning, rungs)
        return {name: View.of(table, self.words) for name, table in tables.items()}

    @functools.cached_property
    def machinery(self) -> Machinery:
        return Machinery.of(self.runs)

    def unused_labels(self) -> list[str]:
        study = self.catalogue.all_runs
        return unused_labels(self.plan.labels, study.columns, study.own)

    def notes(self) -> list[str]:
        """What a reader must know of the numbers."""
        catalogue, outcomes = self.catalogue, self.outcomes
        finished = [run for setting in catalogue.study.settings for run in setting.finished]
        unused = self.unused_labels() if finished else []  # a metric is known once it is logged
        slips = Counter(slip for run in self.runs for slip in run.state.slips or ())
        notes = [
            *(f"{count:,} of the runs gave a warning: {slip}." for slip, count in slips.items()),
            *self.machinery.notes(),
            *self.joined.notes,
            *self._account(),
            no_final_value(outcomes),
            early_end(finished),
            *catalogue.tuning.notes(),
            *self._mistakes,
            f"[labels] has {', '.join(unused)}, but no value, parameter or metric has that name."
            * bool(unused),
            *uncounted_totals(outcomes),
            unlike_energies(outcomes),
            *infinite_metrics(outcomes),
            *self.words.mixed_summaries(),
        ]
        return list(filter(None, notes))

    def _account(self) -> Iterator[str]:
        """Of each stored run that has no row, and each row that joining has changed."""
        study, members = self.catalogue.study, self.joined.members
        for sweep in members:
            yield from runs_in_no_row(sweep, study, self.catalogue.tuning, self.outcomes)
            yield from runs_without_config(sweep)
            if len(members) > 1:
                alone = Contents(Joined(sweep.plan, sweep.runs, []))
                yield from changed_rows(sweep, alone.catalogue.study, study)

    def charts(self) -> tuple[list[Chart], list[str]]:
        """The pages to draw, and notes on what is left out."""
        return self.catalogue.charts(self.requests)
