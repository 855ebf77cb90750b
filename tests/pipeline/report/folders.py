"""Results folders with curves that a test chooses, written by the real store."""

import csv
import io
import itertools

import pyarrow as pa

from pipeline.report.analysis.joining import join
from pipeline.report.build import write_summaries
from pipeline.store import metrics
from pipeline.store.plan import Plan, runs_table
from pipeline.store.run import RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter
from pipeline.sweeps.figure_table import read_figures
from sim.measures import Record
from sim.parameters.config import DEFAULTS

_UNUSED = ("power_cap_db", "clip_factor", "trim_fraction", "dirichlet_alpha", "shards_per_client")
_RADIO = ("snr_db", "pilot_length", "fading_min_db", "fading_max_db", "sparsity", "measurements")
PAPER_CASES = ["snr_db", "pilot_length"]


def grid(**axes):
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def parameters_of(values):
    """As a plan holds them: None where they have no effect."""
    parameters = DEFAULTS | dict.fromkeys(_UNUSED)
    parameters |= {"rounds": 20, "clients": 2, "sparsity": 32, "measurements": 320} | values
    if parameters["local_epochs"]:
        parameters["local_steps"] = None
    if parameters["transmit_power_dbm"] is not None:
        parameters["snr_db"] = None
    if parameters["scheme"] == "genie":
        parameters |= dict.fromkeys((*_RADIO, "fading_db", "aggregation", "matrices"))
    if parameters["scheme"].startswith("sum"):
        parameters["aggregation"] = None
    return parameters


def rising(p, t):
    """Accuracy at round t: a point a round from 10%, and a point more for each seed."""
    return 0.1 + 0.01 * t + 0.01 * p["seed"]


def records(p, last_round, accuracy):
    uses = 0 if p["scheme"] == "genie" else p["pilot_length"] + p["measurements"]
    for t in range(last_round + 1):
        values = {"channel_uses": uses * t, "energy": uses * t * (1.5 + p["seed"])}
        if t % p["eval_every"] == 0 or t == max(last_round, p["rounds"]):
            a = accuracy(p, t)
            if isinstance(a, tuple):
                a, values["validation_accuracy"] = a
            values |= {"accuracy": a, "loss": 2 * (1 - a), "class_accuracy": [a / 2, a, None]}
        if t and uses:
            per_client = [0.1 if t % 2 else 0.3, None if t % 2 else 0.01]
            values["symbol_nmse"] = per_client if p["scheme"].startswith("blue") else [0.5]
            values["aggregation_nmse"] = 0.25
        yield Record(t, **values)


def write_run(folder, run_id, p, accuracy=rising, status="finished", at=None, error=None):
    rows = list(records(p, p["rounds"] if at is None else at, accuracy))
    if status == "diverged":
        rows[-1] = Record(
            rows[-1].round, channel_uses=rows[-1].channel_uses, energy=rows[-1].energy
        )
    writer = RunWriter(folder.run(run_id), folder.claim())
    writer.write_config(p, [4.0, 100.0] if p["scheme"] == "blue" else None)
    writer.add_provenance({"host": "node7", "versions": {"numpy": "2.2.0"}})
    writer.publish(metrics.to_table(rows), RunState(status, seconds=2.0, error=error))


def make_sweep(path, runs, accuracy=rising, name="test", **about):
    """Each run is a dict of parameters, and may have `status`, `at` (its round) and `error`."""
    folder = SweepFolder(path)
    rows = {}
    for values in runs:
        values = dict(values)
        fate = {key: values.pop(key) for key in ("status", "at", "error") if key in values}
        run_id = values.pop("run_id", None)
        p = parameters_of(values)
        rows.setdefault((repr(p), run_id), (run_id or f"run{len(rows):05}", p, fate))
    listed = [{"run_id": run_id, **p} for run_id, p, _ in rows.values()]
    table = pa.Table.from_pylist(listed, runs_table([]).schema)
    for key in sorted({key for row in listed for key in row} - set(table.column_names)):
        table = table.append_column(key, pa.array([row.get(key) for row in listed]))
    folder.write_plan(Plan(name, table, **about), f"name = {name!r}\n")
    for run_id, p, fate in rows.values():
        if fate.get("status") != "pending":
            write_run(folder, run_id, p, accuracy, **fate)
    return folder


class Analysis:
    """A report up to the point where it is drawn, which is the slow part."""

    def __init__(self, folder):
        plan = folder.plan()
        assert not read_figures(plan.figures)[1]
        self.contents = write_summaries(folder, join([folder]))
        self.study = self.contents.catalogue.study
        self.tables = {name: view.table for name, view in self.contents.views.items()}
        charts, self.notes = self.contents.charts()
        self.charts = {chart.name: chart for chart in charts}

    def layout(self, name):
        """Each panel's title, with the values that set its lines apart."""
        panels = self.charts[name].panels
        return {p.title: [tuple(line.values.values()) for line in p.lines] for p in panels}

    def plotted(self, name, **where):
        rows = csv_rows(self.charts[name].to_csv())
        return [row for row in rows if where.items() <= row.items()]

    def rows(self, table, **where):
        return [row for row in self.tables[table].to_pylist() if where.items() <= row.items()]


def csv_rows(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def paper_runs(seeds):
    cases = [{"snr_db": 30.0, "pilot_length": 20}, {"snr_db": 20.0, "pilot_length": 200}]
    runs = grid(scheme=["genie", "blue", "sum-same"], seed=seeds)
    return [case | run for case in cases for run in runs]
