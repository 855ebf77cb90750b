"""However a sweep is saved or typed, it gives the same runs."""

import codecs
import os

import pytest

from pipeline.sweeps import load_sweep
from pipeline.sweeps.source import ready_made_sweeps
from sim.errors import InputError

CLEAN = """\
# Étude – 30 €
name = "étude 1"
[base]
rounds = 20
[grid]
scheme = ["blue", "sum-same"]
seed = [0, 1, 2]
[[cases]]
snr_db = -5
"""
EXPECTED = [(scheme, seed, -5, 20) for scheme in ("blue", "sum-same") for seed in (0, 1, 2)]


def values(sweep, *keys):
    return [tuple(getattr(run.config, key) for key in keys) for run in sweep.runs]


SAVED = {
    "mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "a comment in Windows-1252": "# Größe\n".encode("cp1252") + CLEAN.encode(),
    "a stray byte beside UTF-8": CLEAN.encode().replace(b' 1"', b' 1" # \xe9\x81'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crlf converted twice": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "typography": CLEAN.replace('"blue"', "“blue”").replace(" -5", "\xa0−5"),
    "names": CLEAN.replace("blue", "BLUE").replace("sum-same", " Sum_Same"),
    "keys": CLEAN.replace("snr_db", "SNR-dB").replace("[grid]", "[Grid]"),
    "numbers": CLEAN.replace("20", "20.0").replace("-5", '"-5.0"'),
    "repeats": CLEAN.replace("[0, 1, 2]", "[0, 1, 1.0, 2, 0]").replace('"blue"', '"blue", "Blue"'),
    "a range": CLEAN.replace("[0, 1, 2]", '"0..2"'),
    "ranges in a list": CLEAN.replace("[0, 1, 2]", '[0, "0..1", "1 .. 2"]'),
    "one value for a list": CLEAN.replace("[base]\nrounds = 20\n[grid]", "[grid]\nrounds = 20"),
    "a list for one value": CLEAN.replace("20", "[20]"),
    "single brackets": CLEAN.replace("[[cases]]", "[cases]"),
    "defaults spelled out": CLEAN + 'antennas = 100\nsparsity = 32\nglobal_lr = "1/3"\n',
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_gives_the_clean_plan(load, content):
    sweep = load(content)
    assert (sweep.name, sweep.notes) == ("étude 1", [])
    assert values(sweep, "scheme", "seed", "snr_db", "rounds") == EXPECTED
    assert [run.run_id for run in sweep.runs] == [run.run_id for run in load(CLEAN).runs]


def test_a_value_in_a_legacy_encoding_is_not_guessed_in_silence(load):
    sweep = load(CLEAN.encode("cp1252"))
    assert sweep.name == "étude 1"
    assert sweep.notes[0].endswith('line 2 was read as Windows-1252: name = "étude 1"')


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0..30:10", [0, 10, 20, 30]),
        ("-2..1", [-2, -1, 0, 1]),
        ("10..0:5", [10, 5, 0]),
        ("10..0:-5", [10, 5, 0]),
        ("0.1..0.5:0.1", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("1e-3..3e-3:1e-3", [0.001, 0.002, 0.003]),
        ("7..7", [7]),
    ],
)
def test_ranges_are_inclusive_and_exact(load, text, expected):
    for sweep in load(f'[grid]\nsnr_db = "{text}"'), load("[base]", f"snr_db={text}"):
        assert [run.config.snr_db for run in sweep.runs] == expected


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("snr_db=10,20, 30", [10, 20, 30]),
        ("snr_db = [10, 20]", [10, 20]),
        ("snr_db=.5,−3,", [0.5, -3]),
        ("seed=0..2,007", [0, 1, 2, 7]),
        ("seed=[0..1,5]", [0, 1, 5]),
        ("scheme=BLUE,sum_same", ["blue", "sum-same"]),
        ("scheme=[blue, 'genie']", ["blue", "genie"]),
        ("global_lr=1/4,1", [0.25, 1]),
        ("sparsity=default,8", [32, 8]),
        ("fading_db=[-10,0]", [(-10, 0)]),
        ("fading_db=-10", [(-10,)]),
        ("fading_db=[-10,0],[-20,0]", [(-10, 0), (-20, 0)]),
        ("fading_db=[[-10,0],[-20]]", [(-10, 0), (-20,)]),
        ("fading_db=default,[-10,0]", [None, (-10, 0)]),
    ],
)
def test_set_makes_an_axis(load, setting, expected):
    key = setting.partition("=")[0].strip()
    sweep = load("[base]", setting)
    assert [getattr(run.config, key) for run in sweep.runs] == expected
    assert load(sweep.text).runs == sweep.runs


def test_set_replaces_what_the_file_says_wherever_it_says_it(load):
    text = """
        [base]
        antennas = "not even valid"
        [grid]
        seed = [0, 1, 2]
        scheme = ["blue", "sum-same"]
        [[cases]]
        snr_db = 30
        pilot_length = 20
        [[cases]]
        snr_db = 20
        pilot_length = 200
        [[exclude]]
        seed = 2
    """
    sweep = load(text, "snr_db=5", "antennas=64", "seed=8,9", "name=2024, again")
    assert values(sweep, "snr_db", "antennas", "pilot_length", "seed", "scheme") == [
        (5, 64, pilots, seed, scheme)
        for pilots in (20, 200)
        for seed in (8, 9)
        for scheme in ("blue", "sum-same")
    ]
    assert (sweep.name, sweep.case_keys) == ("2024, again", ["pilot_length"])
    assert load(sweep.text) == sweep


@pytest.mark.parametrize("name", ["Zoë's $HOME; 100%", "👩\u200d🎨 [x]", 'say "hi"'])
def test_a_name_stays_text(load, name):
    assert load(load("[base]", f"name={name}").text).name == name


def test_figures_and_slurm_survive_in_the_resolved_text(load):
    sweep = load("""
        [[figures]]
        filter = { snr_db = 30 }
        [[figures]]
        x = "snr_db"
        lines = ["scheme"]
        [slurm]
        time = "2:00:00"
    """)
    assert sweep.figures == [{"filter": {"snr_db": 30}}, {"x": "snr_db", "lines": ["scheme"]}]
    assert sweep.slurm == {"time": "2:00:00"}
    assert load(sweep.text) == sweep


@pytest.mark.parametrize("name", ready_made_sweeps())
def test_ready_made_sweeps_load_by_name_from_anywhere(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).mkdir()  # such as its results, with --out .
    sweep = load_sweep(name)
    assert (sweep.name, sweep.notes) == (name, [])


def test_a_file_is_found_without_its_suffix_but_hides_no_ready_made_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("paper.toml", "mine.toml"):
        (tmp_path / name).write_text("[base]")
    assert len(load_sweep("paper.toml").runs) == len(load_sweep("mine").runs) == 1
    assert len(load_sweep("paper").runs) == 35
    assert "write paper.toml for the file here" in load_sweep("paper").notes[0]
    with pytest.raises(InputError, match=r"did you mean 'mine\.toml'"):
        load_sweep("mien.toml")
    with pytest.raises(InputError, match="neither a file nor"):
        load_sweep("x" * 5000)


def test_a_sweep_can_come_from_a_pipe():
    read, write = os.pipe()
    with os.fdopen(write, "w") as pipe:
        pipe.write(CLEAN)
    with os.fdopen(read):
        assert len(load_sweep(f"/dev/fd/{read}").runs) == 6
