"""The process in which a rehearsal's short runs are made. `rehearsal.py` starts it."""

import contextlib
import dataclasses
import gc
import os
import pickle
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.host.processes import die_with_parent
from pipeline.running.evidence import Digests, digests_of, unsaved_in, without_parts
from pipeline.store.checkpoint import npz_bytes
from pipeline.store.files import json_bytes, read_json, write_atomically
from pipeline.store.metrics import row_of
from sim.data import use_loaded_dataset
from sim.data.dataset import Dataset
from sim.parameters.config import Config
from sim.parameters.resolved import as_given
from sim.parts.code import describe_error
from sim.parts.memory import changes, digest
from sim.parts.namespace import follow_callers_path
from sim.parts.saving import StateError
from sim.parts.stage import Stages
from sim.planning.prepare import Setup, prepare
from sim.simulation import Simulation

ROUNDS, SAVED_ROUND = 4, 2
_LARGEST_BATCH = 8
CHECKPOINT = "checkpoint.npz"


@dataclass(frozen=True)
class Scene:
    """The first rounds of a run that is to have `rounds` in all."""

    name: str
    rounds: int
    saves: bool = False  # a checkpoint, in SAVED_ROUND
    restores: bool = False  # that checkpoint, once another process has saved it
    skips_to: int | None = None  # a late round, to make after the first ones


@dataclass(frozen=True)
class Script:
    """What one process is handed: the run to try, and the scenes to make of it, in order."""

    setup: Setup
    dataset: Dataset | None
    engine: str
    import_path: list[str]
    folder: Path  # for the checkpoint and the takes
    scenes: list[Scene]


@dataclass
class Take:
    """What a scene gave, as digests that can be compared with another scene's."""

    whole: Digests = dataclasses.field(default_factory=dict)
    after_checkpoint: Digests = dataclasses.field(default_factory=dict)
    late: Digests = dataclasses.field(default_factory=dict)  # of the round that it skipped to
    # By round, with the building as "start": each stage's kind, and a digest of what it gave.
    trail: dict[str, list[tuple[str, str]]] = dataclasses.field(default_factory=dict)
    lost: list[str] = dataclasses.field(default_factory=list)  # variables that restoring lost
    last_round: int = -1
    needs_more_than_flat_arrays: bool = False
    error: str | None = None
    cannot_be_saved: bool = False  # as `error` says

    @classmethod
    def read(cls, folder: Path, scene: Scene) -> "Take | None":
        values = read_json(folder / f"{scene.name}.json")
        return cls(**values) if values else None


def _play(script: Script, scene: Scene, take: Take) -> None:
    config = _lightened(script.setup.config).replace(rounds=scene.rounds, eval_every=ROUNDS)
    simulation = Simulation(prepare(config, reread=False), script.dataset, engine=script.engine)
    take.trail["start"] = _trail_of(simulation)
    if scene.restores:
        while not (script.folder / CHECKPOINT).exists():
            time.sleep(0.02)
        with np.load(script.folder / CHECKPOINT) as saved:
            simulation.restore(state := dict(saved))
        take.lost = changes(unsaved_in(state), simulation.own_code.unsaved())
    rows = []
    while simulation.round < ROUNDS and not simulation.diverged:
        rows.append(row_of(simulation.step()))
        take.trail[str(simulation.round)] = _trail_of(simulation)
        if scene.saves and simulation.round == SAVED_ROUND:
            write_atomically(script.folder / CHECKPOINT, npz_bytes(simulation.state()))
    state, later = simulation.state(), (row for row in rows if row["round"] > SAVED_ROUND)
    take.whole = digests_of(rows, state)
    take.after_checkpoint = digests_of(later, without_parts(state))
    take.last_round = simulation.round
    take.needs_more_than_flat_arrays = simulation.own_code.needs_more_than_flat_arrays()
    if scene.skips_to and not simulation.diverged:
        simulation.round = scene.skips_to - 1
        with contextlib.suppress(Exception):  # code may well count on meeting every round
            take.late = digests_of([row_of(simulation.step())], without_parts(simulation.state()))


def _lightened(config: Config) -> Config:
    """Less local training shows the same faults."""
    if config.local_epochs:
        return as_given(config).replace(local_epochs=1)
    return as_given(config).replace(batch_size=min(config.batch_size, _LARGEST_BATCH))


def _trail_of(simulation: Simulation) -> list[tuple[str, str]]:
    """A scheme or a channel is itself the output of its building, and is left out."""
    marks = (mark for mark in simulation.trail if not hasattr(mark.output, "state"))
    return [(mark.kind, digest(mark.output)) for mark in marks]


def main() -> None:
    """It stops early if the user's code has left something behind, as a worker would."""
    die_with_parent()
    gc.set_threshold(50_000)  # as in the command, which speeds up PyTorch's import
    script: Script = pickle.load(sys.stdin.buffer)
    follow_callers_path(script.import_path)
    unbuilt = Stages(script.setup.parts)
    as_imported = None
    for scene in script.scenes:
        take = Take()
        try:
            as_imported = as_imported or unbuilt.memory()
            with use_loaded_dataset(script.setup.dataset, script.dataset):
                _play(script, scene, take)
        except StateError as error:
            take.error, take.cannot_be_saved = str(error), True
        except (Exception, SystemExit) as error:
            take.error = describe_error(error)
        write_atomically(script.folder / f"{scene.name}.json", json_bytes(vars(take)))
        with contextlib.suppress(Exception):
            if not take.error and unbuilt.memory() == as_imported:
                continue
        break
    os._exit(0)  # neither the libraries' clean-up nor the user's threads are waited for


if __name__ == "__main__":
    main()
