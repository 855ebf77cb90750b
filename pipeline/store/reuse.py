"""Finding a run that another sweep of the results root has finished, and taking a copy of it."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from pipeline.store.files import write_atomically, writing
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
                    offers.append((run.state().round, other))
        rounds = setup.config.rounds
        # Among those that suffice, the shortest has the model that is nearest to ours.
        best = max(offers, key=lambda offer: (min(offer[0], rounds), -offer[0]), default=None)
        if best and best[0] > state.round and not changes(folder, setup):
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
        if before.status not in DONE or source.state() != before:
            return False
    except OSError:
        return False
    with writing(target.path):
        target.path.parent.mkdir(exist_ok=True)
        if target.path.exists():  # with fewer rounds of the same computation
            target.path.rename(claim / f"{target.path.name}-shorter")
        staged.rename(target.path)
    return True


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
    # Before there was a compiled engine, "auto" made such runs with torch.
    engines = [chosen, "torch"] if (engine, chosen) == ("auto", "compiled") else [chosen]
    return (
        state.status in DONE
        and run.has_metrics_of(state)
        # A longer run may not have evaluated our last round.
        and (state.round <= config.rounds or config.rounds % config.eval_every == 0)
        and {*setup.checksums(checksums).values()} <= {*(state.data_checksum or "").split()}
        and not any(changed_inputs(setup, state, missing_too=True))
        and not changed_variables(state)
        and not changes(other, setup)
        and {(x.get("engine"), x.get("device") == "cpu") for x in contributing_attempts(run)}
        in [{(each, on_cpu)} for each in engines]
    )
