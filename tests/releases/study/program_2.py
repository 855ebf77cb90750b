"""A notebook against the manual of format 2, which let a Config take code from a cell."""

# %%
import numpy as np
from torch import nn

import airsweep
import sim
from airsweep import Channel, Config, Estimate, InputError, Scheme, simulate

FIELDS = [
    "round",
    "accuracy",
    "loss",
    "class_accuracy",
    "channel_uses",
    "symbol_nmse",
    "aggregation_nmse",
]


def show(config, **options):
    for record in simulate(config, **options):
        print([getattr(record, name) for name in (*FIELDS, "energy", "predicted_nmse")])


print(sim.Config is airsweep.Config)
link = Config(updates="gaussian", update_size=400, rounds=2, clients=4, sparsity=3)
show(link)
show(link.replace(scheme="sum-diff", snr_db="10 dB", participation="50%"))
show(link.model_copy(update={"scheme": "digital", "placement": "cell", "transmit_power_dbm": 20}))
try:
    link.replace(antennas=0)
except InputError:
    print("refused")


# %%
class Signs(Scheme):
    def __init__(self, system, *, step: float = 0.01):
        super().__init__(system)
        self.step = step
        self.state["last"] = np.zeros(system.length, np.complex64)

    def aggregate(self, updates, uplink):
        self.state["last"] = self.state["last"] / 2 + uplink.send_sum(np.sign(updates.real) + 0j)
        return Estimate(update=self.step * self.state["last"], sent=updates)


class Neighbours(Channel):
    def covariance(self, client):
        antennas = np.arange(self.site.config.antennas)
        return 0.5 ** np.abs(antennas[:, None] - antennas)


class Linear(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(28 * 28, 10)

    def forward(self, x):
        return self.layer(x.flatten(1))


def strongest(clients, count, fading):
    return np.argsort(fading)[-count:]


# %%
own = Config(
    scheme=Signs,
    scheme_options={"step": 0.001},
    channel=Neighbours,
    model=Linear,
    selection=strongest,
    participation=0.5,
    dataset="digits.npz",
    rounds=2,
    clients=4,
    antennas=8,
    batch_size=8,
)
show(own, engine="torch")
print("done")
