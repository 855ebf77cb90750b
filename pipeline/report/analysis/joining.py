"""Several sweeps as one: a plan of all their runs, each of which stays in its own folder."""

import contextlib
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.parameters import option_of
from pipeline.store.plan import Plan, rows_table
from pipeline.store.sweep import Run, SweepFolder
from sim.errors import InputError
from sim.parameters.config import DEFAULTS
from sim.parts.loading import load_part
from sim.parts.references import flat_option, is_code
from sim.planning.effect import unused_in_stored_run


def join(folders: Sequence[SweepFolder]) -> tuple[Plan, list[Run]]:
    """A run that several have counts once. Of two labels or figures of one name, the later wins."""
    plans = [folder.plan() for folder in folders]
    if len(plans) == 1:
        return plans[0], list(folders[0].runs(plans[0]))
    keys = dict.fromkeys(key for plan in plans for key in plan.runs.column_names[1:])
    runs: dict[str, Run] = {}
    for folder, plan in zip(folders, plans, strict=True):
        for run in folder.runs(plan):
            kept = runs.get(run.run_id)
            if kept is None or _worth(run) > _worth(kept):
                runs[run.run_id] = dataclasses.replace(run, parameters=_completed(run, keys))
    table = rows_table([{"run_id": run.run_id, **run.parameters} for run in runs.values()])
    figures = {
        str(figure.get("name", f"{index} {number}")).lower(): figure
        for index, plan in enumerate(plans)
        for number, figure in enumerate(plan.figures)
    }

    def of_all(name: str) -> list[Any]:
        return list(dict.fromkeys(each for plan in plans for each in getattr(plan, name)))

    joined = Plan(
        " + ".join(plan.name for plan in plans),
        table,
        of_all("case_keys"),
        list(figures.values()),
        labels={key: text for plan in plans for key, text in plan.labels.items()},
        tuned=of_all("tuned"),
        default_sparsities=of_all("default_sparsities"),
    )
    return joined, list(runs.values())


def other_data(runs: Sequence[Run]) -> Iterator[str]:
    """Within one sweep, `run` refuses this."""
    found = defaultdict(set)
    for run in runs:
        if run.parameters.get("dataset") and run.state.data_checksum:
            values = (v for key, v in run.parameters.items() if key.startswith("dataset"))
            found[tuple(values)].add(run.state.data_checksum.split()[0])
    for name in dict.fromkeys(name for (name, *_), each in found.items() if len(each) > 1):
        yield f"The sweeps' runs on {name} had different examples, so they cannot be compared."


def _worth(run: Run) -> tuple[bool, int]:
    return run.state.status == "finished", run.state.round


def _completed(run: Run, keys: dict[str, None]) -> dict[str, Any]:
    """A parameter that a plan is too old to have was at its default, if it had an effect."""
    values = dict(run.parameters)
    missing = [key for key in keys if key not in values]
    idle = unused_in_stored_run(values) if DEFAULTS.keys() & missing else frozenset()
    values |= {key: None if key in idle else DEFAULTS.get(key) for key in missing}
    for key in missing:
        if option := option_of(key):
            values[key] = _default_option(option[0], values.get(option[0]), option[1])
    return {key: values[key] for key in keys}


@functools.cache
def _default_option(owner: str, part: str | None, name: str) -> Any:
    with contextlib.suppress(InputError, KeyError):
        if part and not is_code(part):
            return flat_option(load_part(owner, part).options[name].default)
    return None
