"""Finding a run that another sweep of the results root has computed, and taking a copy of it."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from pipeline.store.files import write_atomically, writing
from pipeline.store.lock import holder
from pipeline.store.origins import changes, contributing_attempts
from pipeline.store.own_inputs import changed_inputs, changed_variables
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.sweep import SweepFolder, sweeps_in
from pipeline.store.verdicts import Verdict, Verdicts, is_cut_short_in_doubt, why_unusable
from sim.data import DataName
from sim.errors import InputError
from sim.planning.prepare import Setup, engine_of


def find_reusable_runs(
    folder: SweepFolder,
    runs: Iterable[tuple[Setup, RunState]],
    checksums: Mapping[DataName, str],
    engine: str = "auto",
    device: str = "cpu",
) -> dict[str, SweepFolder]:
    """By run id, the sweep whose copy has got furthest, if that is further than `folder`'s."""
    held = defaultdict(list)
    for other in _neighbours(folder):
        with contextlib.suppress(OSError):
            for path in (other.path / "runs").iterdir():
                held[path.name].append(other)
    found, verdicts = {}, Verdicts(folder.path.parent)
    for setup, state in runs:
        if state.status in DONE or setup.run_id not in held:
            continue
        offers, verdict = [], verdicts.of(setup)
        for other in held[setup.run_id]:
            run = other.run(setup.run_id)
            with contextlib.suppress(OSError, InputError):  # someone else's, or of a later format
                if _own_code_forbids_a_copy(run, setup, verdict):
                    continue
                if _is_as_we_would_make_it(other, setup, checksums, engine, device):
                    offers.append((run.state(), other))
        best = max(offers, key=lambda offer: _worth(offer[0], setup.config.rounds), default=None)
        if best and best[0].round > state.round and not changes(folder, setup):
            found[setup.run_id] = best[1]
    return found


def copy_run(source: RunFolder, target: RunFolder, claim: Path) -> bool:
    """Whole or not at all. False if `source` cannot be read, or has gone on meanwhile."""
    staged = claim / target.path.name
    with writing(target.path):
        staged.mkdir()
    try:
        before = source.state()
        for file in source.files:
            if file.exists():
                write_atomically(staged / file.name, file.read_bytes())
        if not _is_at_rest(source, before) or source.state() != before:
            return False
    except OSError:
        return False
    with writing(target.path):
        target.path.parent.mkdir(exist_ok=True)
        if target.path.exists():  # with fewer rounds of the same computation
            target.path.rename(claim / f"{target.path.name}-shorter")
        staged.rename(target.path)
    return True


def _worth(state: RunState, rounds: int) -> tuple[int, bool, int]:
    """Among those that suffice, the shortest that has ended has the model nearest to ours."""
    return min(state.round, rounds), state.status in DONE, -state.round


def _is_at_rest(run: RunFolder, state: RunState) -> bool:
    """Whether it has ended, or was stopped and has no driver that could take it up."""
    lock = SweepFolder(run.path.parents[1]).lock_file
    return state.status in DONE or (state.status in ("running", "interrupted") and not holder(lock))


def _neighbours(folder: SweepFolder) -> list[SweepFolder]:
    with contextlib.suppress(OSError):
        return [
            each for each in sweeps_in(folder.path.parent) if each.path.name != folder.path.name
        ]
    return []


def _own_code_forbids_a_copy(run: RunFolder, setup: Setup, verdict: Verdict) -> bool:
    is_unusable = verdict.fault or why_unusable(run, setup, verdict)
    return bool(is_unusable) or is_cut_short_in_doubt(run, setup)


def _is_as_we_would_make_it(
    other: SweepFolder, setup: Setup, checksums: Mapping[DataName, str], engine: str, device: str
) -> bool:
    run, config = other.run(setup.run_id), setup.config
    state, chosen = run.state(), engine_of(setup, engine, device)
    on_cpu = device == "cpu" or not chosen
    # Under earlier releases, "auto" made such runs with torch.
    was_torch = engine == "auto" and chosen in ("compiled", "channels-last")
    engines = [chosen, "torch"] if was_torch else [chosen]
    # Only a run that has ended at our last round is sure to have evaluated it.
    has_our_end = config.rounds % config.eval_every == 0 or (
        state.status in DONE and state.round == config.rounds
    )
    can_go_on = state.status in DONE or run.has_checkpoint()
    return (
        _is_at_rest(run, state)
        and run.has_metrics_of(state)
        and (can_go_on if state.round < config.rounds else has_our_end)
        and {*setup.checksums(checksums).values()} <= {*(state.data_checksum or "").split()}
        and not any(changed_inputs(setup, state, missing_too=True))
        and not changed_variables(state)
        and not changes(other, setup)
        and {(x.get("engine"), x.get("device") == "cpu") for x in contributing_attempts(run)}
        in [{(each, on_cpu)} for each in engines]
    )
