"""Importing MLflow quickly and quietly. Call `load_mlflow` before any module that imports it."""

import gc
import importlib
import logging
import os
import sys

from pipeline.tracking import mlflow_private

_SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
    # A request that timed out may have been carried out, so repeating it could duplicate a run.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    # An old connection would go on using a database file that was deleted or replaced.
    "MLFLOW_SQLALCHEMYSTORE_POOL_RECYCLE": "1",
}
_TIMEOUT_SECONDS = 15
# MLflow loads these if they are installed and works without them, as mlflow-skinny does.
_OPTIONAL = ("pandas", "scipy", "sklearn", "polars")


def load_mlflow() -> None:
    os.environ.update(_SETTINGS)
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", str(_TIMEOUT_SECONDS))
    if "mlflow" not in sys.modules:
        _import_lean()
    logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # failures.py says it in a sentence


def _import_lean() -> None:
    hidden = [name for name in _OPTIONAL if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()  # imports make many objects and no garbage
    try:
        importlib.import_module("mlflow")
        mlflow_private.import_sqlite_store()
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]
