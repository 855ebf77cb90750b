import pickle

import pytest

from sim import Config, InputError
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare


def run_id(**values):
    return prepare(Config(**values)).run_id


def test_the_papers_sparsity_and_measurements_follow_from_the_model():
    config = prepare(Config()).config
    assert (config.sparsity, config.measurements) == (32, 320)
    assert prepare(Config(sparsity=5)).config.measurements == 50


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"snr_db": 30, "sparsity": 32, "measurements": 320.0, "scheme": "BLUE", "rounds": 7}),
        ({"snr_db": 0}, {"snr_db": -0.0}),
        (
            {"scheme": "genie"},
            {"scheme": "genie", "snr_db": 3, "pilot_length": 1, "sparsity": 10**6},
        ),
        ({"scheme": "sum-same"}, {"scheme": "sum-same", "combiner": "lmmse"}),
        ({"recovery": "omp"}, {"recovery": "omp", "iht_iterations": 5}),
        ({}, {"dirichlet_alpha": 9, "attackers": 7, "power_cap_db": 3, "trim_fraction": 0.3}),
        ({"scheme": "fsk-mv"}, {"scheme": "fsk-mv", "scheme_options": {"vote_step": 0.001}}),
    ],
)
def test_what_cannot_change_results_does_not_change_the_id(one, other):
    assert run_id(**one) == run_id(**other)


def test_what_can_change_results_changes_the_id():
    variants = [{"scheme": name} for name in SCHEMES] + [
        {"seed": 1},
        {"eval_every": 5},
        {"fading_db": [0, -3]},
        {"scheme": "blue-adaptive", "sparsity": 16},  # through the default of measurements
        {"scheme": "fsk-mv", "scheme_options": {"vote_step": 0.002}},
    ]
    assert len({run_id(**values) for values in variants}) == len(variants)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"pilot_length": 19}, "pilot_length = 19.*at least 20"),
        ({"antennas": 19}, "antennas = 19.*20 clients"),
        ({"scheme": "blue-adaptive", "antennas": 20}, "more antennas"),
        ({"pilot_length": 750}, "below coherence_length"),
        ({"sparsity": 6406}, "d/2 = 6405"),
        ({"scheme": "genie", "clients": 60_001, "partition": "iid"}, "shares .* are empty"),
        ({"validation_fraction": 1e-6}, "holds out none of the 60,000"),
        (
            {"scheme": "fsk-mv", "scheme_options": {"threshold": 1}, "local_epochs": 1},
            "in place of",
        ),
        ({"fading_db": [0, 1, 2]}, "3 values"),
        ({"fading_min_db": 1}, "at most fading_max_db"),
        ({"attack": "flip", "attackers": 21}, "at most clients"),
        ({"scheme": "sum-same", "aggregation": "clip"}, "sees only their sum"),
        ({"measurements": 30_000}, 'matrices = "fourier"'),
        ({"antennas": 10**8}, "GiB of memory"),
        ({"scheme": "fsk-mv", "scheme_options": {"vote_step": -1}}, "vote_step = -1.*greater"),
        ({"scheme": "fsk-mv", "scheme_options": {"votestep": 1}}, "did you mean 'vote_step'"),
        ({"scheme": "bleu"}, "did you mean 'blue'"),
        ({"seed": True}, "not true or false"),
    ],
)
def test_impossible_runs_are_explained(values, words):
    with pytest.raises(InputError, match=words):
        prepare(Config(**values))


def test_all_mistakes_come_at_once():
    with pytest.raises(InputError) as values:
        Config(snr=3, rounds=0, local_lr=float("nan"))
    with pytest.raises(InputError) as conflicts:
        prepare(Config(pilot_length=2, antennas=2, validation_fraction=1e-9))
    assert len(values.value.problems) == len(conflicts.value.problems) == 3


def test_fewer_pilots_do_for_sum_and_for_fewer_participants():
    assert prepare(Config(scheme="sum-diff", pilot_length=1, antennas=1)).config.antennas == 1
    setup = prepare(Config(clients=100, participation=0.2))
    assert pickle.loads(pickle.dumps(setup)) == setup


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("blue-adaptive", {"margin": 1.75}),
        ("channel-inversion", {"cutoff": 0.1}),
        ("fsk-mv", {"vote_step": 0.001, "threshold": 0}),
        ("digital", {"bits": 3}),
    ],
)
def test_the_schemes_options_have_the_manuals_defaults(scheme, options):
    assert prepare(Config(scheme=scheme)).parts["scheme"].options == options


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        ({"pilot_length": 19}, {"pilot_length", "clients", "participation", "pilots"}),
        ({"antennas": 19}, {"antennas", "clients", "participation", "combiner"}),
        ({"scheme": "blue-adaptive", "antennas": 20}, {"antennas", "clients", "participation"}),
        ({"scheme": "sum-same", "aggregation": "clip"}, {"aggregation"}),
    ],
)
def test_a_scheme_blames_the_parameters_that_could_mend_the_run(values, keys):
    with pytest.raises(InputError) as raised:
        prepare(Config(**values))
    assert [set(conflict.keys) for conflict in raised.value.conflicts] == [{"scheme", *keys}]
