"""Running a command or a program with one version of the source: a release's, or today's."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PATIENCE = 900  # seconds; only a hung test waits this long


@dataclass(frozen=True)
class Tree:
    source: Path
    module: str  # `python -m MODULE` is its command
    kernels: Path  # its own cache, so that no tree runs another's machine code

    def python(self, *arguments, cwd):
        """Run Python to a successful end, and return what it printed."""
        env = os.environ | {
            "PYTHONPATH": str(self.source),
            "TREE_UNDER_TEST": str(self.source),
            "NUMBA_CACHE_DIR": str(self.kernels),
            "AIRSWEEP_DATA_DIR": str(cwd / "no-data"),
        }
        command = [sys.executable, "-P", *map(str, arguments)]
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            start_new_session=True,
        ) as process:
            try:
                out, err = process.communicate(timeout=PATIENCE)
            except BaseException:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                raise
        if process.returncode:
            pytest.fail(
                f"{' '.join(command)}\nin {cwd}, with the source in {self.source}, "
                f"ended with {process.returncode}:\n{out[-2000:]}\n{err[-6000:]}",
                pytrace=False,
            )
        return out

    def airsweep(self, *arguments, cwd):
        return self.python("-m", self.module, *arguments, cwd=cwd)

    def script(self, name, *arguments, cwd):
        """Run one of `scripts/`, each of which prints JSON."""
        return json.loads(self.python(HERE / "scripts" / name, *arguments, cwd=cwd))

    def commands(self, commands, cwd):
        """Run several quick commands in one process, and return their output under their keys."""
        answers = self.script("commands.py", self.module, json.dumps(commands), cwd=cwd)
        failed = {key: answer["err"] for key, answer in answers.items() if answer["status"]}
        assert not failed, f"with the source in {self.source}: {failed}"
        return {key: answer["out"] for key, answer in answers.items()}

    def notebook(self, name, *arguments, cwd):
        """Run a file cell by cell, and return the lines that it printed."""
        return self.python(HERE / "scripts" / "cells.py", name, *arguments, cwd=cwd).splitlines()


def unpack(commit, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        pytest.fail(
            f"The release {commit} is not in this checkout's history. These tests need a full "
            f"clone: try `git fetch --unshallow`.\n{archive.stderr.decode()}",
            pytrace=False,
        )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    # Under PYTHONDONTWRITEBYTECODE, each of its processes would do this.
    packages = [init.parent for init in folder.glob("*/__init__.py")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
