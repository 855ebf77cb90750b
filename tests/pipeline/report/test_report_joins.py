"""Every stored run is in a row of the report or in a note, however sweeps are joined."""

import dataclasses
import random
import re

import numpy as np
import pytest

import airsweep
from pipeline.report import contents
from pipeline.report.analysis import joining
from pipeline.report.build import write_joint_report, write_report
from pipeline.report.figures import export
from pipeline.report.manifest import Manifest
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter
from tests.helpers import store_directly, write_files
from tests.pipeline.report.folders import grid, make_sweep

NUMBERS = ["seeds", "unfinished", "failed", "diverged", "round", "final_accuracy", "final_loss"]


def stored(path, runs, data=0, **about):
    """As for real runs, an id leaves out `rounds` and the data, and a curve depends on the data."""

    def accuracy(p, t):
        return np.random.default_rng([data, p["seed"], int(10 * p["global_lr"]), t]).random()

    runs = [{"dataset": "data.npz", "global_lr": 1.0, "eval_every": 2} | run for run in runs]
    runs = [{"run_id": f"{run['global_lr']}-{run['seed']}"} | run for run in runs]
    folder = make_sweep(path, runs, accuracy, path.name, **about)
    for run in folder.runs():
        if run.state.status != "pending":
            state = dataclasses.replace(run.folder.state(), data_checksum=f"data{data}")
            RunWriter(run.folder, folder.claim()).write_state(state)
    return folder


def rows(results, *columns):
    return results.tables["results"][list(columns)].values.tolist()


def random_sweep(path, rng):
    rounds, data = rng.choice([4, 4, 8]), rng.choice([0, 0, 1])
    rates, seeds = (rng.sample(x, rng.randint(1, 2)) for x in ([0.5, 1.0, 2.0], [0, 1, 2]))
    runs = grid(global_lr=rates, seed=seeds, rounds=[rounds])
    for run in runs:
        if rng.random() < 0.15:
            run |= {"status": rng.choice(["interrupted", "failed", "pending"]), "at": 2}
        elif run["global_lr"] * run["seed"] >= 2 and rounds > 5:
            run |= {"status": "diverged", "at": 5}
    return stored(path, runs, data, tuned=["global_lr"] * (rng.random() < 0.3)), data


def full_rows(report):
    """The table `results` with all that tells rows apart, whether or not it varies."""
    table, settings = report.views["results"].table.to_pylist(), report.catalogue.study.settings
    return [
        (setting.stored("rounds"), setting.stored("global_lr"), *(row[x] for x in NUMBERS))
        for setting, row in zip(settings, table, strict=True)
    ]


def ended_runs(report):
    columns = ["rounds", "global_lr", "seed", "status", "final_accuracy"]
    found = (tuple(row.values()) for row in report.summary.select(columns).to_pylist())
    return {row for row in found if row[3] in ("finished", "diverged")}


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 60))]
)
def test_each_sweeps_rows_are_in_any_join_or_a_note_says_what_changed(tmp_path, seed):
    rng = random.Random(seed)
    data = dict(random_sweep(tmp_path / name, rng) for name in "abc"[: rng.randint(2, 3)])
    alone = {folder: contents.Contents(joining.join([folder])) for folder in data}
    for order in (list(data), list(data)[::-1]):
        joined = contents.Contents(joining.join(order))
        notes = "\n".join(joined.notes())
        assert "fault" not in notes
        assert ended_runs(joined) == set().union(*map(ended_runs, alone.values()))
        assert len({run.run_id for run in joined.runs}) == len(joined.runs)
        for folder, own in alone.items():
            gone = [row for row in full_rows(own) if row not in full_rows(joined)]
            said = re.findall(rf"In (\d+) of the rows of {folder.path.name},", notes)
            # A row with no numbers can look like another sweep's.
            blank = [row for row in full_rows(own) if row[-1] is None and row not in gone]
            assert len(gone) <= sum(map(int, said)) <= len(gone) + len(blank), notes
        checksums = {run.run_id: run.state.data_checksum for run in joined.runs}
        for setting in joined.catalogue.all_runs.settings:
            assert len({checksums[run.run_id] for run in setting.outcomes} - {None}) <= 1


def test_a_shorter_sweep_hides_no_divergence(tmp_path):
    short = stored(tmp_path / "short", grid(seed=[0, 1], rounds=[4]))
    runs = [{"seed": 0, "rounds": 8}, {"seed": 1, "rounds": 8, "status": "diverged", "at": 5}]
    results = airsweep.load(short.path, stored(tmp_path / "long", runs).path)
    assert rows(results, "rounds", "seeds", "diverged") == [[4, 2, 0], [8, 1, 1]]
    last = results.metrics.groupby("run_id")["round"].max().to_dict()
    assert last == {"1.0-0@short": 4, "1.0-1@short": 4, "1.0-0": 8, "1.0-1": 5}
    assert results.notes == []


def test_a_longer_sweep_takes_no_candidate_from_tune(tmp_path):
    tuning = grid(global_lr=[0.5, 1.0, 2.0], seed=[0], rounds=[4])
    short = stored(tmp_path / "short", tuning, tuned=["global_lr"])
    long = stored(tmp_path / "long", [{"seed": 0, "rounds": 8}])
    tuned = airsweep.load(short.path, long.path).tables["tuned"]
    assert tuned[["rounds", "candidates"]].values.tolist() == [[4, 3], [8, 1]]


def test_two_files_of_one_name_are_two_variants_even_with_other_seeds(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "export", lambda chart, _: {"png": chart.to_csv()})
    indoor = stored(tmp_path / "indoor", grid(seed=[0, 1]))
    outdoor = stored(tmp_path / "outdoor", grid(seed=[1, 2, 3]), data=1)
    results = airsweep.load(indoor.path, outdoor.path)
    assert rows(results, "variant", "seeds") == [[1, 2], [2, 3]]
    write_joint_report([indoor, outdoor], joint := SweepFolder(tmp_path / "both"), "")
    assert Manifest.read(joint).notes == [
        "The sweeps differ in the examples of data.npz, so their runs are kept apart: "
        "indoor is variant 1, outdoor is variant 2."
    ]


@pytest.mark.parametrize(
    ("file", "words"), [("sent.npy", "the content of sent.npy"), ("mine.py", "your code")]
)
def test_so_are_two_recordings_and_two_files_of_code(tmp_path, file, words):
    folders = []
    for number, seeds in enumerate(([0, 1], [1, 2, 3])):
        place, factor = tmp_path / str(number), 1 + number * (file == "mine.py")
        base = 'updates = "sent.npy"\nscheme = "genie"\nclients = 2\nrounds = 2'
        sweep = f'[base]\n{base}\naggregation = "mine.py:merge"\n[grid]\nseed = {seeds}'
        code = f"def merge(updates, weights):\n    return {factor} * weights @ updates"
        write_files(place, {"s.toml": sweep, "mine.py": code})
        np.save(place / "sent.npy", np.full((2, 2, 8), 1.0 + number * (file == "sent.npy")))
        folders.append(store_directly(place / "s.toml", place).path)
    results = airsweep.load(*folders)
    assert rows(results, "variant", "seeds") == [[1, 2], [2, 3]]
    (note,) = results.notes
    assert words in note and "s#1 is variant 1, s#2 is variant 2" in note


def test_a_copy_with_other_results_is_named_and_a_divergence_wins(tmp_path):
    first = stored(tmp_path / "a", [{"seed": 0}])
    second = stored(tmp_path / "b", [{"seed": 0, "status": "diverged", "at": 5}])
    results = airsweep.load(first.path, second.path)
    assert rows(results, "seeds", "diverged") == [[0, 1]]
    assert "In 1 of the rows of a, another sweep's copy of a run, with other" in results.notes[0]


def test_runs_that_the_sweep_has_dropped_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "export", lambda chart, _: {"png": b""})
    stored(tmp_path / "a", grid(seed=[0, 1, 2]))
    folder = stored(tmp_path / "a", grid(seed=[1]))
    (folder.path / "runs/.DS_Store").touch()
    write_report(folder)
    assert Manifest.read(folder).notes == [
        "The sweep a no longer asks for 2 of its stored runs, which the report leaves out: "
        "1.0-0; 1.0-2."
    ]


def test_a_loss_that_nobody_foresaw_is_loud(tmp_path, monkeypatch):
    folders = [stored(tmp_path / str(n), grid(seed=[0], rounds=[n])).path for n in (8, 4)]
    one_of_each = joining._one_of_each
    monkeypatch.setattr(joining, "_one_of_each", lambda groups: list(one_of_each(groups))[:1])
    assert "No row has 1 of the stored runs of 4: 1.0-0." in airsweep.load(*folders).notes[0]
