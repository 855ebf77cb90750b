"""A checkpoint: all that a run needs to go on, in one file of plain arrays."""

import io
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.store import metrics
from sim.arrays import State

_PREFIX = "simulation/"


@dataclass(frozen=True)
class Checkpoint:
    simulation: State  # from Simulation.state()
    metrics: pa.Table  # kept here too, so that the two can never disagree
    seconds: float

    @property
    def round(self) -> int:
        return self.metrics.num_rows - 1

    def to_bytes(self) -> bytes:
        return npz_bytes(
            {
                "metrics": np.frombuffer(metrics.to_bytes(self.metrics), np.uint8),
                "seconds": np.array(self.seconds),
                **{_PREFIX + name: array for name, array in self.simulation.items()},
            }
        )

    @classmethod
    def from_bytes(cls, content: bytes) -> "Checkpoint | None":
        """None if it is damaged. The archive's checksums catch changed bytes."""
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                if archive.zip.testzip() is not None or len(archive) != _entry_count(content):
                    return None
                arrays = dict(archive)
            table = metrics.from_bytes(arrays.pop("metrics").tobytes())
            seconds = float(arrays.pop("seconds"))
        except MemoryError:
            raise
        except Exception:  # zipfile, NumPy and Arrow each have several errors for damage
            return None
        return cls({k.removeprefix(_PREFIX): v for k, v in arrays.items()}, table, seconds)


def _entry_count(content: bytes) -> int:
    """From the archive's last record. zipfile drops entries quietly if its directory is damaged."""
    return int.from_bytes(content[-12:-10], "little")


def npz_bytes(arrays: State) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()
