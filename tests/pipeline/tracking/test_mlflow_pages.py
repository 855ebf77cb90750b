"""`ui` and `sync`, and what their links show in a browser."""

import json
import re
import shutil
import socket
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from matplotlib.image import imsave

from pipeline.host.slurm_client import ThisJob
from pipeline.store.lock import hold
from pipeline.tracking.mirror import Mirror
from tests.helpers import Command, is_alive, store_directly, wait_for, write_sweep
from tests.pipeline.tracking.folders import Mlflow, Sweep, accuracy_at, free_port, invoke
from tests.pipeline.tracking.visitors import HANDSHAKE, NOBODY, ask, open_figure, table, visit

CASES = [{"snr_db": 10}, {"snr_db": 20}, {"snr_db": 30}]
SEEDS = [{"seed": 0}, {"seed": 1}]
EXPERIMENTS = "/api/2.0/mlflow/experiments/search?max_results=100"
ROOM_AFTER_THE_TEXT = """link => {
    const text = document.createRange();
    text.selectNodeContents(link);
    const right = (each) => each.getBoundingClientRect().right;
    return Math.min(right(link), right(link.closest(".ag-cell"))) + 1 - right(text);
}"""


@pytest.fixture
def sweep(tmp_path):
    return Sweep(tmp_path / "results", CASES).write(0).write(1, last=12, status="diverged")


class Ui:
    """`airsweep ui` on a root that was mirrored elsewhere, and then moved."""

    def __init__(self, folder):
        cases = [
            {"snr_db": 10, "pilot_length": 20, "seed": 0},
            {"snr_db": 20, "pilot_length": 200, "seed": 1},
        ]
        sweep = Sweep(folder / "results", cases).write(0).write(1, last=12, status="diverged")
        sweep.write_report()
        imsave(sweep.folder.figures / "accuracy.png", [[0, 1] * 20] * 30)
        Mirror(folder / "results", None, print).catch_up(sweep.folder)
        self.root = shutil.move(folder / "results", folder / "my résults")
        self.port = free_port()
        self.command = Command("ui", self.root, "--port", self.port)
        self.token = re.search(r"token=(.*)#", self.link("study"))[1]

    def link(self, name):
        """The last one that was printed for this sweep."""
        pattern = rf"(?m)^{name}: (http\S+)\n"
        return self.command.until(lambda: re.findall(pattern, self.command.stdout))[-1]

    def mirrored(self, name, **tags):
        """Wait until the sweep's runs, in the order of their names, have these tags."""

        def arrived():
            runs = Mlflow(self.root, name).runs()
            marks = (json.loads(run.data.tags["airsweep.mirror"]) for run in runs)
            return all(mark["stamp"] for mark in marks) and tags == {
                key: [run.data.tags[f"airsweep.{key}"] for run in runs] for key in tags
            }

        self.command.until(arrived)
        return self.link(name)


@pytest.fixture(scope="module")
def ui(tmp_path_factory):
    ui = Ui(tmp_path_factory.mktemp("ui"))
    yield ui
    processes = ui.command.descendants()
    ui.command.process.kill()
    wait_for(lambda: not any(map(is_alive, processes)))


@pytest.mark.faults
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_only_the_owner_is_let_in_without_the_token(ui, host):
    bearer = {"Authorization": f"Bearer {ui.token}"}
    assert '"study"' in ask(ui.port, EXPERIMENTS, host=host).text
    for path, headers in [("/", {}), (EXPERIMENTS, {}), (EXPERIMENTS, HANDSHAKE)]:
        refused = ask(ui.port, path, headers, host=host, user=NOBODY)
        assert refused.status == 401 and "study" not in refused.text
    assert '"study"' in ask(ui.port, EXPERIMENTS, bearer, host=host, user=NOBODY).text


@pytest.mark.faults
def test_the_assistant_and_other_sites_are_not_served(ui):
    assert ask(ui.port, "/ajax-api/3.0/mlflow/assistant/config").status == 404
    assert ask(ui.port, EXPERIMENTS, {"Origin": "http://localhost:8888"}).status == 403
    for path in ("/", EXPERIMENTS):
        assert ask(ui.port, path, {"Host": "example.org"}).status == 403


@pytest.mark.faults
def test_it_listens_on_loopback_and_keeps_its_token_to_the_link(ui):
    assert ask(ui.port, f"/?token={ui.token}").status == 303
    (server,) = ui.command.descendants()
    addresses = {each.laddr for each in server.net_connections() if each.status == "LISTEN"}
    assert addresses - {("::1", ui.port)} == {("127.0.0.1", ui.port)}
    log = Path(f"/proc/{server.pid}/fd/1").read_text()
    assert ui.token not in f"{server.cmdline()} {ui.command.stderr} {log}"


@pytest.mark.faults
def test_the_columns_outlast_a_reload_and_going_back(ui, page):
    columns = "accuracy", "snr_db", "seed", "airsweep.status"
    expected = {
        "blue snr_db=10 pilot_length=20 seed=0": (str(accuracy_at(30)), "10", "0", "finished"),
        "blue snr_db=20 pilot_length=200 seed=1": (str(accuracy_at(10)), "20", "1", "diverged"),
    }
    visit(page, ui.link("study"))
    assert table(page, *columns) == expected
    assert ui.token not in page.url
    page.reload()
    assert table(page, *columns) == expected
    name = page.get_by_role("link", name="seed=1")
    assert name.evaluate(ROOM_AFTER_THE_TEXT) >= 0
    name.click()
    page.get_by_role("tab", name="Model metrics").wait_for()
    page.go_back()
    assert table(page, *columns) == expected
    open_figure(page)


@pytest.mark.faults
def test_a_sweep_that_is_extended_after_a_pause(ui, page, monkeypatch):
    sweep = Sweep(ui.root, SEEDS, "extended").write(0).write(1)
    ui.mirrored("extended", status=["finished"] * 2)
    with hold(sweep.folder.lock_file, ThisJob()):
        sweep.plan(SEEDS, rounds=60)
        ui.mirrored("extended", status=["pending"] * 2)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda now=time.time: now() + 18 * 60)
            sweep.write(0, last=60, seconds=2.0)
        link = ui.mirrored("extended", status=["finished", "pending"])
        ui.command.until(lambda: Mlflow(ui.root, "extended").runs()[0].info.status == "FINISHED")
    visit(page, link)
    assert table(page, "Duration", "airsweep.status") == {
        "blue seed=0": ("2.0s", "finished"),
        "blue seed=1": ("1.0s", "pending"),
    }
    icon = page.locator("[row-index='1'] [col-id=runDateAndNestInfo] svg")
    red, green, _ = map(int, re.findall(r"\d+", icon.evaluate("e => getComputedStyle(e).color")))
    assert red <= green
    page.get_by_role("link", name="blue seed=0").click()
    page.get_by_role("tab", name="Model metrics").click()
    page.get_by_placeholder("Search metric charts").fill("final_accuracy")
    page.locator(".bartext", has_text=f"{accuracy_at(60):.2f}").wait_for()


@pytest.mark.faults
def test_fewer_rounds_and_a_dropped_seed(ui, page):
    sweep = Sweep(ui.root, SEEDS, "shortened", rounds=128).write(0, last=128).write(1, last=128)
    ui.mirrored("shortened", rounds=["128"] * 2)
    sweep.plan(SEEDS[:1], rounds=80)
    ui.mirrored("shortened", rounds=["80", "128"], in_sweep=["true", "false"])
    ui.command.until(lambda: "dropped" in Mlflow(ui.root, "shortened").runs()[1].info.run_name)
    visit(page, ui.link("shortened"))
    assert table(page, "accuracy", "airsweep.evaluated") == {
        "blue seed=0": (str(accuracy_at(80)), "80"),
        "blue seed=1 (dropped)": (str(accuracy_at(128)), "128"),
    }


@pytest.mark.faults
def test_a_new_sweep_of_the_link_shows_the_reports_errors(ui, page, tmp_path):
    base = {"updates": "gaussian", "rounds": 5}
    folder = store_directly(write_sweep(tmp_path, "link", base=base), tmp_path / "results")
    assert invoke("report", folder.path).exit_code == 0
    (summary,) = pq.read_table(folder.summary_file).to_pylist()
    folder.path.rename(ui.root / "link")
    visit(page, ui.link("link"))
    (shown,) = table(page, "overall_symbol_nmse", "overall_aggregation_nmse").values()
    reported = [summary["symbol_nmse"], summary["aggregation_nmse"]]
    assert list(map(float, shown)) == pytest.approx(reported, rel=1e-4)


@pytest.mark.faults
def test_every_sweep_returns_after_the_database_is_deleted(ui, page):
    for name in ("two", "one"):  # not in the order of their names
        Sweep(ui.root, name=name).write()
        before = ui.link(name)
    (ui.root / "mlflow.db").unlink()
    ui.command.until(lambda: "was deleted" in ui.command.stderr)
    time.sleep(1.1)  # until our own connections are to the new file
    ui.mirrored("study", status=["finished", "diverged"])
    ui.mirrored("two", status=["finished"])
    ui.mirrored("one", status=["finished"])
    visit(page, before)
    assert table(page, "airsweep.status") == {"blue": ("finished",)}
    page.get_by_role("link", name="one", exact=True).first.wait_for()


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
