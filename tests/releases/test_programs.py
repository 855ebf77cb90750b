"""A program that was written against a release prints the same today."""

import pytest

pytestmark = pytest.mark.releases


def test_its_program_prints_the_same(release, old, new, study):
    before, now = (tree.notebook(release.program, cwd=study) for tree in (old, new))
    assert before[-1] == "done"
    assert now == before
