"""Each kind of trouble is named, loses nothing, and is over after the next catch-up."""

import errno
import shutil
import socket
import sqlite3
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version

import pytest
import sqlalchemy
from alembic import command
from mlflow.entities import ViewType
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from mlflow.store.db.utils import _get_alembic_config

from pipeline.host.slurm_client import ThisJob
from pipeline.store.lock import hold
from pipeline.tracking import schema
from pipeline.tracking.failures import MirrorError
from pipeline.tracking.mirror import Mirror
from pipeline.tracking.target import target_for
from sim.errors import InputError
from tests.pipeline.tracking.folders import Mlflow, Sweep, expected_curve


@pytest.fixture
def behind(tmp_path, sync):
    """A sweep that has finished since it was last mirrored."""
    sweep = Sweep(tmp_path).write(last=12, status="interrupted")
    sync(sweep.folder)
    return sweep.write().folder


@pytest.fixture
def database(tmp_path):
    return tmp_path / "mlflow.db"


def let_connections_expire():
    time.sleep(1.1)


def assert_current(root):
    mlflow = Mlflow(root)
    (run,) = mlflow.runs(ViewType.ALL)
    assert (run.info.status, run.info.lifecycle_stage) == ("FINISHED", "active")
    assert mlflow.curve(run) == expected_curve(0, 10, 20, 30)
    assert "model.npz" in mlflow.files(run)


def test_locked(tmp_path, behind, database, sync, monkeypatch):
    monkeypatch.setattr(schema, "_BUSY_SECONDS", 0.01)
    with schema.connect(database) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(MirrorError, match="is locked by another program"):
            sync(behind)
    with (
        hold(tmp_path / ".mlflow/lock", ThisJob()),
        pytest.raises(MirrorError, match="another mirror: proc"),
    ):
        sync(behind)
    sync(behind)
    assert_current(tmp_path)


def test_a_deleted_database_is_noticed_and_rebuilt(tmp_path, behind, database, warnings):
    sweeps = [behind, Sweep(tmp_path, name="other").write().folder]
    live = Mirror(tmp_path, None, warnings.append)
    for sweep in sweeps:
        live.catch_up(sweep)
    database.unlink()
    let_connections_expire()
    for sweep in sweeps:
        assert live.is_behind(sweep)
        assert live.catch_up(sweep).updated == 1
    assert not any(map(live.is_behind, sweeps))
    assert_current(tmp_path)
    assert len(warnings) == 1 and "was deleted" in warnings[0]


def test_deleted_artifacts_are_written_again(tmp_path, behind, sync):
    sync(behind)
    shutil.rmtree(tmp_path / "mlflow.artifacts")
    sync(behind)
    assert_current(tmp_path)


def test_a_deleted_experiment_is_restored(tmp_path, behind, sync, warnings):
    mlflow = Mlflow(tmp_path)
    mlflow.client.delete_experiment(mlflow.experiment.experiment_id)
    sync(behind)
    assert_current(tmp_path)
    assert warnings == ["the MLflow experiment 'study' was deleted; it has been restored"]


def test_a_deleted_run_comes_back_only_with_news(tmp_path, behind, sync):
    mlflow = Mlflow(tmp_path)
    mlflow.client.delete_run(mlflow.run.info.run_id)
    sync(behind)
    assert_current(tmp_path)
    mlflow.client.delete_run(mlflow.run.info.run_id)
    sync(behind)
    assert mlflow.runs() == []
    Sweep(tmp_path, [{"seed": 1}])  # which drops and renames it
    sync(behind)
    assert mlflow.runs() == []


def test_a_database_put_back_from_a_backup_catches_up(tmp_path, behind, database, sync):
    backup = database.read_bytes()
    sync(behind)
    database.write_bytes(backup)
    let_connections_expire()
    sync(behind)
    assert_current(tmp_path)


def from_the_future(database):
    with schema.connect(database) as connection:
        connection.execute("UPDATE alembic_version SET version_num = 'ffffffffffff'")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (from_the_future, "newer MLflow"),
        (lambda database: database.write_text("<html>" * 100), "is damaged"),
        (lambda database: database.write_bytes(database.read_bytes()[:50_000]), "is damaged"),
    ],
    ids=["newer", "overwritten", "truncated"],
)
def test_an_unusable_database_is_left_alone(behind, database, sync, spoil, cause):
    spoil(database)
    before = database.read_bytes()
    with pytest.raises(MirrorError, match=f"{cause}.*aside"):
        sync(behind)
    assert database.read_bytes() == before


def test_an_older_database_is_upgraded_with_its_notes(tmp_path, behind, database, sync, warnings):
    mlflow = Mlflow(tmp_path)
    mlflow.client.set_tag(mlflow.run.info.run_id, "mine", "kept")
    config = _get_alembic_config(schema.uri_of(database))
    with sqlalchemy.create_engine(schema.uri_of(database)).begin() as connection:
        config.attributes["connection"] = connection
        command.downgrade(config, "-1")
    older = database.read_bytes()
    let_connections_expire()
    sync(behind)
    assert_current(tmp_path)
    assert mlflow.run.data.tags["mine"] == "kept"
    assert [path.read_bytes() for path in tmp_path.glob("*.bak")] == [older]
    assert "older MLflow" in warnings[0]


def test_a_full_database(tmp_path, sync):
    sweep = Sweep(tmp_path, rounds=500).write(last=500)

    def forbid_growth(connection, *_):
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA max_page_count = 1")

    schema.empty_database()
    sqlalchemy.event.listen(sqlalchemy.Pool, "checkout", forbid_growth)
    try:
        with pytest.raises(MirrorError, match="the disk is full"):
            sync(sweep.folder)
    finally:
        sqlalchemy.event.remove(sqlalchemy.Pool, "checkout", forbid_growth)
    let_connections_expire()
    sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    assert mlflow.curve(mlflow.run) == expected_curve(*range(0, 501, 10))


def test_an_unreachable_server_is_named_without_its_password(tmp_path, sync, monkeypatch):
    folder = Sweep(tmp_path).write().folder
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        uri = f"http://me:secret@127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(MirrorError, match=r"unreachable.*refused") as refused:
            sync(folder, uri)
        ours.listen()
        with pytest.raises(MirrorError, match=r"unreachable.*does not answer") as silent:
            sync(folder, uri)
    assert "secret" not in f"{refused.value}{silent.value}"


@pytest.mark.parametrize(
    ("status", "body", "quoted"),
    [
        (403, "<h1>Campus only</h1>\n<p>Use the\x1b VPN</p>", "403 Campus only Use the VPN"),
        (400, '{"error_code": "BAD_REQUEST", "message": "malformed"}', "BAD_REQUEST malformed"),
    ],
    ids=["a proxy's page", "words that SQLite uses too"],
)
def test_a_refusal_is_quoted(tmp_path, sync, status, body, quoted):
    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body.encode())

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(MirrorError, match=f'refused, saying "{quoted}"$'):
            sync(Sweep(tmp_path).write().folder, f"http://127.0.0.1:{server.server_port}")


def test_a_folder_is_no_tracking_uri(tmp_path):
    with pytest.raises(InputError, match="must start with http"):
        target_for(tmp_path, "./mlruns")


def test_a_damaged_cached_schema_is_made_again(tmp_path, monkeypatch):
    _, revision = schema.empty_database()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cached = tmp_path / "airsweep" / "mlflow" / f"empty-{version('mlflow')}.db"
    cached.parent.mkdir(parents=True)
    cached.write_text("torn")
    content, rebuilt = schema.empty_database()
    assert (rebuilt, cached.read_bytes()) == (revision, content)


def test_an_artifact_that_is_refused_is_a_warning_and_comes_later(tmp_path, sync, warnings):
    sweep = Sweep(tmp_path, [{"seed": seed} for seed in range(4)])
    for index in range(4):
        sweep.write(index)
    sweep.write_report()
    upload = LocalArtifactRepository.log_artifact

    def refuse_large(self, source, *target):
        if source.endswith(("model.npz", "report.html")):
            raise RuntimeError("413 Request Entity Too Large")
        return upload(self, source, *target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalArtifactRepository, "log_artifact", refuse_large)
        live = Mirror(tmp_path, None, warnings.append)
        live.catch_up(sweep.folder)
        assert not live.is_behind(sweep.folder)
    (warning,) = warnings
    assert "did not take the artifact model.npz" in warning and "413" in warning
    mlflow = Mlflow(tmp_path)
    for run in mlflow.runs():
        assert run.info.status == "FINISHED" and "seed" in run.data.params
        assert mlflow.curve(run) == expected_curve(0, 10, 20, 30)
        assert "metrics.parquet" in mlflow.files(run) and "model.npz" not in mlflow.files(run)

    assert sync(sweep.folder).updated == 4
    assert all("model.npz" in mlflow.files(run) for run in mlflow.runs())
    assert any("sweep/report.html" in mlflow.files(run, "sweep") for run in mlflow.runs())


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_named(behind, sync, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr("fcntl.lockf", refuse)
    with pytest.raises(MirrorError, match=r"without locks.*--tracking-uri sqlite:///"):
        sync(behind)
