"""`airsweep.run` in a real Jupyter kernel: twice, interrupted, and with classes from its cells."""

import asyncio
import signal
import textwrap
import threading

import nbformat
import psutil
import pytest

from pipeline.running.mailbox import STOP
from pipeline.store.sweep import SweepFolder
from tests.helpers import TINY, assert_same_results, is_alive, states_in_mlflow, wait_for
from tests.notebook.kernels import client_for

pytestmark = pytest.mark.notebook

START = f"""
    import os, time
    from dataclasses import replace
    import airsweep
    GAIN = 1.0
    def run(out="results", **more):
        sweep = {{"name": "mine", "base": {TINY} | {{"scheme": Mine}}}}
        return airsweep.run(sweep, out, workers=1, **{{"mlflow": False}} | more)
"""
MINE = """
    class Mine(airsweep.Blue):
        def aggregate(self, updates, uplink):
            while uplink.round == 3 and os.path.exists("gate"):
                open("waiting", "w").close()
                time.sleep(0.05)
            return replace(super().aggregate(GAIN * updates, uplink), metrics={"t": uplink.round})
"""


class Cells:
    def __init__(self, client):
        self.client, self.notebook = client, client.nb

    def __call__(self, source):
        """The cell's outputs, and the text of its last."""
        self.notebook.cells.append(cell := nbformat.v4.new_code_cell(textwrap.dedent(source)))
        self.client.execute_cell(cell, len(self.notebook.cells) - 1)
        last = cell.outputs[-1] if cell.outputs else {}
        return cell.outputs, last.get("ename") or last.get("data", {}).get("text/plain")


@pytest.fixture
def cell(tmp_path):
    client = client_for(nbformat.v4.new_notebook(), tmp_path, allow_errors=True, timeout=300)
    with client.setup_kernel():
        cells = Cells(client)
        assert cells(START)[0] == cells(MINE)[0] == []
        yield cells
    asyncio.set_event_loop(None)


def when_waiting(folder, action):
    """Act while the run is held in its third round."""

    def watch():
        wait_for((folder / "waiting").exists)
        action()

    (folder / "gate").touch()
    thread = threading.Thread(target=watch)
    thread.start()
    return thread


def test_a_sweep_runs_is_interrupted_and_goes_on_under_an_id_that_follows_its_cell(cell, tmp_path):
    kernel = psutil.Process(int(cell("os.getpid()")[1]))

    def interrupt():
        kernel.send_signal(signal.SIGINT)
        wait_for(lambda: "Stopping" in str(cell.notebook.cells[-1].outputs))
        (tmp_path / "gate").unlink()

    watcher = when_waiting(tmp_path, interrupt)
    assert cell("run()")[1] == "KeyboardInterrupt"
    watcher.join()
    (stopped,) = SweepFolder(tmp_path / "results/mine").runs()
    assert (stopped.state.status, stopped.state.round) == ("interrupted", 3)
    assert kernel.children() == []

    outputs, shown = cell("first = run(mlflow=True); first")
    assert shown == "<Results of mine: 1 of 1 runs finished>"
    (bar,) = (each.data["text/html"] for each in outputs if each.output_type == "display_data")
    assert bar.startswith('<progress value="6" max="6">')
    assert [entry["from_round"] for entry in stopped.folder.provenance()] == [0, 3]
    assert states_in_mlflow(tmp_path / "results/mlflow.db") == ["FINISHED"]
    assert cell("first.summary['metrics.t'].item()")[1] == "3.5"
    assert "image/png" in cell("first.figure()")[0][-1].data

    cell("run('straight')")
    assert_same_results(tmp_path / "results/mine", tmp_path / "straight/mine")
    cell("# The same class again.\n" + textwrap.dedent(MINE))
    assert "0 to run, 1 done already" in str(cell("run()")[0])
    assert cell("GAIN = 0.5; run().summary.run_id[0] == first.summary.run_id[0]")[1] == "False"

    outputs, error = cell("GAIN = 'half'; run()")
    assert error == "RuntimeError" and "GAIN * updates" in outputs[-1].evalue
    outputs, error = cell("GAIN = object(); run()")
    assert error == "InputError" and "Move it to a file" in outputs[-1].evalue
    assert cell("GAIN = 1.0; run(engine='fast')")[1] == "InputError"


def test_a_killed_kernel_leaves_its_work_saved_and_nothing_running(cell, tmp_path):
    kernel = psutil.Process(int(cell("os.getpid()")[1]))
    (tmp_path / "gate").touch()
    cell("import threading; threading.Thread(target=run).start()")
    wait_for((tmp_path / "waiting").exists)
    family = kernel.children(recursive=True)
    kernel.kill()
    folder = SweepFolder(tmp_path / "results/mine")
    wait_for(lambda: any(int(each.read_text()) == STOP for each in folder.claims.rglob("threads")))
    (tmp_path / "gate").unlink()
    wait_for(lambda: not any(map(is_alive, family)))
    (stopped,) = folder.runs()
    assert (stopped.state.status, stopped.state.round) == ("interrupted", 3)
