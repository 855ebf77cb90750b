"""The recipes work as they are written. The one for a cluster is among the tests on Slurm."""

import pytest

from tests.recipes import ON_SLURM, RECIPES, follow, missing

pytestmark = pytest.mark.notebook


@pytest.mark.parametrize("title", [each for each in RECIPES if each != ON_SLURM])
def test_the_recipe_prints_what_the_page_shows(title, tmp_path):
    follow(title, tmp_path)


def test_other_words_another_order_and_a_far_number_are_noticed():
    printed = ["6 to run", "blue   61.0 ± 4.1"]
    assert missing(["6 to run", "blue 60.2 ± 3.0"], printed) == []
    for shown in (["6 to do"], ["3 to run"], ["blue 30.0 ± 4.1"], printed[::-1]):
        assert missing(shown, printed) == shown[-1:]
