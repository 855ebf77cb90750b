"""Results folders with made-up metrics, written through the real store, and what MLflow has."""

import socket

import numpy as np
from click.testing import CliRunner
from mlflow import MlflowClient
from mlflow.entities import ViewType

from pipeline.cli import main
from pipeline.store import metrics
from pipeline.store.plan import Plan, runs_table
from pipeline.store.run import RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter
from pipeline.tracking.mlflow_private import artifacts_of
from pipeline.tracking.schema import uri_of
from sim.measures import Record
from sim.parameters.config import Config
from sim.planning.prepare import prepare


def accuracy_at(round_number, offset=0.0):
    return round_number / 1024 + offset


def record(at, last, offset):
    link = {"symbol_nmse": [0.25, None, 0.75], "aggregation_nmse": 0.125} if at else {}
    if at % 10 and at != last:
        return Record(at, channel_uses=340 * at, **link)
    return Record(at, accuracy_at(at, offset), 2.0, [0.5, None, 0.25], 340 * at, **link)


class Sweep:
    """Each case is the parameters of one run, and runs are addressed by their index."""

    def __init__(self, root, cases=({},), name="study", rounds=30):
        self.folder = SweepFolder(root / name)
        self.plan(cases, rounds)

    def plan(self, cases, rounds=30):
        self.setups = [
            prepare(Config(dataset="mnist-mini", batch_size=8, rounds=rounds, **case))
            for case in cases
        ]
        plan = Plan(self.folder.path.name, runs_table(self.setups))
        self.folder.write_plan(plan, "[base]\n")

    def write(self, index=0, last=30, status="finished", offset=0.0, **state):
        setup = self.setups[index]
        writer = RunWriter(self.folder.run(setup.run_id), self.folder.claim())
        writer.write_config(setup.parameters(), None)
        writer.add_provenance({"engine": "fused", "host": "node7"})
        writer.folder.checkpoint_files[0].write_bytes(b"checkpoint")
        if status == "finished":
            writer.write_model({"weights": np.zeros(12_810, np.float32)}, last)
        evaluated_last = last if status == "finished" else None
        records = [record(at, evaluated_last, offset) for at in range(last + 1)]
        writer.publish(metrics.to_table(records), RunState(status, **{"seconds": 1.0} | state))
        return self

    def write_report(self, *figures):
        self.folder.figures.mkdir(exist_ok=True)
        for old in self.folder.figures.iterdir():
            old.unlink()
        for name in figures:
            (self.folder.figures / name).write_text(name)
        self.folder.report_file.write_text(f"<p>{figures}</p>")


class Mlflow:
    """Reads a mirror as a user's script would."""

    def __init__(self, place, name="study"):
        self.client = MlflowClient(place if isinstance(place, str) else uri_of(place / "mlflow.db"))
        self.name = name

    @property
    def experiment(self):
        return self.client.get_experiment_by_name(self.name)

    def runs(self, view=ViewType.ACTIVE_ONLY):
        experiment = self.experiment
        found = self.client.search_runs([experiment.experiment_id], "", view) if experiment else []
        return sorted(found, key=lambda run: run.info.run_name)

    @property
    def run(self):
        (only,) = self.runs()
        return only

    def curve(self, run, name="accuracy"):
        history = self.client.get_metric_history(run.info.run_id, name)
        return sorted((point.step, point.value) for point in history)

    def files(self, run, folder=None):
        return sorted(file.path for file in artifacts_of(self.client, run).list_artifacts(folder))


def expected_curve(*rounds, offset=0.0):
    return [(at, accuracy_at(at, offset)) for at in rounds]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))
