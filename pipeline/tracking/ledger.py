"""A local note of what MLflow holds, since listing thousands of its runs takes long.

MLflow stays the authority. The experiment carries a token, which is replaced before runs are
written, and the ledger counts only while it has the same one. A mirror that was killed, a restored
database or another machine's writes all lead to a fresh listing.
"""

import json
import uuid
from collections.abc import Callable
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, ViewType

from pipeline.store.files import read_json, write_atomically
from pipeline.tracking.run_mirror import RUN_ID_TAG, Mark, pages_of_runs

_TOKEN_TAG = "airsweep.ledger"


class Ledger:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._token: str | None = None
        self.ids: dict[str, str] = {}  # MLflow's, by run id
        self.stamps: dict[str, str] = {}

    def load(self, client: MlflowClient, experiment: Experiment, tick: Callable[[], None]) -> None:
        token = experiment.tags.get(_TOKEN_TAG, "")
        if token and token == self._token:
            return
        self._token = None
        stored = read_json(self._file)
        if isinstance(stored, dict) and stored.get("token") == token:
            self.ids, self.stamps, self._token = stored["ids"], stored["stamps"], token
        else:
            self._list(client, experiment.experiment_id, tick)
            self.save(token or self.begin(client, experiment))

    def begin(self, client: MlflowClient, experiment: Experiment) -> str:
        """Void every ledger of the experiment. Returns the token for `save`."""
        self._token = None
        token = uuid.uuid4().hex[:12]
        client.set_experiment_tag(experiment.experiment_id, _TOKEN_TAG, token)
        return token

    def save(self, token: str) -> None:
        content = json.dumps({"token": token, "ids": self.ids, "stamps": self.stamps})
        write_atomically(self._file, content.encode())
        self._token = token

    def _list(self, client: MlflowClient, experiment_id: str, tick: Callable[[], None]) -> None:
        self.ids, self.stamps = {}, {}
        best: dict[str, tuple[bool, int]] = {}
        for page in pages_of_runs(client, experiment_id, run_view_type=ViewType.ALL):
            for run in page:
                run_id = run.data.tags.get(RUN_ID_TAG)
                # A run that was replaced is still there, among the deleted.
                rank = (run.info.lifecycle_stage == "active", run.info.start_time or 0)
                if run_id and rank >= best.get(run_id, rank):
                    best[run_id] = rank
                    self.ids[run_id], self.stamps[run_id] = run.info.run_id, Mark.of(run).stamp
            tick()
