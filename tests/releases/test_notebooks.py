"""A sweep over a class from a notebook's cell keeps its ids and its bits."""

import shutil

import pytest

from tests.releases.releases import ALL_ROUNDS, STORED_ROUNDS
from tests.releases.stored import assert_none, attempts, run_differences, run_ids

pytestmark = pytest.mark.releases
RELEASE_NEEDS = "notebook"


def test_its_notebook_extends_its_sweep_and_prints_the_same(release, old, new, study):
    old.notebook(release.notebook, "stored", STORED_ROUNDS, cwd=study)
    before = old.notebook(release.notebook, "straight", ALL_ROUNDS, cwd=study)
    shutil.copytree(study / "stored", study / "extended")
    now = new.notebook(release.notebook, "extended", ALL_ROUNDS, cwd=study)

    straight, extended = (study / root / "cells" for root in ("straight", "extended"))
    assert run_ids(extended) == run_ids(straight)
    assert_none(run_differences(straight, extended, run_ids(straight)))
    for run_id in run_ids(extended):
        assert [each["from_round"] for each in attempts(extended, run_id)] == [0, STORED_ROUNDS]
    assert before[-1] == "done"
    assert now == before
