"""Checking that every stored run is in a row of the report, and saying so of any that is not."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pipeline.parameters import describe_values
from pipeline.report.analysis.joining import Member
from pipeline.report.analysis.outcomes import Outcome
from pipeline.report.analysis.study import Study
from pipeline.report.analysis.tuning import Tuning
from pipeline.report.wording import first_few
from pipeline.store.run import DONE


def runs_in_no_row(
    sweep: Member, study: Study, tuning: Tuning, every_run: Sequence[Outcome]
) -> Iterator[str]:
    """The rows are the settings of `study`, and under [tune] those that they were chosen from."""
    candidates = (setting for choice in tuning.choices for setting in choice.candidates)
    shown = {run.run_id for setting in (*study.settings, *candidates) for run in setting.outcomes}
    shown |= {run.run_id for run in every_run if not tuning.is_reported(run)}
    planned = {run.run_id for run in sweep.runs}
    stored = sweep.folder.stored_run_ids()
    if dropped := [run_id for run_id in stored if run_id not in planned]:
        yield (
            f"The sweep {sweep.name} no longer asks for {len(dropped):,} of its stored runs, which "
            f"the report leaves out: {first_few(dropped)}."
        )
    if lost := [x for x in stored if x in planned and sweep.id_in_report(x) not in shown]:
        yield (
            f"No row has {len(lost):,} of the stored runs of {sweep.name}: {first_few(lost)}. "
            "This is a fault in airsweep; please report it."
        )


def runs_without_config(sweep: Member) -> Iterator[str]:
    done = (run for run in sweep.runs if run.state.status in DONE)
    if found := [run.run_id for run in done if run.folder.config() is None]:
        yield (
            f"{len(found):,} of the runs of {sweep.name} lack their config.json, and so any closed "
            f"form for the SINR, until `airsweep run` writes it again: {first_few(found)}."
        )


def changed_rows(sweep: Member, alone: Study, joined: Study) -> Iterator[str]:
    """The rows of the sweep's own results that the joined results do not have, and why."""
    row_of = {run.run_id: setting for setting in joined.settings for run in setting.outcomes}
    changes = defaultdict(list)
    for own in alone.settings:
        ids = [sweep.id_in_report(run.run_id) for run in own.outcomes]
        row = row_of.get(ids[0])
        there = {run.run_id: run for run in row.outcomes} if row else {}
        if change := _change(own.outcomes, [there.get(run_id) for run_id in ids], len(there)):
            changes[change].append(describe_values(own.values, alone.values))
    for change, rows in changes.items():
        yield f"In {len(rows):,} of the rows of {sweep.name}, {change}: {first_few(rows)}."


def _change(own: list[Outcome], joined: Sequence[Outcome | None], count: int) -> str | None:
    """`joined` has what stands for each of `own` in a row of `count` runs."""
    if not any(joined):
        return "[tune] has now chosen other values, so only summary.parquet has the runs"
    pairs = [(ours, theirs) for ours, theirs in zip(own, joined, strict=True) if theirs]
    reasons = {
        "some seeds have moved to another row": len(pairs) < len(own),
        "other sweeps add seeds": count > len(pairs),
    }
    for ours, theirs in pairs:
        if ours.run_status not in DONE:
            reason = "another sweep's copy stands for a run that has not finished"
        elif (
            ours.evaluated_round != theirs.evaluated_round and ours.run_status == theirs.run_status
        ):
            reason = "the final values are from another round"
        else:
            reason = "another sweep's copy of a run, with other results, stands for it"
        if _result(ours) != _result(theirs):
            reasons[reason] = True
    return " and ".join(reason for reason, holds in reasons.items() if holds) or None


def _result(run: Outcome) -> str:
    """As text, in which NaN equals NaN."""
    return repr((run.status, run.scores and run.evaluated_round, run.scores))
