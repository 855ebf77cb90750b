"""`plan` points to message passing where a pursuit would be slow."""

import pytest

LARGE = """
    [base]
    updates = "gaussian"
    update_size = 200_000
    matrices = "fourier"
"""


@pytest.mark.parametrize("setting", ["recovery=mp-iht,omp", "scheme=blue-adaptive", "seed=0..3"])
def test_a_pursuit_on_a_large_model_gets_one_note(load, setting):
    (note,) = load(LARGE, setting).notes
    assert "200,000 weights" in note
    assert 'recovery = "amp" with matrices = "fourier"' in note


@pytest.mark.parametrize(
    "setting",
    ["update_size=12810", "sparsity=20", "recovery=amp", "recovery=mp-iht,amp", "scheme=digital"],
)
def test_nothing_is_said_where_it_would_not_help(load, setting):
    assert not any("amp" in note for note in load(LARGE, setting).notes)
