"""`airsweep.run` in a real Jupyter kernel: twice, interrupted, and with classes from its cells."""

import asyncio
import functools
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
    GAIN, BASE = 1.0, {TINY}
    def run(out="results", **more):
        sweep = {{"name": "mine", "base": BASE | {{"scheme": Mine}}}}
        return airsweep.run(sweep, out, workers=1, **{{"mlflow": False}} | more)
"""
MINE = """
    class Mine(airsweep.Blue):
        def aggregate(self, updates, uplink):
            while uplink.round == 5 and os.path.exists("gate"):
                open("waiting", "w").close()
                time.sleep(0.6)  # longer than a worker goes without reading its mail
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


def stop_in_round_5(folder, stop):
    """The run is held there until the order to stop has reached its mailbox."""
    wait_for((folder / "waiting").exists, 90)
    stop()
    orders = list(SweepFolder(folder / "results/mine").claims.rglob("threads"))
    wait_for(lambda: int(orders[0].read_text()) == STOP, 90)
    (folder / "gate").unlink()


def test_a_sweep_runs_is_interrupted_and_goes_on_under_an_id_that_follows_its_cell(cell, tmp_path):
    kernel = psutil.Process(int(cell("os.getpid()")[1]))
    (tmp_path / "gate").touch()
    interrupt = functools.partial(kernel.send_signal, signal.SIGINT)
    watcher = threading.Thread(target=stop_in_round_5, args=(tmp_path, interrupt))
    watcher.start()
    assert cell("run()")[1] == "KeyboardInterrupt"
    watcher.join()
    (stopped,) = SweepFolder(tmp_path / "results/mine").runs()
    assert (stopped.state.status, stopped.state.round) == ("interrupted", 5)
    assert kernel.children() == []

    outputs, shown = cell("first = run(mlflow=True); first")
    assert shown == "<Results of mine: 1 of 1 runs finished>"
    (bar,) = (each.data["text/html"] for each in outputs if each.output_type == "display_data")
    assert bar.startswith('<progress value="6" max="6">')
    assert [entry["from_round"] for entry in stopped.folder.provenance()] == [0, 5]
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


def test_changed_code_and_arrays_give_the_runs_that_simulate_gives(cell, tmp_path):
    (tmp_path / "sim.py").write_text("def mine(): return 'my own'")
    (tmp_path / "nets.py").write_text(
        textwrap.dedent("""
        from torch import nn
        WIDTH = 4
        class Net(nn.Sequential):
            activation, made = nn.ReLU, 0
            def __init__(self):
                Net.made += 1
                super().__init__(nn.Linear(3, WIDTH), self.activation(), nn.Linear(WIDTH, 2))
        """)
    )
    outputs, shown = cell("""
        import sys; sys.path.insert(0, "")  # before any PYTHONPATH
        import nets, sim, torch, numpy as np
        rng = np.random.default_rng(0)
        x, gains = rng.normal(size=(200, 3)), torch.tensor([0.5, 2.0])
        data = [(x, (x[:, column] > 0).astype(int)) for column in (0, 1)]
        class Merge:
            def __call__(self, updates, weights):
                return (self.sign * gains.numpy() * weights) @ updates
        Merge.sign = 1
        base = dict(
            scheme="blue", model=nets.Net, aggregation=Merge, clients=2, antennas=8, rounds=3,
            partition="iid", batch_size=8, local_lr=0.5, sparsity=4,
            channel=rng.normal(size=(3, 8, 4)).view(complex),
            channel_options={"axes": "draw antenna client"},
        )
        def last(dataset):
            return list(airsweep.simulate(airsweep.Config(**base, dataset=dataset)))[-1].loss
        last(data[0])
        nets.Net.activation, nets.WIDTH = torch.nn.Tanh, 20
        sweep = {"base": base, "grid": {"dataset": data}}
        results = airsweep.run(sweep, workers=1, mlflow=False)
        losses = results.metrics.query("round == 3").loss
        np.allclose(sorted(losses), sorted(map(last, data))), results.summary.dataset.nunique()
    """)
    assert shown == "(True, 2)", outputs
    model = "results.model(results.summary.run_id[0])"
    assert cell(f"nets.WIDTH = 5; {model}[0].out_features, nets.WIDTH")[1] == "(20, 5)"
    assert cell("sim.mine()")[1] == "'my own'"


def test_a_cells_hidden_memory_is_found_and_its_extended_run_is_the_unbroken_one(cell):
    outputs, shown = cell("""
        SEEN = []
        class Mine(airsweep.Blue):
            def merge(self, recovered, uplink):
                SEEN.append(uplink.round)
                return super().merge(recovered, uplink) / len(SEEN)
        run()
        extended = run(set={"rounds": 9}).summary.final_loss.item()
        config = airsweep.Config(**BASE | {"rounds": 9}, scheme=Mine)
        extended == list(airsweep.simulate(config))[-1].loss
    """)
    assert shown == "True" and str(outputs).count("Rehearsing") == 1
    assert "changes SEEN from round to round" in str(outputs) and "start again" in str(outputs)


def test_a_killed_kernel_leaves_its_work_saved_and_nothing_running(cell, tmp_path):
    kernel = psutil.Process(int(cell("os.getpid()")[1]))
    (tmp_path / "gate").touch()
    cell("import threading; threading.Thread(target=run).start()")
    family = []
    stop_in_round_5(tmp_path, lambda: (family.extend(kernel.children(True)), kernel.kill()))
    wait_for(lambda: not any(map(is_alive, family)), 90)
    (stopped,) = SweepFolder(tmp_path / "results/mine").runs()
    assert (stopped.state.status, stopped.state.round) == ("interrupted", 5)


def test_with_no_workers_a_cells_class_stops_at_its_breakpoint_in_the_kernel(cell):
    cell(MINE.replace("            while", "            breakpoint()\n            while"))
    outputs, last = cell(
        """
        import sys
        seen = []
        sys.breakpointhook = lambda: seen.append(sys._getframe(1).f_locals["uplink"].round)
        sweep = {"base": BASE | {"scheme": Mine}}
        here = airsweep.run(sweep, "here", workers=0, mlflow=False)
        seen, "ray" in sys.modules, len(here.figure().axes)
        """
    )
    assert last == "([1, 2, 3, 4, 5, 6], False, 1)", outputs
    assert any("<progress" in each.get("data", {}).get("text/html", "") for each in outputs)
    outputs, last = cell("run().metrics.equals(here.metrics)")
    assert last == "True" and "To stop there, use --workers 0" in str(outputs)
