"""A working folder in which sweeps of the scripted scheme are run and watched."""

import contextlib
import json
import shutil
from pathlib import Path

from pipeline.store.metrics import row_of
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.data import load_dataset
from sim.simulation import Simulation
from tests.helpers import Command, airsweep, write_sweep

SCRIPT = Path(__file__).with_name("scripted.py")


class Stage:
    def __init__(self, path, name="tiny", out=None, base=None):
        self.path = path
        self.out = out or path / "résults of mine"
        self.folder = SweepFolder(self.out / name)
        shutil.copy(SCRIPT, path)
        base = {"scheme": "scripted.py:Scripted", "rounds": 12} | (base or {})
        self.sweep = write_sweep(path, name, base=base, grid={"seed": [0, 1, 2]})

    def start(self, *arguments, out=None, **options):
        """Start `airsweep run`, with an empty log of rounds."""
        (self.path / "rounds.log").write_text("")
        arguments = ("run", self.sweep, "--out", out or self.out, "--no-mlflow", *arguments)
        return Command(*arguments, cwd=self.path, **options)

    def cue(self, seed, round_number, action):
        file = self.path / f".cue-{seed}-{round_number}"
        file.write_text(action)
        return file

    def log(self):
        """An entry for each round that the last command has begun."""
        lines = (self.path / "rounds.log").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def rounds(self):
        """By seed, the rounds that the last command has begun."""
        found = {}
        for entry in self.log():
            found.setdefault(entry["seed"], []).append(entry["round"])
        return found

    def worker_in(self, seed, round_number):
        """The pid of the last worker that began this round, if one has."""
        pids = [e["pid"] for e in self.log() if (e["seed"], e["round"]) == (seed, round_number)]
        return pids[-1] if pids else None

    def run(self, seed):
        return next(run for run in self.folder.runs() if run.parameters["seed"] == seed)

    def saved_rounds(self, seed):
        return sorted(saved.round for saved in self.run(seed).folder.checkpoints().values())

    def status(self):
        return json.loads(airsweep("status", self.folder.path, "--json").stdout)

    def files(self):
        runs = self.folder.path / "runs"
        return {path: path.read_bytes() for path in runs.rglob("*") if path.is_file()}

    def simulated_directly(self, scratch, *settings):
        """What `results_of` should find, computed with no driver, Ray, store or cue."""
        found = {}
        for setup in load_sweep(str(self.sweep), settings).runs:
            simulation = Simulation(setup, load_dataset(setup.config.dataset, None))
            with contextlib.chdir(scratch):
                rows = [repr(row_of(record)) for record in simulation.records()]
            weights = simulation.source.weights.tobytes()
            found[setup.run_id] = {"status": "finished", "metrics": rows, "weights": weights}
        return found
