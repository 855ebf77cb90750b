"""Several sweeps as one: a plan of all their runs, each of which stays in its own folder."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.parameters import option_of
from pipeline.report.analysis.study import VARIANT
from pipeline.report.analysis.variants import Variants
from pipeline.store.plan import Plan, rows_table
from pipeline.store.run import DONE
from pipeline.store.search import Search, Standing
from pipeline.store.sweep import Run, SweepFolder
from sim.errors import InputError
from sim.parameters.config import DEFAULTS
from sim.parts.loading import load_part
from sim.parts.references import flat_option, is_code
from sim.planning.effect import unused_in_stored_run


@dataclass(frozen=True)
class Member:
    """One of a report's sweeps, as it is alone."""

    name: str
    folder: SweepFolder
    plan: Plan
    runs: list[Run]
    renamed: dict[str, str] = field(default_factory=dict)  # the ids that the report has changed

    def id_in_report(self, run_id: str) -> str:
        return self.renamed.get(run_id, run_id)


@dataclass(frozen=True)
class Joined:
    """What a report is made from. No two of its runs have one id."""

    plan: Plan
    runs: list[Run]
    members: list[Member]
    notes: list[str] = field(default_factory=list)


def join(folders: Sequence[SweepFolder]) -> Joined:
    """A run that several have counts once. Of two labels or figures of one name, the later wins."""
    members = list(_members(folders))
    plans = [member.plan for member in members]
    if len(members) == 1:
        return Joined(plans[0], members[0].runs, members)
    keys = dict.fromkeys(key for plan in plans for key in plan.runs.column_names[1:])
    completed = {
        member.name: [replace(run, parameters=_completed(run, keys)) for run in member.runs]
        for member in members
    }
    variants = Variants(completed)
    notes = variants.notes()
    # An id leaves out `rounds` and what the files hold, so it can stand for several runs.
    copies: dict[str, dict[tuple[int, int | None], list[tuple[Member, Run]]]] = defaultdict(dict)
    for member in members:
        for run in completed[member.name]:
            variant = variants.of(member.name, run)
            run.parameters.update({VARIANT: variant} if notes else {})
            alike = copies[run.run_id].setdefault((run.parameters["rounds"], variant), [])
            alike.append((member, run))
    runs = [run for each in copies.values() for run in _one_of_each(list(each.values()))]
    table = rows_table([{"run_id": run.run_id, **run.parameters} for run in runs])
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
        search=Search(of_all("choosing_seeds"), [], []) if any(x.search for x in plans) else None,
    )
    notes += _seeds_left_out(members, joined.choosing_seeds)
    return Joined(joined, runs, members, notes)


def _members(folders: Sequence[SweepFolder]) -> Iterator[Member]:
    names = Counter(folder.path.name for folder in folders)
    for place, folder in enumerate(folders, 1):
        name, plan = folder.path.name, folder.plan()
        name = name if names[name] == 1 else f"{name}#{place}"
        runs = list(folder.runs(plan))
        if plan.search:  # it has left out the runs that would only report a loser
            listed = pa.array([run.run_id for run in runs])
            plan = replace(plan, runs=plan.runs.filter(pc.is_in(plan.runs["run_id"], listed)))
        yield Member(name, folder, plan, runs)


def _seeds_left_out(members: Sequence[Member], choosing: Sequence[int]) -> Iterator[str]:
    if all(run.parameters["seed"] in choosing for member in members for run in member.runs):
        raise InputError(
            "these sweeps cannot be joined: every seed that one of them reports was used for "
            "tuning in another, so none is left to report on. Add seeds that neither [tune] uses"
        )
    for member in members:
        others = {*choosing} - {*member.plan.choosing_seeds}
        if count := sum(run.parameters["seed"] in others for run in member.runs):
            yield (
                f"{count:,} of the runs of {member.name} are left out of the means, since another "
                "sweep used their seeds for tuning."
            )


def _one_of_each(groups: list[list[tuple[Member, Run]]]) -> Iterator[Run]:
    """Each group has the copies of one run. The longest run keeps the id that they all share."""
    longest = max(groups, key=lambda group: group[0][1].parameters["rounds"])
    for group in groups:
        owner, run = max(group, key=lambda copy: _worth(copy[1])) if group[1:] else group[0]
        run_id = run.run_id if group is longest else f"{run.run_id}@{owner.name}"
        for member, _ in group:
            member.renamed[run.run_id] = run_id
        standings = [copy.standing for _, copy in group if copy.standing]
        yield replace(run, run_id=run_id, standing=max(standings, key=_part_played, default=None))


def _part_played(standing: Standing) -> tuple[bool, int]:
    return standing.leads, len(standing.showings)


def _worth(run: Run) -> tuple[bool, bool, int, int]:
    """A copy that went on further may not have evaluated the last round that is wanted."""
    state = run.state
    return state.status == "diverged", state.status in DONE, state.round, -run.folder.state().round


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
