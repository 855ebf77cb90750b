"""Grids and run ids, against plain reimplementations of what the docs say."""

import hashlib
import itertools
import random

import pytest
import tomli_w

from pipeline.sweeps import load_sweep

# The first value of each is the default.
CHOICES = {
    "scheme": ["blue", "genie", "sum-same", "sum-diff"],
    "seed": [0, 1, 2],
    "snr_db": [30, 20, -2.5],
    "pilot_length": [20, 200, 40],
    "antennas": [100, 64],
    "clients": [20, 10],
    "local_lr": [0.01, 0.1],
}
RADIO = ("snr_db", "pilot_length", "antennas")
RISKY = CHOICES | {"pilot_length": [20, 1, 10, 800], "antennas": [100, 8, 16]}


def random_document(rng, choices):
    document = {"base": {}, "grid": {}, "cases": [{} for _ in range(rng.randint(1, 3))]}
    for key in rng.sample(list(choices), len(choices)):
        place = rng.choice(["base", "grid", "grid", "cases", None])
        if place == "base":
            document["base"][key] = rng.choice(choices[key])
        elif place == "grid":
            document["grid"][key] = rng.choices(choices[key], k=rng.randint(1, 3))
        elif place == "cases":
            for case in document["cases"]:
                if rng.random() < 0.8:
                    case[key] = rng.choice(choices[key])
    return document


def combinations(document):
    defaults = {key: values[0] for key, values in CHOICES.items()}
    grid = document["grid"]
    return [
        defaults | document["base"] | case | dict(zip(grid, values, strict=True))
        for case in document["cases"]
        for values in itertools.product(*grid.values())
    ]


def distinct(points):
    rows = (
        tuple(None if p["scheme"] == "genie" and key in RADIO else p[key] for key in CHOICES)
        for p in points
    )
    return list(dict.fromkeys(rows))


def rows(sweep):
    return [tuple(run.parameters()[key] for key in CHOICES) for run in sweep.runs]


def is_possible(point):
    if (
        point["scheme"] == "blue"
        and min(point["pilot_length"], point["antennas"]) < point["clients"]
    ):
        return False
    return point["scheme"] == "genie" or point["pilot_length"] < 750


@pytest.mark.parametrize("seed", range(40))
def test_a_grid_expands_as_nested_loops_would(load, seed):
    rng = random.Random(seed)
    document = random_document(rng, CHOICES)
    points = combinations(document)
    for victim in rng.choices(points, k=2):
        rule = {
            key: [victim[key], rng.choice(CHOICES[key])] for key in rng.sample(list(CHOICES), 3)
        }
        if kept := [p for p in points if any(p[key] not in rule[key] for key in rule)]:
            document.setdefault("exclude", []).append(rule)
            points = kept

    sweep = load(tomli_w.dumps(document))
    assert rows(sweep) == distinct(points)
    assert len({run.run_id for run in sweep.runs}) == len(sweep.runs)
    assert load(sweep.text).runs == sweep.runs


@pytest.mark.parametrize("seed", range(20))
def test_an_id_depends_on_the_run_and_not_on_how_it_was_asked_for(load, seed):
    rng = random.Random(seed)
    document = random_document(rng, CHOICES)
    sweep = load(tomli_w.dumps(document))
    # The same runs, spelled out one by one, in another order and for another number of rounds.
    cases = [
        {key: v.upper() if key == "scheme" else float(v) for key, v in reversed(point.items())}
        for point in combinations(document)
    ]
    rng.shuffle(cases)
    other = load(tomli_w.dumps({"name": "other", "base": {"rounds": 7}, "cases": cases}))
    ids = [dict(zip(rows(s), (run.run_id for run in s.runs), strict=True)) for s in (sweep, other)]
    assert ids[0] == ids[1]


@pytest.mark.parametrize("seed", range(40))
def test_proposed_exclusions_drop_exactly_the_impossible_runs(load, mistakes, seed):
    rng = random.Random(seed)
    possible = points = []
    while len(possible) in (0, len(points)):
        document = random_document(rng, RISKY)
        points = combinations(document)
        possible = list(filter(is_possible, points))

    text = tomli_w.dumps(document)
    tables = mistakes(text)[-1].split("\n\n", 1)[1]
    assert rows(load(f"{text}\n{tables}")) == distinct(possible)


@pytest.mark.parametrize(
    ("settings", "identity"),
    [
        ([], '{"measurements":320,"sparsity":32}'),
        (["scheme=genie", "snr_db=3", "rounds=5"], '{"scheme":"genie"}'),
        (
            ["scheme=sum-diff", "seed=4", "snr_db=20", "pilot_length=200"],
            '{"measurements":320,"pilot_length":200,"scheme":"sum-diff","seed":4,'
            '"snr_db":20.0,"sparsity":32}',
        ),
        (
            ["fading_db=[-10,-0.0]", "fading_min_db=-3", "sparsity=8", "dataset=mnist-mini"],
            '{"dataset":"mnist-mini","fading_db":[-10.0,0.0],"measurements":80,"sparsity":8}',
        ),
    ],
)
def test_an_id_is_the_hash_of_the_documented_json(load, settings, identity):
    (run,) = load("[base]", *settings).runs
    assert run.run_id == hashlib.sha256(identity.encode()).hexdigest()[:16]


def test_the_genie_runs_once_for_all_cases():
    sweep = load_sweep("paper")
    assert len(sweep.runs) == 35
    assert sweep.case_keys == ["snr_db", "pilot_length"]


def test_a_case_may_list_values_for_one_key(load):
    sweep = load(
        "cases = [{scheme = 'blue'}, {scheme = ['sum-same', 'sum-diff'], pilot_length = 1}]"
    )
    found = [(run.config.scheme, run.config.pilot_length) for run in sweep.runs]
    assert found == [("blue", 20), ("sum-same", 1), ("sum-diff", 1)]


def test_runs_that_differ_only_in_rounds_are_the_longest(load):
    sweep = load("[grid]\nrounds = [10, 30, 20]\nseed = [0, 1]")
    assert [(run.config.seed, run.config.rounds) for run in sweep.runs] == [(0, 30), (1, 30)]
    assert len(sweep.notes) == 1
    assert "the longest is kept" in sweep.notes[0]


def test_a_parameter_that_no_run_uses_gets_a_note(load):
    text = "[base]\ndirichlet_alpha = 2\n[grid]\nsnr_db = [1, 2]"
    noted = [note.split()[0] for note in load(text, "scheme=genie").notes]
    assert noted == ["dirichlet_alpha", "snr_db"]
    assert load(text, "scheme=genie,blue", "partition=iid,dirichlet", "batch_size=1").notes == []
