"""Running the real command on tiny sweeps, and comparing what it leaves."""

import contextlib
import functools
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import tomli_w

from pipeline.running.mailbox import Mailbox
from pipeline.running.session import open_session
from pipeline.running.worker import WorkerSettings, attempt_run
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.data import DataName, load_dataset

AIRSWEEP = (sys.executable, "-P", "-m", "airsweep")
PATIENCE = 300  # seconds; only a hung test waits this long

# A round takes a few milliseconds.
TINY = {
    "dataset": "mnist-mini",
    "rounds": 6,
    "eval_every": 3,
    "clients": 4,
    "partition": "iid",
    "antennas": 16,
    "pilot_length": 4,
    "fading_min_db": -10,
    "sparsity": 4,
    "measurements": 40,
    "matrices": "fourier",
    "iht_iterations": 3,
    "local_steps": 1,
    "batch_size": 16,
}

_started = []


@functools.cache
def mnist_mini():
    """Read once, which takes longer than a tiny run. It is read-only, as in a Ray worker."""
    data = load_dataset("mnist-mini")
    for array in (data.train_inputs, data.train_labels, data.test_inputs, data.test_labels):
        array.flags.writeable = False
    return data


def examples_of(name):
    return mnist_mini() if name == DataName("mnist-mini") else load_dataset(name)


def write_sweep(folder, name="tiny", *, base=None, grid=None, **tables):
    """Write a sweep file whose runs are TINY but for `base` and `grid`, and return its path."""
    elsewhere = {*(grid or {}), *(key for case in tables.get("cases", []) for key in case)}
    values = {key: value for key, value in TINY.items() if key not in elsewhere} | (base or {})
    path = Path(folder) / f"{name}.toml"
    path.write_text(tomli_w.dumps({"base": values, "grid": grid or {}, **tables}))
    return path


class Command:
    """`airsweep ARGUMENTS`, started in the background in a process group of its own."""

    def __init__(self, *arguments, cwd=None, env=None, launcher=()):
        """`env` is added to ours, and `launcher` goes before the command."""
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [*map(str, (*launcher, *AIRSWEEP, *arguments))],
                cwd=cwd,
                env=os.environ | {key: str(value) for key, value in (env or {}).items()},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        _started.append(self)

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def returncode(self):
        return self.process.poll()

    def wait(self, expect=0):
        """Wait for its end, and check its exit status unless `expect` is None."""
        self.process.wait(PATIENCE)
        assert expect in (None, self.returncode), f"exit status {self.returncode}\n{self.stderr}"
        return self

    def until(self, condition):
        """Wait for `condition()` while the command runs, and return its value."""

        def checked():
            ended = self.returncode is not None
            value = condition()
            assert value or not ended, f"it ended with {self.returncode}\n{self.stderr}"
            return value

        return wait_for(checked)

    def signal_group(self, number):
        """As a terminal does for Ctrl-C."""
        os.killpg(self.process.pid, number)

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def discard(self):
        if self.returncode is None:
            self.signal_group(signal.SIGKILL)
            self.process.wait()
        self._folder.cleanup()


def airsweep(*arguments, expect=0, **options):
    """Run the command to its end. The result has `stdout`, `stderr` and `returncode`."""
    return Command(*arguments, **options).wait(expect)


def stop_leftovers():
    while _started:
        _started.pop().discard()


def wait_for(condition, timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def results_of(path):
    """By run id: the status, every metric and the final weights' bytes, for exact comparison."""
    found = {}
    for run in SweepFolder.existing(Path(path)).runs():
        weights = None
        if run.folder.model_file.exists():
            with np.load(run.folder.model_file) as model:
                weights = model["weights"].tobytes() if model["round"] == run.state.round else None
        # A float's repr is exact, and NaN equals NaN in it.
        rows = [repr(row) for row in run.metrics().to_pylist()]
        found[run.run_id] = {"status": run.state.status, "metrics": rows, "weights": weights}
    return found


def store_directly(sweep_file, out, *settings, engine="auto"):
    """Make a sweep's runs with the real store and worker, in this process and with no report."""
    sweep = load_sweep(str(sweep_file), settings)
    folder = SweepFolder(Path(out) / sweep.name)
    shared = WorkerSettings(engine, "cpu", 60, None, Path.cwd(), [])
    with open_session(sweep, folder) as session:
        session.write_plan("")
        for setup in sweep.runs:
            data = setup.dataset and examples_of(setup.dataset)
            mailbox = Mailbox.create(folder.claim(session.claim))
            result, _ = attempt_run(setup, data, shared, folder.run(setup.run_id), mailbox, "here")
            assert result.end == "finished", result.detail
    return folder


def states_in_mlflow(database):
    if not Path(database).exists():
        return []
    with contextlib.closing(sqlite3.connect(database)) as connection:
        return [status for (status,) in connection.execute("select status from runs")]


def assert_same_results(path, other):
    """Two sweeps' folders hold the same complete runs, bit for bit."""
    ours, theirs = results_of(path), results_of(other)
    assert ours and ours.keys() == theirs.keys()
    for run_id, result in ours.items():
        assert result["status"] in ("finished", "diverged") and result["weights"], run_id
        assert result == theirs[run_id], run_id


def write_files(folder, files):
    """From a dict of relative paths and their indented text."""
    for name, text in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))


def power(array, axis=None):
    return np.mean(np.abs(array) ** 2, axis=axis)


def save_as_matlab_73(path, **variables):
    """HDF5 behind MATLAB's header: axes reversed, complex numbers split, cells by reference."""

    def write(group, name, value):
        if isinstance(value, list):
            refs = file.require_group("#refs#")
            links = [write(refs, f"{name}{i}", v).ref for i, v in enumerate(value)]
            kind, array = "cell", np.array(links, h5py.ref_dtype)[:, None]
        elif isinstance(value, str):
            kind, array = "char", np.array([[ord(letter)] for letter in value], np.uint16)
        elif not np.iscomplexobj(value):
            kind, array = "double", value.T
        else:
            kind, array = (
                "double",
                np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag"),
            )
        dataset = group.create_dataset(name, data=array)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
