"""`ui` and `sync`, and what their links show in a browser."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner
from matplotlib.image import imsave

from pipeline.cli import main
from pipeline.store.sweep import SweepFolder
from pipeline.tracking import schema
from pipeline.tracking.mlflow_private import runs_link
from tests.helpers import Command, is_alive, wait_for
from tests.pipeline.tracking.folders import Mlflow, Sweep, expected_curve, free_port

CASES = [{"snr_db": 10}, {"snr_db": 20}, {"snr_db": 30}]


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture
def sweep(tmp_path):
    sweep = Sweep(tmp_path / "results", CASES).write(0).write(1, last=12, status="diverged")
    sweep.write_report()
    imsave(sweep.folder.figures / "accuracy.png", [[0, 1] * 20] * 30)
    return sweep


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def browse(page, link):
    """Open the runs, and from there the sweep's figure, which is among a run's files."""
    address = link.partition("/#")[0]
    # Nothing may leave the server, and its assistant panel has no part in this.
    page.context.route(
        lambda url: not url.startswith(f"{address}/") or "/mlflow/assistant/" in url,
        lambda route: route.abort(),
    )
    page.goto(link)
    page.get_by_role("link", name="blue snr_db=10").wait_for()
    for text in ("blue snr_db=20", "finished", "diverged", "snr_db", "accuracy"):
        page.locator(".ag-root").get_by_text(text, exact=True).first.wait_for()
    with page.expect_popup() as opened:
        page.get_by_role("link", name="accuracy", exact=True).click()
    tab = opened.value
    tab.set_default_timeout(60_000)
    tab.get_by_text("metrics.parquet").wait_for()
    # The figure is 40 pixels wide.
    tab.wait_for_function("() => [...document.images].some(image => image.naturalWidth === 40)")


@pytest.mark.faults
def test_ui_on_a_moved_folder(tmp_path, sweep, sync, page):
    sync(sweep.folder)
    moved = shutil.move(tmp_path / "results", tmp_path / "my résults")
    sweep.folder = SweepFolder(moved / "study")
    port = free_port()
    command = Command("ui", moved, "--port", port)
    link = command.until(lambda: re.search(r"study: (http\S+)\n", command.stdout))[1]
    processes = command.descendants()
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr for each in sockets if each.status == "LISTEN"} == {("127.0.0.1", port)}
    sweep.write(2)
    browse(page, link)
    command.until(lambda: len(Mlflow(moved).runs()) == 3)
    command.process.kill()
    wait_for(lambda: not any(map(is_alive, processes)))


@pytest.mark.faults
def test_a_real_server(tmp_path, sweep, page):
    port = free_port()
    uri = f"http://127.0.0.1:{port}"
    (tmp_path / "lab.db").write_bytes(schema.empty_database()[0])
    arguments = ["server", "--port", str(port), "--workers", "1"]
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *arguments, "--backend-store-uri", "sqlite:///lab.db"],
        cwd=tmp_path,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    )
    try:
        wait_for(lambda: is_listening(port) or server.poll() is not None)
        root = sweep.folder.path.parent
        assert "2 of 2 runs updated" in invoke("sync", root, "--tracking-uri", uri).stderr
        assert "0 of 2 runs updated" in invoke("sync", root, "--tracking-uri", uri).stderr
        assert not (root / "mlflow.db").exists()
        mlflow = Mlflow(uri)
        assert mlflow.curve(mlflow.runs()[0]) == expected_curve(0, 10, 20, 30)
        browse(page, runs_link(uri, mlflow.experiment.experiment_id))
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_a_taken_port_is_named(sweep):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        result = invoke("ui", sweep.folder.path, "--port", port)
    assert result.exit_code == 2
    assert f"port {port} is in use" in result.stderr and "--port" in result.stderr


@pytest.mark.parametrize("command", ["ui", "sync"])
def test_a_folder_without_results_is_refused_and_not_created(tmp_path, command):
    result = invoke(command, tmp_path / "typo")
    assert result.exit_code == 2 and "holds no sweep" in result.stderr
    assert not (tmp_path / "typo").exists()


def test_sync_goes_on_past_a_sweep_that_it_cannot_read(sweep):
    root = sweep.folder.path.parent
    Sweep(root, name="broken").folder.plan_file.write_text("torn")
    result = invoke("sync", root)
    assert result.exit_code == 1 and "plan.parquet cannot be read" in result.stderr
    assert len(Mlflow(root).runs()) == 2
