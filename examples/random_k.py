"""A complete scheme: all clients send the same random entries, so no recovery is needed."""

import numpy as np
from pydantic import PositiveInt

from airsweep import Estimate, Scheme, System, Uplink


class RandomK(Scheme):
    def __init__(self, system: System, *, entries: PositiveInt = 320) -> None:
        super().__init__(system)
        self.entries = min(entries, system.length)
        # Arrays in `state` are checkpointed.
        self.state["unsent"] = np.zeros((system.config.clients, system.length), np.complex64)

    def aggregate(self, updates: np.ndarray, uplink: Uplink) -> Estimate:
        full = updates + self.state["unsent"][uplink.clients]
        # The server can draw the same pattern, so it costs no channel uses.
        pattern = uplink.rng("pattern").choice(self.system.length, self.entries, replace=False)
        sent = np.zeros_like(full)
        sent[:, pattern] = full[:, pattern]
        self.state["unsent"][uplink.clients] = full - sent

        received = np.zeros_like(full)
        received[:, pattern] = uplink.send_separately(sent[:, pattern])
        return Estimate(uplink.merge(received), sent, sent[:, pattern], received[:, pattern])
