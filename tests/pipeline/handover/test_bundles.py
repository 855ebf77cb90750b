"""Results that hold their source, bundles of them, and the differences between two."""

import contextlib
import hashlib
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import airsweep
from pipeline.cli import main
from pipeline.running.session import open_session
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from tests import helpers
from tests.helpers import results_of, write_files
from tests.pipeline.python.notebooks import notebook_in

LINK = '[base]\nupdates = "gaussian"\nupdate_size = 200\nsparsity = 3\nrounds = 2\n'
MINE = f'{LINK}aggregation = "mine.py:mine"\n'
MERGE = "def mine(updates, weights):\n    return weights @ updates\n"


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """They are slow, and the test of the whole study has them."""
    if "whole_study" not in request.node.name:
        monkeypatch.setattr("pipeline.report.contents.Contents.charts", lambda _: ([], []))


def command(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def planned(files, sweep="s.toml", out="results"):
    """The results folder of a sweep that has been started, with no run in it."""
    write_files(Path(), files)
    loaded = load_sweep(str(sweep))
    folder = SweepFolder(Path(out, loaded.name).absolute())
    with open_session(loaded, folder) as session:
        session.write_plan("")
    return Path(folder.path)


def ids(sweep):
    return [run.run_id for run in load_sweep(str(sweep)).runs]


def unpacked(file, place):
    with zipfile.ZipFile(file) as bundle:
        bundle.extractall(place)
    return place


@pytest.mark.faults
def test_a_whole_study_gives_the_same_results_from_its_bundle_alone(tmp_path, monkeypatch):
    rng, home = np.random.default_rng(0), tmp_path / "author"
    rows = [f"{a:.3f},{b:.3f},{int(a > b)}\n" for a, b in rng.normal(size=(300, 2))]
    files = {"lab/__init__.py": "", "lab/maths/shrink.py": "def shrink(x):\n    return 0.7 * x\n"}
    files |= {
        "lab/server.py": "from .maths.shrink import shrink\ndef step(x):\n    return shrink(x)"
    }
    files |= {"data/train.csv": "".join(["a,b,label\n", *rows[:200]]), "lab/unused.py": "X = 1"}
    write_files(home, files | {"data/held/test.csv": "".join(["a,b,label\n", *rows[200:]])})
    with monkeypatch.context() as patch, notebook_in(home, patch) as notebook:
        patch.chdir(home)
        cell = """
            import airsweep, numpy as np
            from lab.maths.shrink import shrink
            GAINS = np.random.default_rng(1).uniform(0.5, 1, 5000)
            class Mine(airsweep.Blue):
                def merge(self, recovered, uplink):
                    return shrink(super().merge(recovered, uplink)) * GAINS[uplink.round]
        """
        base = {"scheme": notebook(cell)["Mine"], "server_optimiser": "lab.server:step"}
        base |= {"dataset": "data/train.csv", "dataset_options.test": "held/test.csv"}
        base |= {"model": "mlp", "partition": "iid", "clients": 3, "rounds": 4, "sparsity": 3}
        sweep = {"name": "study", "base": base, "grid": {"seed": [0, 1]}}
        expected = results_of(airsweep.run(sweep, workers=0, mlflow=False).folders[0])
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]
    helpers.airsweep("bundle", home / "results/study", tmp_path / "study.zip")
    shutil.move(home / "results/study", tmp_path / "moved")
    shutil.rmtree(home)

    there = unpacked(tmp_path / "study.zip", tmp_path / "co author")
    assert [file.name for file in there.glob("*.toml")] == ["sweep.toml"]
    assert (there / "figures/accuracy.pdf").exists() and not list(there.rglob("unused.py"))
    assert not [x for x in there.rglob("*") if x.is_file() and bytes(tmp_path) in x.read_bytes()]
    # The co-author's own package of that name must not take the copy's place.
    write_files(tmp_path / "other", {"lab/__init__.py": "raise SystemExit('another lab')"})
    env = {"PYTHONPATH": f"{tmp_path / 'other'}:{Path(airsweep.__file__).parents[1]}"}
    done = helpers.airsweep("run", "sweep.toml", "--no-mlflow", cwd=there, env=env)
    assert results_of(there / "results/study") == expected and "not rehearsed" not in done.stderr
    said = helpers.airsweep("diff", tmp_path / "study.zip", there / "results/study").stdout
    assert said.count(": the same") == 4 and "2 of those have the same results" in said

    flags = "--out", tmp_path, "--set", "name=moved", "--no-mlflow"
    again = helpers.airsweep("run", tmp_path / "moved/sweep.toml", *flags)
    assert "0 to run, 2 done already" in again.stderr
    assert len(list((tmp_path / "moved/source").glob("*/"))) == 2  # the code and the data, once


def test_the_stored_sweep_has_the_code_that_made_it_however_that_was_saved(own_folder):
    code = "# coding: latin-1\r\n# é\r\nif __name__ == '__main__':\r\n    import plots\r\n"
    write_files(own_folder, {"code/plots.py": "X = 1", "code/aid/__init__.py": "Y = 1"})
    (own_folder / "code/mine.py").write_bytes(f"{code}import aid\n{MERGE}".encode("latin-1"))
    text = f'{LINK}[grid]\naggregation = ["mean", "code/mine.py:mine"]\nseed = [0, 1]\n'
    folder = planned({"s.toml": f'{text}[[exclude]]\naggregation = "code/mine.py:mine"\nseed = 1'})
    first = ids("s.toml")
    shutil.copytree(folder, own_folder / "elsewhere")
    planned({"code/aid/__init__.py": "Y = 2"})
    shutil.rmtree("code")
    assert ids("elsewhere/sweep.toml") == first != ids(folder / "sweep.toml")
    assert str(own_folder) not in (folder / "sweep.toml").read_text()
    assert sorted(x.read_text() for x in folder.glob("source/*/*/aid/*.py")) == ["Y = 1", "Y = 2"]


def test_a_large_file_and_one_that_the_code_opens_are_named_and_not_taken(own_folder, monkeypatch):
    monkeypatch.setattr("pipeline.running.snapshot.SMALL_BYTES", 1000)
    np.save("big.npy", np.random.default_rng(0).normal(size=(2, 20, 200)))
    code = (
        f"import pathlib\nGAIN = pathlib.Path(__file__).with_name('gain.txt').read_text()\n{MERGE}"
    )
    sweep = '[base]\nupdates = "big.npy"\nsparsity = 3\nrounds = 2\naggregation = "mine.py:mine"'
    folder = planned({"mine.py": code, "gain.txt": "0.5", "s.toml": sweep})
    assert ids(folder / "sweep.toml") == ids("s.toml")  # by its links
    said = command("bundle", folder, "s.zip")
    there = unpacked("s.zip", own_folder / "there")
    refused = command("plan", there / "sweep.toml", status=2)
    for name in ("big.npy", "gain.txt"):
        checksum = hashlib.sha256(Path(name).read_bytes()).hexdigest()
        assert all(checksum in text for text in (said, refused, (there / "README.txt").read_text()))
        assert not list(there.rglob(name))
        (line,) = (line for line in said.splitlines() if line.startswith(name))
        (place := there / line.rpartition(" ")[2][:-1]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(name, place)
    assert ids(there / "sweep.toml") == ids("s.toml")


def test_what_a_data_sets_code_reads_beside_itself_is_still_found_and_named(own_folder):
    code = """
        import pathlib, numpy as np, pandas as pd
        def load():
            here = pathlib.Path(__file__).parent
            labels = pd.read_parquet(here / "labels.parquet").label
            return np.array([np.loadtxt(here / f"rows/{i}.txt") for i in labels.index]), labels
    """
    write_files(own_folder, {f"rows/{i}.txt": f"{i % 7} {i % 2}" for i in range(300)})
    pd.DataFrame({"label": np.arange(300) % 2}).to_parquet("labels.parquet")
    sweep = '[base]\ndataset = "mine.py:load"\nmodel = "linear"\nscheme = "genie"\nclients = 2'
    folder = planned({"mine.py": code, "s.toml": sweep})
    assert ids(folder / "sweep.toml") == ids("s.toml")
    said = command("bundle", folder, "s.zip").splitlines()
    assert [x.split()[0] for x in said if "left out" in x] == ["labels.parquet", "rows"]


def test_a_file_that_an_option_names_goes_along_unless_it_sounds_secret(own_folder):
    code = MERGE.replace("weights)", "weights, *, table='', login='')")
    options = 'aggregation_options = {table = "in/t.txt", login = "token.txt"}'
    folder = planned({"mine.py": code, "in/t.txt": "1", "token.txt": "x", "s.toml": MINE + options})
    command("bundle", folder, "s.zip")
    there = unpacked("s.zip", own_folder / "there")
    assert (there / "in/t.txt").read_text() == "1"
    assert not [*there.rglob("token.txt"), *folder.rglob("token.txt")]

    Path("in/t.txt").write_text("2")
    assert "in/t.txt is not the file that made" in command("plan", folder / "sweep.toml")
    Path("in/t.txt").unlink()
    for _ in range(2):  # running it without the file must not lose track of the copy
        (note,) = load_sweep(str(folder / "sweep.toml")).notes
        assert Path(note.partition("Copy it there from ")[2]).read_text() == "1"
        planned({}, folder / "sweep.toml")


def test_a_file_from_the_working_folder_is_asked_for_and_checked_by_a_co_author(own_folder):
    code = f"GAIN = open('gain.txt').read()\nopen('password').read()\n{MERGE}"
    files = {"mine.py": code, "gain.txt": "1", "password": "weak", "my s.toml": MINE}
    said = command("bundle", planned(files, "my s.toml"), "s.zip")
    assert "It belongs at gain.txt" in said and "It belongs at password" in said
    assert said.count("checksum") == 1
    with contextlib.chdir(unpacked("s.zip", own_folder / "there")):
        assert "diff . 'results/my s'" in Path("README.txt").read_text()
        assert "the sweep needs a file at" in command("plan", "sweep.toml", status=2)
        Path("password").write_text("another")
        for content, is_noted in (("2", True), ("1", False)):
            Path("gain.txt").write_text(content)
            assert ("is not the file that made" in command("plan", "sweep.toml")) == is_noted


@pytest.mark.parametrize(
    "line",
    [
        'PASSWORD = "tiger lily"',
        'URL = "https://me:tiger-lily@example.org/x"',
        'TRACKING_TOKEN = "tiger-lily-42"',
        "# hf_" + "tigerlily" * 4,
        "# ghp_" + "tigerlily" * 4,
        "# tiger-from-the-environment",
    ],
)
def test_a_credential_is_refused_without_being_shown(own_folder, monkeypatch, line):
    monkeypatch.setenv("LAB_TOKEN", "tiger-from-the-environment")
    folder = planned({"mine.py": f"{MERGE}{line}\n", "s.toml": MINE})
    said = command("bundle", folder, "s.zip", status=2)
    assert "line 3 of mine.py" in said and "tiger" not in said and not Path("s.zip").exists()
    assert "Wrote" in command("bundle", folder, "s.zip", "--not-secret", "mine.py:3")


def test_ordinary_code_passes_and_the_slurm_table_stays_behind(own_folder):
    code = f'{MERGE}tokenizer = "bert-base-2024"\neos_token = "<|endoftext|>"\nkey = "weights"\n'
    slurm = '[slurm]\nsetup = ["export LAB_TOKEN=tiger-lily"]'
    said = command("bundle", planned({"mine.py": code, "s.toml": MINE + slurm}), "s.zip")
    assert "[slurm] table is left out" in said and "1 of the runs have not finished" in said
    with zipfile.ZipFile("s.zip") as bundle:
        assert not any(b"tiger" in bundle.read(name) for name in bundle.namelist())


def test_diff_names_what_differs_and_nothing_that_reads_a_bundle_runs_its_code(own_folder):
    code = f"import pathlib\npathlib.Path('ran').touch()\n{MERGE}"
    first = planned({"mine.py": code, "s.toml": MINE}, out="a")
    second = planned(
        {"mine.py": code.replace("@ updates", "@ updates / 2"), "s.toml": MINE + "seed = 4"}
    )
    Path("ran").unlink()
    command("bundle", first, "a.zip")
    for one in (first, "a.zip", unpacked("a.zip", own_folder / "there")):
        said = command("diff", one, second)
        assert "seed: only A has 0; only B has 4" in said and "Data: the same" in said
        assert "  -    return weights @ updates\n  +    return weights @ updates / 2\n" in said
    assert "unpack it and read its code" in command("run", "a.zip", status=2)
    assert "`airsweep diff` reads it" in command("report", "a.zip", status=2)
    assert not Path("ran").exists()


def test_what_cannot_be_bundled_or_read_is_refused_with_its_cause(own_folder):
    folder = planned({"mine.py": MERGE, "s.toml": MINE})
    assert "exists and is not a bundle" in command("bundle", folder, "s.toml", status=2)
    command("bundle", folder, "s.zip")
    Path("cut.zip").write_bytes(Path("s.zip").read_bytes()[:500])
    assert "is not a complete bundle" in command("diff", "cut.zip", "s.zip", status=2)
    next(folder.glob("source/*/*/mine.py")).write_text("edited = True")
    assert "was edited after it made the results" in command("bundle", folder, "s.zip", status=2)
    shutil.rmtree(folder / "source")  # as in an earlier release's folder
    assert "`airsweep run` on the sweep" in command("bundle", folder, "s.zip", status=2)
    assert "source was not stored with A" in command("diff", folder, "s.zip")
    with pytest.raises(airsweep.InputError, match="not airsweep's"):
        planned({"results/s/source/contents.json": "[1]"})
