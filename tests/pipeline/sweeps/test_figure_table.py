import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.sweeps.figure_table import read_figures


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"line": "scheme"}, "did you mean 'lines'?"),
        ({"x": "snr"}, "did you mean 'snr_db'?"),
        ({"y": "acuracy"}, "did you mean 'accuracy'?"),
        ({"y": "variability"}, "against round it must be one of"),
        ({"panels": ["scheme", 3]}, "panels = 3: must be a parameter"),
        ({"x": "snr_db", "lines": "snr_db"}, "only one of x, lines and panels"),
        ({"name": "../up"}, "letters, digits"),
        ({"name": "accuracy-page2"}, "further pages"),
        ({"x": "snr_db", "y": "rounds_to_target"}, "needs a target"),
        ({"x": "snr_db", "y": "rounds_to_target", "target": 80}, "at most 1"),
        ({"target": 0.8}, "goes only with"),
        ({"filter": "blue"}, "must be a table"),
        ({"filter": {"scheme": ["blue", "blu"]}}, "did you mean 'blue'?"),
        ({"filter": {"seed": []}}, "at least one value"),
        ({"filter": {"seed": {}}}, "at least one value"),
    ],
)
def test_a_mistake_is_named(table, words):
    _, (mistake,) = read_figures([{}, table])
    assert mistake.startswith("[[figures]] number 2: ")
    assert words in mistake


def test_all_mistakes_come_at_once():
    tables = [{"name": "a"}, {"name": "A", "x": "time", "filter": {"snr_db": "high"}}]
    assert len(read_figures(tables)[1]) == 3


def test_filters_take_the_form_that_plans_have():
    written = {"scheme": ["Sum_Same", "lab/my file.py:Mine"], "scheme_options": {"gain": 2}}
    (request,), mistakes = read_figures([{"filter": written | {"pilot_length": 20.0}}])
    assert not mistakes
    assert request.filter == {
        "scheme": ["sum-same", "my file.py:Mine"],
        "scheme_options.gain": [2],
        "pilot_length": [20],
    }


_WORDS = st.sampled_from(["scheme", "fading_db", "scheme_options.x", "round", "loss", "", "\0"])
_TOML = st.recursive(
    _WORDS | st.floats() | st.booleans() | st.integers() | st.just(datetime.date(2020, 1, 1)),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_WORDS, inner, max_size=2),
    max_leaves=4,
)
_KEYS = st.sampled_from(["name", "x", "y", "lines", "panels", "filter", "target"])


@given(st.dictionaries(_KEYS, _TOML))
@settings(derandomize=True, deadline=None, database=None)
def test_any_table_is_either_a_request_or_a_mistake(table):
    requests, mistakes = read_figures([table])
    assert bool(requests) != bool(mistakes)


def test_labels_and_tune_are_read_as_typed_and_stored_with_the_sweep(load):
    sweep = load("""
        [grid]
        global_lr = [1, 2]
        [labels]
        metrics.hits = '$h$'
        "SNR-dB = 20 dB" = "weak"
        [tune]
        over = "Global-LR"
    """)
    assert (sweep.labels, sweep.tuned) == (
        {"metrics.hits": "$h$", "snr_db=20": "weak"},
        ["global_lr"],
    )
    assert "no validation split" in sweep.notes[0]
    again = load(sweep.text, "validation_fraction=0.1")
    assert (again.labels, again.tuned, again.notes) == (sweep.labels, sweep.tuned, [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[labels]\nblue = 3", "must be text"),
        ("[labels]\nblue = '$x^$'", "Matplotlib cannot draw"),
        ("[tune]", "needs the parameters"),
        ("[tune]\nover = 'lr'", "did you mean 'local_lr' or 'global_lr'"),
        ("[tune]\nover = 'seed'", "seed cannot be tuned"),
    ],
)
def test_a_mistake_in_them_is_named(mistakes, text, words):
    assert words in mistakes(text)[0]
