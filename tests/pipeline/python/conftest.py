import pytest

from tests.pipeline.python.notebooks import notebook_in


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    with notebook_in(tmp_path, monkeypatch) as made:
        yield made
