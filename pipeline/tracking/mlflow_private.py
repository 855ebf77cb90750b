"""Every private part of MLflow that we use. Importing this module does not import MLflow."""

import contextlib
import json
import os
import sqlite3
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sim.errors import InputError
from sim.libraries import Library

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run

_MLFLOW = Library("MLflow", "3.18 to 3.19")
_LOCATIONS = (("experiments", "artifact_location"), ("runs", "artifact_uri"))

# Only a browser can check these and the saved view. A UI that ignores them opens its usual page.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
RUNS_VIEW = "?workflowType=machine_learning"  # MLflow's other view hides the runs
_TABLE = "airsweep"  # the key of our saved view
_VIEW_TAG = f"mlflow.sharedViewState.{_TABLE}"
# MLflow forgets a saved view at a reload, and shows the one in the browser's storage. So this puts
# ours there before the page starts: once for each version of it, since the user may change it.
_SCRIPT = """<style>[data-assistant-ui] { display: none !important }</style><script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = true;
const request = new XMLHttpRequest();
request.open("GET", "ajax-api/2.0/mlflow/experiments/search?max_results=1000", false);
request.send();
for (const {experiment_id, tags = []} of JSON.parse(request.responseText).experiments) {
  const view = tags.find(tag => tag.key === "VIEW_TAG")?.value;
  const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment_id}"]-ReactComponentState`;
  if (view && localStorage[`airsweep-${experiment_id}`] !== view) {
    const states = [localStorage[key] ?? "{}", JSON.parse(view).state];
    localStorage[key] = JSON.stringify(Object.assign(...states.map(text => JSON.parse(text))));
    localStorage[`airsweep-${experiment_id}`] = view;
  }
}
</script>""".replace("VIEW_TAG", _VIEW_TAG)


def runs_link(address: str, experiment_id: str, token: str | None = None) -> str:
    """Only our own server has a token, and the script that makes our view the usual one."""
    page = f"#/experiments/{experiment_id}/runs{RUNS_VIEW}"
    if token:
        return f"{address}/?token={token}{page}"
    return f"{address}/{page}&viewStateShareKey={_TABLE}"


def save_view(
    client: "MlflowClient",
    experiment: "Experiment",
    metrics: list[str],
    axes: list[str],
    name_length: int,
) -> None:
    """Choose the columns that the link opens with. MLflow's own choice has no param or metric."""
    shown = {"metrics": metrics, "params": axes, "tags": ["airsweep.status", "airsweep.evaluated"]}
    columns = {f"{kind}.`{key}`": 40 + 7 * len(key) for kind in shown for key in shown[kind]}
    pixels = {"attributes.`Run Name`": 80 + 6 * min(name_length, 60), "duration": 80, **columns}
    state = {
        "selectedColumns": list(columns),
        "columnOrder": list(pixels),  # the widths count only for the columns that are named here
        "columnWidths": pixels,
        "orderByKey": "tags.`mlflow.runName`",
        "orderByAsc": True,
    }
    view = json.dumps(
        {"name": "Sweep", "createdAt": experiment.creation_time or 0, "state": json.dumps(state)}
    )
    if experiment.tags.get(_VIEW_TAG) != view:
        client.set_experiment_tag(experiment.experiment_id, _VIEW_TAG, view)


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


def web_app(uri: str, artifacts: str) -> Any:
    """The ASGI application that `mlflow server` would run, with our script in its page."""
    settings = {"BACKEND_STORE_URI": uri, "REGISTRY_STORE_URI": uri, "ARTIFACT_ROOT": artifacts}
    for name, value in settings.items():
        os.environ[_MLFLOW.part(f"mlflow.server.constants.{name}_ENV_VAR")] = value
    _MLFLOW.part("mlflow.server.handlers.initialize_backend_stores")(uri, uri, artifacts)
    flask = _MLFLOW.part("mlflow.server.app", "static_folder", "view_functions")
    page = Path(flask.static_folder, "index.html").read_text(encoding="utf-8")
    flask.view_functions["serve"] = lambda: page.replace("</head>", f"{_SCRIPT}</head>")
    return _MLFLOW.part("mlflow.server.fastapi_app.app")


def assistant_path() -> str:
    """Where MLflow serves its Assistant, which can run shell commands and has no off switch."""
    return _MLFLOW.part("mlflow.server.assistant.api.assistant_router.prefix")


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
