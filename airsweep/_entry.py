"""Where each of our processes starts: the command, its helpers, and Ray's workers.

`python -m airsweep._entry MODULE ARGUMENTS` runs a module of `pipeline`.
"""

import gc
import runpy
import sys

from airsweep._home import claim

claim("pipeline")


def main() -> None:
    gc.set_threshold(50_000)  # or a quarter of the time of the imports goes to finding no garbage
    from pipeline.cli import main as command

    command(prog_name="airsweep")


if __name__ == "__main__":
    runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
