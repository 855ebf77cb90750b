"""Writing one run's folder, fenced against attempts that should be dead.

Every file is written inside the attempt's claim folder and renamed into place. The driver revokes
a claim by moving that folder away, after which the rename cannot succeed. This needs no lock and
no clock, so it holds for a worker that was frozen for an hour or runs on another host.
"""

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import ClaimLostError, StorageError
from pipeline.store import metrics
from pipeline.store.checkpoint import Checkpoint, npz_bytes
from pipeline.store.files import FORMAT_VERSION, json_bytes, write_atomically, writing
from pipeline.store.run import RunFolder, RunState
from sim.arrays import State


class RunWriter:
    def __init__(self, folder: RunFolder, claim: Path) -> None:
        """`claim` comes from `SweepFolder.claim`."""
        self.folder = folder
        self._claim = claim
        self._slots = list(folder.checkpoint_files)
        self._records: dict[Path, bytes] = {}  # written once, and again if they are deleted

    def resume(self) -> tuple[list[Checkpoint], list[Path]]:
        """The sound checkpoints, with the newest last, and the files that are damaged."""
        found = self.folder.checkpoints()
        sound = {path: checkpoint for path, checkpoint in found.items() if checkpoint}
        in_order = sorted(sound, key=lambda path: sound[path].round)
        self._slots.sort(key=lambda path: path in in_order[-1:])
        return [sound[path] for path in in_order], [path for path in found if path not in sound]

    def write_config(self, parameters: dict[str, Any], predicted_sinr: list[float] | None) -> None:
        config = {
            "format": FORMAT_VERSION,
            "run_id": self.folder.path.name,
            "parameters": {key: value for key, value in parameters.items() if key != "rounds"},
            "predicted_sinr": predicted_sinr,
        }
        self._record(self.folder.config_file, json_bytes(config))

    def add_provenance(self, entry: dict[str, Any]) -> None:
        self._record(self.folder.provenance_file, json_bytes([*self.folder.provenance(), entry]))

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Replace the older checkpoint. Call `resume` first, which finds out which that is."""
        self._write(self._slots[0], checkpoint.to_bytes())
        self._slots.reverse()

    def write_model(self, model: State, round_number: int) -> None:
        arrays = {**model, "round": np.array(round_number)}
        self._write(self.folder.model_file, npz_bytes(arrays))

    def publish(self, table: pa.Table, state: RunState) -> RunState:
        """Write the metrics, and then the state that describes them, which is returned."""
        content = metrics.to_bytes(table)
        self._write(self.folder.metrics_file, content)
        state = dataclasses.replace(state, round=table.num_rows - 1, metrics_bytes=len(content))
        self.write_state(state)
        return state

    def write_state(self, state: RunState) -> None:
        for path, content in self._records.items():
            if not path.exists():
                self._write(path, content)
        values = {"format": FORMAT_VERSION, **vars(state), "updated": time.time()}
        self._write(self.folder.state_file, json_bytes(values))

    def _record(self, path: Path, content: bytes) -> None:
        self._records[path] = content
        self._write(path, content)

    def _write(self, path: Path, content: bytes) -> None:
        try:
            with writing(path):
                self._claim.stat()
                path.parents[1].mkdir(exist_ok=True)
                path.parent.mkdir(exist_ok=True)
            write_atomically(path, content, staging=self._claim)
        except StorageError as error:
            if not self._claim.exists():
                raise ClaimLostError(f"{self.folder.path} was taken over") from error
            raise
