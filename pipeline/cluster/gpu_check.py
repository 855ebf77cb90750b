"""Whether runs can train on the GPU that this process was given."""

import socket
import subprocess
import sys

from pipeline.host.processes import python_command
from sim.errors import InputError


def gpu_problem(shared: bool) -> str | None:
    """A GPU that is `shared` must also take a second process, while this one holds it."""
    from sim.learning.devices import usable_device

    try:
        usable_device("cuda")
    except InputError as error:
        return f"on {socket.gethostname()}, {error}"
    if shared and subprocess.run(python_command(__name__), capture_output=True).returncode:
        return (
            f"on {socket.gethostname()}, the GPU takes one process but not a second, so runs "
            "cannot share it. Use --gpus-per-run 1, or ask for the GPU's shared compute mode: at "
            "some sites, that is --option gpu_cmode=shared"
        )
    return None


if __name__ == "__main__":
    sys.exit(gpu_problem(shared=False))
