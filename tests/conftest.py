"""Keeps the developer's own settings, and the network, out of every test."""

import gc
import os
import signal
import sys
import types

import pytest

pytest.register_assert_rewrite("tests.helpers", "tests.recipes")

for name in list(os.environ):
    if name.startswith(("RAY_", "MLFLOW_")) or name == "AIRSWEEP_DATA_DIR":
        del os.environ[name]
os.environ |= {"RAY_USAGE_STATS_ENABLED": "0", "MLFLOW_DISABLE_TELEMETRY": "true"}
# A shell starts background jobs with Ctrl-C ignored, which the processes under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Idle BLAS and OpenMP threads would spin, and take the cores from the other tests.
os.environ |= {"OPENBLAS_THREAD_TIMEOUT": "4", "OMP_WAIT_POLICY": "PASSIVE"}
# The libraries' imports make a million objects and no garbage, yet each collection visits them.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _no_command_outlives_its_module():
    from tests.helpers import stop_leftovers

    yield
    stop_leftovers()


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """A working folder for a user's files, whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = dict(sys.modules)
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if before.get(name) is module:
            continue
        spec = vars(module).get("__spec__") if isinstance(module, types.ModuleType) else None
        if str(tmp_path) in repr(spec):
            del sys.modules[name]
