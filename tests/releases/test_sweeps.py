"""A release runs its sweep. Today's code must open it, extend it and repeat it, bit for bit."""

import contextlib
import json
import re
import shutil
import sqlite3
import tomllib

import pandas as pd
import pytest
import tomli_w

from tests.releases.releases import ALL_ROUNDS, STORED_ROUNDS
from tests.releases.stored import (
    array_differences,
    assert_none,
    attempts,
    engines,
    read_columns,
    report_files,
    run_differences,
    run_ids,
    table_differences,
)

pytestmark = pytest.mark.releases

# With a panel for each case, these take longer to draw than the runs take. Where no test reads
# them, each is replaced by a figure whose filter matches no run.
NO_RUN = {"scheme": "fsk-mv", "seed": 1}
SLOW_FIGURES = (
    "accuracy",
    "accuracy-by-class",
    "accuracy-vs-channel-uses",
    "accuracy-vs-energy",
    "aggregation-nmse-vs-scheme",
    "loss",
    "loss-vs-channel-uses",
    "sinr",
    "symbol-nmse-vs-scheme",
)


@pytest.fixture(scope="module")
def sweep(release, old, study):
    if release.records:
        old.airsweep("record", "record.toml", "recorded.npz", cwd=study)
    return tomllib.loads((study / release.sweep).read_text(encoding="utf-8"))


def run(tree, sweep, out, rounds, *options, figures=False):
    """Run the sweep into the results root `out`, and return its folder."""
    replaced = [] if figures else [{"name": name, "filter": NO_RUN} for name in SLOW_FIGURES]
    file = out.with_suffix(".toml")
    text = tomli_w.dumps(sweep | {"name": "sweep", "figures": replaced})
    file.write_text(text, encoding="utf-8")
    options = ("--set", f"rounds={rounds}", "--workers", 1, "--no-mlflow", *options)
    tree.airsweep("run", file.name, "--out", out.name, *options, cwd=out.parent)
    return out / "sweep"


@pytest.fixture(scope="module")
def stored(old, sweep, study):
    """What the release has left after a few rounds, with its MLflow mirror. Only ever read."""
    folder = run(old, sweep, study / "stored", STORED_ROUNDS, figures=True)
    old.airsweep("sync", "stored", cwd=study)
    return folder


@pytest.fixture(scope="module")
def straight(old, sweep, study):
    """The release's results after all rounds, with no stop on the way."""
    return run(old, sweep, study / "straight", ALL_ROUNDS)


@pytest.fixture(scope="module")
def extended(new, sweep, stored, study):
    shutil.copytree(stored.parent, study / "extended")
    return run(new, sweep, study / "extended", ALL_ROUNDS)


def test_the_releases_runs_are_worth_comparing(sweep, straight):
    """Runs that diverged by accident, or whose numbers stood still, would agree with any code."""
    summary = read_columns(straight / "summary.parquet")
    meant = ["diverged" if case.get("local_lr", 0) > 1e9 else "finished" for case in sweep["cases"]]
    assert summary["status"] == meant
    metrics = pd.read_parquet(straight / "metrics.parquet")
    values = metrics.groupby("run_id")[["loss", "aggregation_nmse"]].nunique().max(axis=1)
    assert values.index[values < ALL_ROUNDS // 2].size == meant.count("diverged"), values


def test_the_sweep_trains_on_every_engine(old, straight, study):
    offered = re.search(r"--engine \[auto\|(\S+)\]", old.airsweep("run", "--help", cwd=study))
    used = {engine for each in engines(straight).values() for engine in each if engine}
    assert used == set(offered[1].split("|"))


def test_stored_runs_go_on_bit_for_bit(stored, straight, extended):
    assert run_ids(extended) == run_ids(straight)
    assert_none(run_differences(straight, extended, run_ids(straight)))
    # They went on from the release's checkpoints, and did not just start again.
    summary = read_columns(stored / "summary.parquet")
    for run_id, status in zip(summary["run_id"], summary["status"], strict=True):
        starts = [attempt["from_round"] for attempt in attempts(extended, run_id)]
        assert starts == ([0, STORED_ROUNDS] if status == "finished" else [0]), run_id


def test_a_run_that_began_without_energy_never_gets_it(stored, extended):
    """A sum over only the later rounds would be wrong."""
    counted = "energy" in read_columns(stored / "metrics.parquet")
    energies = read_columns(extended / "metrics.parquet")["energy"]
    assert any(energy is not None for energy in energies) == counted


def test_new_runs_are_the_releases_bit_for_bit(new, sweep, straight, study):
    fresh = run(new, sweep, study / "fresh", ALL_ROUNDS)
    assert run_ids(fresh) == run_ids(straight)
    before, now = engines(straight), engines(fresh)
    moved = [run_id for run_id in before if before[run_id] != now[run_id]]
    assert_none(run_differences(straight, fresh, before.keys() - moved))

    # `auto` may take a faster engine for what went to torch, which must still give its bits.
    assert [run_id for run_id in moved if before[run_id] != ["torch"]] == []
    cases = dict(zip(run_ids(straight), sweep["cases"], strict=True))
    for engine in {before[run_id][0] for run_id in moved}:
        runs = [run_id for run_id in moved if before[run_id] == [engine]]
        part = sweep | {"cases": [cases[run_id] for run_id in runs]}
        again = run(new, part, study / engine, ALL_ROUNDS, "--engine", engine, figures=True)
        assert_none(run_differences(straight, again, runs))


@pytest.mark.usefixtures("sweep")
def test_the_same_updates_are_recorded(release, new, study):
    if not release.records:
        pytest.skip("the release has no `airsweep record`")
    new.airsweep("record", "record.toml", "again.npz", cwd=study)
    assert_none(array_differences(study / "recorded.npz", study / "again.npz"))


def test_the_status_is_the_same(old, new, stored, study):
    before, now = (
        json.loads(tree.airsweep("status", stored, "--json", cwd=study)) for tree in (old, new)
    )
    assert restricted(now, before) == before


def restricted(new, old):
    """`new` without the keys that `old` lacks, at any depth."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: restricted(new[key], old[key]) for key in old if key in new}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(restricted, new, old))
    return new


def test_a_report_of_stored_runs_keeps_every_number(new, stored, study):
    copy = shutil.copytree(stored, study / "reported" / "sweep")
    files = report_files(stored)
    assert {"tables", "figures"} <= {file.parent.name for file in files}
    for file in files:
        (copy / file).unlink()
    new.airsweep("report", copy, cwd=study)
    assert_none([line for file in files for line in table_differences(stored / file, copy / file)])


def test_the_tables_of_extended_runs_are_the_releases(straight, extended):
    """Three rounds are too few for some of the statistics."""
    files = [file for file in report_files(straight) if file.parent.name != "figures"]
    # Once today's code has run a sweep, its summary has today's parameters among the old ones.
    before, now = (read_columns(each / "plan.parquet").keys() for each in (straight, extended))
    ignore = {"seconds", *(now - before)}
    pairs = ((straight / file, extended / file) for file in files)
    assert_none([line for pair in pairs for line in table_differences(*pair, ignore=ignore)])


def test_load_gives_the_releases_tables(new, stored, study, tmp_path):
    new.script("load.py", stored, tmp_path, cwd=study)
    for file in (file for file in report_files(stored) if file.suffix == ".parquet"):
        # Through pandas as well, which has its own types and its own kind of null.
        expected = pd.read_parquet(stored / file)
        loaded = pd.read_pickle(tmp_path / f"{file.stem}.pickle")[expected.columns]
        pd.testing.assert_frame_equal(loaded, expected, check_exact=True, obj=str(file))


def test_the_releases_mirror_is_continued(new, stored, extended, study):
    new.airsweep("sync", extended.parent, cwd=study)
    runs = "select run_uuid, lifecycle_stage, status from runs"
    assert len(query(stored, runs)) == len(run_ids(stored))
    assert query(extended, runs) == query(stored, runs)
    params = "select run_uuid, key, value from params"
    assert query(stored, params) <= query(extended, params)
    points = "select run_uuid, key, step, value, timestamp from metrics"
    assert query(stored, points) <= query(extended, points)

    losses = """select tags.value, step, metrics.value from metrics join tags using (run_uuid)
        where tags.key = 'airsweep.run_id' and metrics.key = 'loss'"""
    metrics = read_columns(extended / "metrics.parquet")
    rows = zip(metrics["run_id"], metrics["round"], metrics["loss"], strict=True)
    later = {row for row in rows if row[1] > STORED_ROUNDS and row[2] is not None}
    assert later and later == query(extended, losses) - query(stored, losses)


def query(folder, statement):
    """The rows of the MLflow database beside a sweep's folder, as a set."""
    with contextlib.closing(sqlite3.connect(folder.parent / "mlflow.db")) as database:
        return set(database.execute(statement))
