"""`airsweep.load`: results folders as DataFrames, figures and models. It writes nothing."""

import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pipeline.python.documents import as_document, as_key
from pipeline.report.analysis.collect import metric_rows
from pipeline.report.analysis.joining import join
from pipeline.report.contents import Contents
from pipeline.report.figures.catalogue import REQUESTED_PAGES
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps.figure_table import FigureRequest, read_figure
from pipeline.sweeps.label_table import read_labels
from sim.errors import InputError, InputWarning
from sim.hints import suggestion
from sim.measures import HEADLINE

if TYPE_CHECKING:
    import pandas
    import torch
    from matplotlib.figure import Figure

_PAGE = re.compile(r"(.+)-page([1-9]\d*)")


def load(*folders: str | os.PathLike[str]) -> "Results":
    """Open a sweep's results folder, or several as one. They may be unfinished, or read-only.

    Args:
        *folders: Each a sweep's folder, such as "results/quickstart". No code in them is run.

    Raises:
        InputError: If one is no sweep's folder.
    """
    if not folders:
        raise InputError('load needs a folder, as in airsweep.load("results/quickstart")')
    return Results([SweepFolder.existing(Path(each).expanduser()) for each in folders])


class Results:
    """The tables, figures and models of one or several sweeps, as `run` and `load` return them.

    docs/reports.md lists the columns of each table.

    Attributes:
        folders: The sweeps' folders.
    """

    def __init__(self, sweeps: list[SweepFolder]) -> None:
        self.folders = [Path(sweep.path) for sweep in sweeps]
        self._contents = Contents(join(sweeps))

    def __repr__(self) -> str:
        states = [run.state.status for run in self._contents.runs]
        done = f"{states.count('finished'):,} of {len(states):,} runs finished"
        return f"<Results of {self._contents.plan.name}: {done}>"

    @functools.cached_property
    def summary(self) -> "pandas.DataFrame":
        """One row for each run, with its parameters and its final values."""
        return self._contents.summary.to_pandas()

    @functools.cached_property
    def metrics(self) -> "pandas.DataFrame":
        """One row for each run and round. It is read when it is first asked for."""
        return pa.concat_tables(metric_rows(self._contents.runs)).to_pandas()

    @functools.cached_property
    def tables(self) -> dict[str, "pandas.DataFrame"]:
        """Statistics over seeds: `results`, `differences`, `targets`, `tuned` and `rungs`."""
        return {name: view.table.to_pandas() for name, view in self._contents.views.items()}

    @functools.cached_property
    def notes(self) -> list[str]:
        """The report's warnings, such as that a tuned value is at the edge of its grid."""
        return self._contents.notes()

    def figure(
        self, name: str = "accuracy", *, labels: Mapping[Any, str] | None = None, **keys: Any
    ) -> "Figure":
        """Draw a figure of the report anew. Its attribute `caption` has the words of its footer.

        Args:
            name: As in the folder `figures`. With `x` or `y` it may be left out. In regression, the
                default stands for "loss".
            labels: Added to the sweep's [labels].
            **keys: Those of a [[figures]] table, which replace the figure's own.
        """
        from pipeline.report.figures.export import draw

        name = self._contents.headline if name == HEADLINE else name
        stem, page = paged.groups() if (paged := _PAGE.fullmatch(name)) else (name, "")
        request = self._request(stem, keys)
        contents = self._with(labels or {}, request.target)
        asked = any(each.name == stem for each in contents.requests)
        pages, _ = contents.catalogue.pages(request, asked, REQUESTED_PAGES)
        if int(page or 1) > len(pages):
            raise InputError(f"there is no {name}: {stem} has {len(pages)} pages")
        if not page and len(pages) > 1:
            warnings.warn(f"{stem} goes on in {stem}-page2", InputWarning, stacklevel=2)
        return draw(pages[int(page or 1) - 1], contents.catalogue.all_runs.values["scheme"])

    def model(self, run_id: str, module: "torch.nn.Module | None" = None) -> "torch.nn.Module":
        """The run's trained model, in evaluation mode. It takes pixels from 0 to 1.

        Args:
            run_id: From `summary`.
            module: One to put the weights in, if the model's code is no longer where it was.
        """
        from pipeline.python.trained import trained_module

        for run in self._contents.runs:
            if run.run_id == run_id:
                return trained_module(run, module)
        raise InputError(f"{run_id!r:.80} is not a run id of these results: see summary.run_id")

    def _request(self, name: str, keys: dict[str, Any]) -> FigureRequest:
        contents = self._contents
        known = {each.name: each for each in (*contents.catalogue.automatic, *contents.requests)}
        if name not in known and not keys.keys() & {"x", "y"}:
            listed = suggestion(name, known) or f", but {', '.join(known)}"
            raise InputError(f"there is no figure {name!r}{listed}")
        given = {key: value for key, value in keys.items() if value is not None}
        like = known.get(name) or FigureRequest(name, y=contents.headline)
        return read_figure(as_document(given, None), like, contents.headline)

    def _with(self, labels: Mapping[Any, str], target: float | None) -> Contents:
        contents, mistakes = self._contents, list[str]()
        more = read_labels({as_key(key): text for key, text in labels.items()}, mistakes)
        if mistakes:
            raise InputError(*mistakes)
        if not more and target in (None, *contents.targets):
            return contents
        plan = dataclasses.replace(contents.plan, labels=contents.plan.labels | more)
        joined = dataclasses.replace(contents.joined, plan=plan)
        changed = Contents(joined, more_targets=[target] if target else [])
        if unused := [key for key in changed.unused_labels() if key in more]:
            raise InputError(
                f"labels has {', '.join(unused)}, but no value, parameter or metric has that name"
            )
        return changed
