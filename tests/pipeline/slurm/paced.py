"""BLUE as a user's own scheme, which a test can hold midway without changing its results."""

import os
import socket
import time
from pathlib import Path

from sim.schemes.blue import Blue


class Paced(Blue):
    def aggregate(self, updates, uplink):
        pace = Path(os.environ["PACE_FOLDER"])
        seed = self.system.config.seed
        if (pace / f"break-{seed}").exists():
            raise RuntimeError("told to break")
        if uplink.round > 4 and (pace / "slow").exists():  # later than a rehearsal goes
            (pace / f"midway-{seed}-{socket.gethostname()}").touch()
            time.sleep(2)
        return super().aggregate(updates, uplink)
