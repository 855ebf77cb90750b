"""Artifacts, which a server may refuse while it takes everything else."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun

from pipeline.tracking.failures import words_of
from pipeline.tracking.mlflow_private import artifacts_of
from sim.errors import InputError

_TRIES = 3  # in a row for files of one name: each may take as long as a request may


class Uploads:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._failures: Counter[str] = Counter()
        self._warned = False

    def send(self, client: MlflowClient, run: MlflowRun, files: Mapping[Path, str | None]) -> bool:
        """Each file goes to its folder among the run's artifacts. Returns whether all arrived."""
        present = [(file, folder) for file, folder in files.items() if file.exists()]
        arrived = [self._send(client, run, file, folder) for file, folder in present]
        return all(arrived)

    def clear(self, client: MlflowClient, run: MlflowRun, folder: str) -> None:
        with contextlib.suppress(Exception):  # a server may forbid it
            artifacts_of(client, run).delete_artifacts(folder)

    def _send(self, client: MlflowClient, run: MlflowRun, file: Path, folder: str | None) -> bool:
        if self._failures[file.name] >= _TRIES:
            return False
        try:
            artifacts_of(client, run).log_artifact(str(file), folder)
        except InputError:
            raise
        except Exception as error:  # each kind of storage has errors of its own
            self._failures[file.name] += 1
            if not self._warned:
                self._warned = True
                self._warn(
                    f"MLflow did not take the artifact {file.name}, and may refuse others "
                    f"({words_of(error)}). Params, metrics and states still arrive, the files are "
                    "in the results folder, and `airsweep sync` tries them again"
                )
            return False
        self._failures[file.name] = 0
        return True
