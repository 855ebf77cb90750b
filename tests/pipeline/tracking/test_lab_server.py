"""The mirror against a real `mlflow server` on loopback, with TLS and MLflow's own logins."""

import contextlib
import datetime
import ipaddress
import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from matplotlib.image import imsave
from mlflow import MlflowClient

from pipeline.tracking import schema
from pipeline.tracking.mlflow_private import runs_link
from tests.helpers import wait_for
from tests.pipeline.tracking.folders import Mlflow, Sweep, expected_curve, free_port, invoke
from tests.pipeline.tracking.visitors import open_figure, table, visit

pytestmark = pytest.mark.faults
PASSWORD = "a-password-for-tests"


def write_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=lab")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    hosts = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "lab.crt").write_bytes(certificate.public_bytes(pem))
    (folder / "lab.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "lab.crt")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    pytest.importorskip("flask_wtf", reason="MLflow's logins need it")
    folder, port = tmp_path_factory.mktemp("lab"), free_port()
    uri, certificate = f"https://127.0.0.1:{port}", write_certificate(folder)
    (folder / "lab.db").write_bytes(schema.empty_database()[0])
    # Without the cache, each request spends a third of a second on the password's hash.
    (folder / "auth.ini").write_text(
        "[mlflow]\ndefault_permission = READ\ndatabase_uri = sqlite:///auth.db\n"
        f"admin_username = admin\nadmin_password = {PASSWORD}\nauth_cache_ttl_seconds = 600\n"
    )
    arguments = ["--port", str(port), "--workers", "1", "--backend-store-uri", "sqlite:///lab.db"]
    arguments += ["--app-name", "basic-auth", "--allowed-hosts", f"127.0.0.1:{port}"]
    arguments += ["--uvicorn-opts", "--ssl-keyfile lab.key --ssl-certfile lab.crt"]
    settings = {
        "MLFLOW_AUTH_CONFIG_PATH": "auth.ini",
        "MLFLOW_FLASK_SERVER_SECRET_KEY": "for tests",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", "server", *arguments],
        cwd=folder,
        env=os.environ | settings,
        start_new_session=True,
    )
    try:
        wait_for(lambda: is_listening(port) or server.poll() is not None)
        for user in ("ada", "bob"):
            requests.post(
                f"{uri}/api/2.0/mlflow/users/create",
                json={"username": user, "password": PASSWORD},
                auth=("admin", PASSWORD),
                verify=certificate,
            ).raise_for_status()
        yield SimpleNamespace(uri=uri, certificate=certificate, database=folder / "lab.db")
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.fixture(autouse=True)
def _logged_in(lab, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_SERVER_CERT_PATH", lab.certificate)
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "ada")
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)


def sync_to(uri, sweep, expect=0):
    result = invoke("sync", sweep.folder.path, "--tracking-uri", uri)
    assert result.exit_code == expect, result.stderr
    assert PASSWORD not in result.output and "warning" not in result.stderr
    return result.stderr


def test_runs_and_files_arrive_and_the_link_shows_them(lab, tmp_path, browser):
    sweep = Sweep(tmp_path, [{"snr_db": 10}, {"snr_db": 20}]).write(0).write(1)
    sweep.write_report()
    imsave(sweep.folder.figures / "accuracy.png", [[0, 1] * 20] * 30)
    assert "2 of 2 runs updated" in sync_to(lab.uri, sweep)
    assert "0 of 2 runs updated" in sync_to(lab.uri, sweep)
    assert not (tmp_path / "mlflow.db").exists()
    mlflow = Mlflow(lab.uri)
    assert mlflow.curve(mlflow.runs()[0]) == expected_curve(0, 10, 20, 30)
    assert "model.npz" in mlflow.files(mlflow.runs()[1])

    login = {"username": "ada", "password": PASSWORD}
    with browser.new_context(http_credentials=login, ignore_https_errors=True) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.set_viewport_size({"width": 1800, "height": 900})
        visit(page, runs_link(lab.uri, mlflow.experiment.experiment_id))
        context.route("**/mlflow/assistant/**", lambda route: route.abort())
        expected = {"blue snr_db=10": ("10",), "blue snr_db=20": ("20",)}
        assert table(page, "snr_db") == expected
        page.get_by_role("button", name="Override saved view").click()  # as the manual says
        page.reload()
        assert table(page, "snr_db") == expected
        open_figure(page)


def test_a_login_in_the_uri_serves_for_files_too(lab, tmp_path, monkeypatch):
    sweep = Sweep(tmp_path, name="in-the-uri").write()
    with monkeypatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_USERNAME")
        patch.delenv("MLFLOW_TRACKING_PASSWORD")
        sync_to(lab.uri.replace("//", f"//ada:{PASSWORD}@"), sweep)
    mlflow = Mlflow(lab.uri, "in-the-uri")
    assert "model.npz" in mlflow.files(mlflow.run)


def test_an_unknown_certificate_is_named(lab, tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_SERVER_CERT_PATH")
    said = sync_to(lab.uri, Sweep(tmp_path).write(), expect=1)
    assert "signed certificate" in said and "MLFLOW_TRACKING_SERVER_CERT_PATH" in said


def test_a_wrong_password_is_named(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", "mistyped")
    said = sync_to(lab.uri, Sweep(tmp_path).write(), expect=1)
    assert '"401 You are not authenticated' in said and "MLFLOW_TRACKING_PASSWORD" in said


def test_a_host_name_that_is_not_allowed_is_not_blamed_on_the_password(lab, tmp_path):
    said = sync_to(lab.uri.replace("127.0.0.1", "localhost"), Sweep(tmp_path).write(), expect=1)
    assert '"403 Invalid Host header' in said and "--allowed-hosts" in said
    assert "PASSWORD" not in said


def test_nor_is_a_colleagues_experiment_of_the_same_name(lab, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_USERNAME", "bob")
        MlflowClient(lab.uri).create_experiment("bobs")
    said = sync_to(lab.uri, Sweep(tmp_path, name="bobs").write(), expect=1)
    assert '"403 Permission denied"' in said and "rename the sweep" in said
    assert "PASSWORD" not in said


def test_a_purged_run_is_made_again_when_it_changes(lab, tmp_path):
    sweep = Sweep(tmp_path, name="purged").write(last=12, status="interrupted")
    sweep.write_report()
    sync_to(lab.uri, sweep)
    mlflow = Mlflow(lab.uri, "purged")
    # What `mlflow gc` does to a deleted run.
    store = MlflowClient(schema.uri_of(lab.database))._tracking_client.store
    store._hard_delete_run(mlflow.run.info.run_id)
    sync_to(lab.uri, sweep.write())
    assert mlflow.curve(mlflow.run) == expected_curve(0, 10, 20, 30)
    assert "sweep/report.html" in mlflow.files(mlflow.run, "sweep")
