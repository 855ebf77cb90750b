"""Which commands need more than Windows has."""

import signal
import sys

from pipeline.errors import PipelineError


def require_unix(command: str) -> None:
    """Stopping, saving and leaving no process behind all rest on Unix's signals."""
    if sys.platform == "win32" or not hasattr(signal, "SIGUSR1"):
        raise PipelineError(f"`airsweep {command}` needs Linux or macOS: on Windows, use it in WSL")
