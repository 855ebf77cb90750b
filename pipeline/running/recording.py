"""Saving the updates of one training run, in this process."""

from pathlib import Path

import numpy as np

from pipeline.console import warn
from pipeline.host.signals import catching
from pipeline.store.files import replace_with, writing
from pipeline.sweeps import Sweep
from sim.data import DataName, load_dataset
from sim.data.array_files import LARGEST_FILE
from sim.errors import InputError
from sim.planning.prepare import Setup
from sim.simulation import Simulation


def record_updates(sweep: Sweep, file: Path, data_dir: Path | None, engine: str) -> tuple[int, ...]:
    """The shape that was saved. A signal ends the run early, and its rounds so far are kept."""
    setup = _recordable(sweep, file)
    config = setup.config
    with writing(file):
        file.parent.mkdir(parents=True, exist_ok=True)
    simulation = Simulation(setup, load_dataset(DataName.of(config), data_dir), engine=engine)
    updates = np.zeros((config.rounds, config.clients, simulation.source.size), np.float32)
    present = simulation.source.examples > 0
    done = 0
    with catching() as stop:
        for record in simulation.records():
            if record.round and not simulation.diverged:
                updates[done, present], done = simulation.honest_updates, record.round
            if stop.signal and done:
                break
        if not done:
            raise InputError(
                "the run diverged in its first round, so there is nothing to save: lower "
                "local_lr or global_lr"
            )
        if done < config.rounds:
            warn(f"the run {'diverged' if simulation.diverged else 'was stopped'} early")
        weights = simulation.source.examples
        replace_with(lambda out: np.savez(out, updates=updates[:done], weights=weights), file)
    return updates[:done].shape


def _recordable(sweep: Sweep, file: Path) -> Setup:
    setup, problems = sweep.runs[0], []
    config = setup.config
    if len(sweep.runs) > 1:
        problems.append(
            f"{sweep.name} has {len(sweep.runs):,} runs, and one is recorded: choose it with "
            "--set, as in --set scheme=genie --set seed=0"
        )
    if not setup.dataset:
        problems.append(
            f"updates = {config.updates!r}: only trained updates are recorded, so leave `updates` "
            "out"
        )
    if "selection" not in setup.unused:
        problems.append(
            "a recording needs all clients in every round, so leave out participation and selection"
        )
    if (size := 4 * config.rounds * config.clients * setup.size) >= LARGEST_FILE:
        problems.append(
            f"rounds = {config.rounds}: the updates would take {size / 2**30:.1f} GiB, and the "
            f"limit is {LARGEST_FILE >> 30} GiB. Lower rounds"
        )
    if file.suffix.lower() != ".npz":
        problems.append(f"{file}: the file's name must end in .npz")
    elif file.exists():
        problems.append(
            f"{file} is there already, and stored runs may have used it: name a new file"
        )
    if problems:
        raise InputError(*problems)
    return setup
