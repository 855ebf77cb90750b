"""Whether a sweep's stored runs still stand, given its data, this airsweep and the user's code."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from pipeline.console import say, warn
from pipeline.report.wording import first_few
from pipeline.running.evidence import IF_ROUNDS_MATTER
from pipeline.running.options import RunOptions
from pipeline.running.rehearsal import rehearse_new_code
from pipeline.store.origins import CHOICE, changes, describe_changes
from pipeline.store.own_inputs import changed_inputs, changed_variables
from pipeline.store.run import RunFolder, RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import Verdicts, is_cut_short_in_doubt, needs_no_verdict, why_unusable
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.errors import InputError
from sim.planning.prepare import Setup
from sim.planning.revisions import corrections_of_data


def refuse_changed_data(
    folder: SweepFolder,
    runs: Sequence[Setup],
    states: Mapping[str, RunState],
    checksums: Mapping[DataName, str],
) -> None:
    changed: Counter[str] = Counter()
    for setup in runs:
        stored, state = folder.run(setup.run_id), states[setup.run_id]
        if held := _data_checksum(stored, state):
            now = setup.checksums(checksums)
            pieces = corrections_of_data(setup)
            if pieces and pieces & {piece for piece, _ in changes(folder, setup)}:
                now = setup.recording_checksums()  # the user settles the rest as a revision
            changed.update(name for name, checksum in now.items() if checksum not in held.split())
        if (found := [*changed_inputs(setup, state)]) and (state.round or stored.has_checkpoint()):
            changed.update(found)
    if changed:
        raise InputError(
            *(
                f"{name} has changed since {count} of the runs in {folder.path} used it. Put the "
                "old data back, or give the new results a folder of their own with --out"
                for name, count in changed.items()
            )
        )


def warn_of_changed_variables(states: Iterable[RunState]) -> None:
    changed = Counter(name for state in states if state.round for name in changed_variables(state))
    for name, count in changed.items():
        warn(
            f"the environment variable {name}, which your code reads, had another value in "
            f"{count:,} of the stored runs, and those are kept. If it affects the results, make it "
            "an option of your part, so that each value has runs of its own"
        )


def settle_revisions(folder: SweepFolder, runs: Sequence[Setup], revised: str | None) -> None:
    found = {setup.run_id: changes(folder, setup) for setup in runs}
    if not (problems := describe_changes(found.values())):
        return
    if revised is None:
        raise InputError(*problems, CHOICE)
    for problem in problems:
        warn(problem)
    if revised != "recompute":
        return
    stale = [run_id for run_id, each in found.items() if each]
    folder.set_aside(stale)
    say(f"They start again. The old ones are now in {folder.superseded}")


def settle_own_code(
    folder: SweepFolder,
    runs: Sequence[Setup],
    datasets: Mapping[DataName, Dataset],
    options: RunOptions,
    verdicts: Verdicts,
) -> None:
    """Rehearse it, and set aside the runs that the verdict rules out."""
    own = [setup for setup in runs if setup.parts.own_in_the_rounds()]
    in_doubt = (setup for setup in own if not needs_no_verdict(folder.run(setup.run_id), setup))
    engine = options.engine if options.device == "cpu" else "torch"
    rehearse_new_code(in_doubt, datasets, engine, verdicts)
    for warning in verdicts.warnings(own):
        warn(warning)
    stale = {}
    for setup in own:
        verdict = verdicts.of(setup)
        reason = why_unusable(folder.run(setup.run_id), setup, verdict)
        if reason and (verdict.fault or options.revised != "keep"):
            stale[setup.run_id] = reason
    if stale:
        folder.set_aside(stale)
    for reason, count in Counter(stale.values()).items():
        say(
            f"{count:,} of the runs start again from round 0, since they {reason}. "
            f"The old ones are now in {folder.superseded}"
        )
    if count := sum(is_cut_short_in_doubt(folder.run(setup.run_id), setup) for setup in own):
        warn(
            f"{count:,} of the runs were made for more rounds, and their first rounds are "
            f"reported. {IF_ROUNDS_MATTER}"
        )


def settle_lacking_files(
    folder: SweepFolder, done: Iterable[Setup], verdicts: Verdicts
) -> set[str]:
    """Returns the runs that get their files back by ending again from their checkpoints."""
    to_mend, lost = set[str](), defaultdict(list)
    for setup in done:
        run = folder.run(setup.run_id)
        lacking = run.lacking(has_model=bool(setup.dataset))
        derived = [file for file in lacking if file != run.provenance_file]
        if derived and not verdicts.of(setup).fault and _can_end_again(run, setup.config.rounds):
            to_mend.add(setup.run_id)
            lacking = [file for file in lacking if file not in derived]
        for file in lacking:
            lost[file.name].append(setup.run_id)
    if to_mend:
        say(f"{len(to_mend):,} of the runs lack files, which are made again from their checkpoints")
    for name, run_ids in lost.items():
        warn(
            f"{len(run_ids):,} of the runs lack their {name}, and no checkpoint can give it back. "
            f"Their results stand. To compute them anew, delete their folders in "
            f"{folder.path / 'runs'}: {first_few(run_ids)}"
        )
    return to_mend


def _can_end_again(run: RunFolder, rounds: int) -> bool:
    """From an older checkpoint it would end at `rounds`, and lose any later round that it has."""
    saved = [checkpoint.round for checkpoint in run.checkpoints().values() if checkpoint]
    return bool(saved) and run.state().round <= max(rounds, *saved)


def _data_checksum(run: RunFolder, state: RunState) -> str | None:
    """That of the data behind the run's results, if it has any."""
    if state.round:
        return state.data_checksum
    if state.status == "pending" or not run.has_checkpoint():
        return None
    return next((entry.get("data_checksum") for entry in reversed(run.provenance())), None)
