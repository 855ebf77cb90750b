import pytest

from pipeline.tracking.library import load_mlflow

load_mlflow()


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def sync(warnings):
    """Catches up as a new process would, with nothing in memory."""
    from pipeline.tracking.mirror import Mirror

    def catch_up(folder, uri=None):
        root = folder.path.parent
        return Mirror(root, uri, warnings.append, lock_wait=0).catch_up(folder)

    return catch_up
