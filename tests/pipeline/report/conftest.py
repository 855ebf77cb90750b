import pytest

from tests.pipeline.report.folders import Analysis, make_sweep


@pytest.fixture
def analyse(tmp_path):
    """Takes the arguments of `make_sweep` after the path."""
    return lambda *args, **kwargs: Analysis(make_sweep(tmp_path / "sweep", *args, **kwargs))
