"""How a sweep is doing, read from its folder alone."""

import os
import shlex
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.console import describe_counts, describe_duration
from pipeline.parameters import describe_values
from pipeline.slurm.state import describe_job
from pipeline.store.files import read_json
from pipeline.store.lock import Holder, holder
from pipeline.store.run import DONE, STATUSES
from pipeline.store.sweep import Run, SweepFolder

_LISTED = 20  # runs under one heading; --json has all


def sweep_status(folder: SweepFolder) -> dict[str, Any]:
    """What `status --json` prints."""
    plan, driver = folder.plan(), holder(folder.lock_file)
    axes = plan.axes()
    runs, notes = [], []
    for run in folder.runs(plan):
        runs.append(_describe_run(run, axes))
        notes += run.standing.notes if run.standing else []
    ends = [(run, run.get("expected_rounds", run["rounds"])) for run in runs]
    counts = Counter(run["status"] for run in runs)
    progress = read_json(folder.progress_file) if driver else None
    return {
        "name": plan.name,
        "folder": str(os.path.normpath(folder.path)),
        "counts": {status: counts[status] for status in STATUSES},
        "rounds_done": sum(
            end if run["status"] in DONE else min(run["round"], end) for run, end in ends
        ),
        "rounds": sum(end for _, end in ends),
        "seconds_left": progress["seconds_left"] if progress else None,
        "driver": _describe_driver(driver) if driver else None,
        "job": describe_job(folder),
        "runs": runs,
    } | ({"search_notes": notes} if plan.search else {})


def _describe_run(run: Run, axes: list[str]) -> dict[str, Any]:
    return {
        "run_id": run.run_id,
        "status": run.state.status,
        "round": run.state.round,
        "rounds": run.parameters["rounds"],
        "seconds": run.state.seconds,
        "error": run.state.error,
        "axes": {key: run.parameters[key] for key in axes},
    } | ({"expected_rounds": run.standing.expected} if run.standing else {})


def _describe_driver(driver: Holder) -> dict[str, Any]:
    return {"host": driver.host, "pid": driver.pid, "since": driver.since, "summary": str(driver)}


def status_lines(status: dict[str, Any]) -> Iterator[str]:
    """The same for people."""
    yield f"{status['name']}: {describe_counts(status['counts'])}"
    done, rounds, left = status["rounds_done"], status["rounds"], status["seconds_left"]
    time_left = "" if left is None else f", about {describe_duration(left)} left"
    yield f"{done:,} of {rounds:,} rounds ({100 * done // max(rounds, 1)}%){time_left}"
    if status["driver"]:
        yield f"Driven by {status['driver']['summary']}"
    if job := status["job"]:
        yield job["summary"]
        yield f"Log: {job['log']}"
    elif not status["driver"] and done < rounds:
        name = Path(status["folder"]).name
        added = "" if name == status["name"] else f" if you add --set {shlex.quote(f'name={name}')}"
        yield f"Nothing is running it. The command that started it goes on from here{added}."
    yield from status.get("search_notes", [])[:_LISTED]

    groups: dict[tuple[str, str | None], list[dict[str, Any]]] = {}
    for run in status["runs"]:
        groups.setdefault((run["status"], run["error"]), []).append(run)
    for state in ("running", "interrupted", "pruned", "diverged", "failed"):
        errors = [error for other, error in groups if other == state]
        for error in errors[:_LISTED]:
            yield from _group_lines(state, groups[state, error], error)
        if len(errors) > _LISTED:
            yield f"\nand {len(errors) - _LISTED:,} more errors, which --json lists"


def _group_lines(state: str, runs: list[dict[str, Any]], error: str | None) -> Iterator[str]:
    yield f"\n{state}:"
    for run in runs[:_LISTED]:
        values = describe_values(run["axes"], run["axes"])
        yield f"  {run['run_id']}  round {run['round']} of {run['rounds']}  {values}".rstrip()
    if len(runs) > _LISTED:
        yield f"  and {len(runs) - _LISTED:,} more"
    if error:
        yield textwrap.indent(error, "    ")
