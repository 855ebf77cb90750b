"""Every private part of MLflow that we use. Importing this module does not import MLflow."""

import contextlib
import json
import sqlite3
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sim.errors import InputError
from sim.libraries import Library

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run

_MLFLOW = Library("MLflow", "3.18")
_LOCATIONS = (("experiments", "artifact_location"), ("runs", "artifact_uri"))

# Only a browser can check these and the saved view. A UI that ignores them opens its usual page.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
RUNS_VIEW = "?workflowType=machine_learning"  # MLflow's other view hides the runs
_TABLE = "airsweep"  # the key of our saved view


def runs_link(address: str, experiment_id: str) -> str:
    return f"{address}/#/experiments/{experiment_id}/runs{RUNS_VIEW}&viewStateShareKey={_TABLE}"


def save_view(client: "MlflowClient", experiment: "Experiment", axes: list[str]) -> None:
    """Choose the columns that the link opens with. MLflow's own choice has no param or metric."""
    columns = [
        "metrics.`accuracy`",
        *(f"params.`{key}`" for key in axes),
        "tags.`airsweep.status`",
    ]
    state = {
        "selectedColumns": columns,
        "columnWidths": dict.fromkeys(columns, 110),
        "orderByKey": "tags.`mlflow.runName`",
        "orderByAsc": True,
    }
    view = json.dumps(
        {"name": "Sweep", "createdAt": experiment.creation_time or 0, "state": json.dumps(state)}
    )
    tag = f"mlflow.sharedViewState.{_TABLE}"
    if experiment.tags.get(tag) != view:
        client.set_experiment_tag(experiment.experiment_id, tag, view)


def import_sqlite_store() -> None:
    with contextlib.suppress(InputError):  # MLflow imports it anyway, only more slowly
        _MLFLOW.part("mlflow.store.tracking.sqlalchemy_store")


def artifacts_of(client: "MlflowClient", run: "Run") -> Any:
    # The client's own methods remember a run's location, even after its folder has moved.
    find = "mlflow.store.artifact.artifact_repository_registry.get_artifact_repository"
    artifacts = _MLFLOW.part(find)(run.info.artifact_uri, tracking_uri=client.tracking_uri)
    _MLFLOW.check(artifacts, "log_artifact", "log_artifacts", "delete_artifacts")
    return artifacts


def is_known(revision: str) -> bool:
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(resources.files(_MLFLOW.part("mlflow.store.db_migrations"))))
    return any(script.revision == revision for script in scripts.walk_revisions())


def migrate(uri: str) -> None:
    _MLFLOW.part("mlflow.db.upgrade").main([uri], standalone_mode=False)


def serve(arguments: list[str]) -> None:
    _MLFLOW.part("mlflow.cli.server").main(arguments)


def relocate(database: sqlite3.Connection, artifacts: Path) -> None:
    """Point artifacts at this folder. MLflow stores absolute paths and cannot change them."""
    for table, column in _LOCATIONS:
        if column not in (row[1] for row in database.execute(f"PRAGMA table_info({table})")):
            raise _MLFLOW.lacks(f"the column {table}.{column}")
    here = artifacts.as_uri()
    elsewhere = database.execute(
        "SELECT experiment_id, artifact_location FROM experiments "
        "WHERE artifact_location LIKE ? AND artifact_location != ?",
        (f"file:%/{artifacts.name}", here),
    )
    for experiment_id, old in elsewhere.fetchall():
        for table, column in _LOCATIONS:
            database.execute(
                f"UPDATE {table} SET {column} = :here || substr({column}, length(:old) + 1) "
                f"WHERE experiment_id = :id AND substr({column}, 1, length(:old)) = :old",
                {"here": here, "old": old, "id": experiment_id},
            )
