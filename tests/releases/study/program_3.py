"""A notebook against the manual of format 3. notebook_3.py has `run` and `load`."""

# %%
from dataclasses import replace

import numpy as np

import airsweep
from airsweep import Config, simulate

FIELDS = [
    "round",
    "accuracy",
    "loss",
    "class_accuracy",
    "channel_uses",
    "symbol_nmse",
    "aggregation_nmse",
]
FIELDS += ["energy", "predicted_nmse", "validation_accuracy", "metrics"]


def show(config, **options):
    for record in simulate(config, **options):
        print([getattr(record, name) for name in FIELDS])


print(airsweep.orthogonal_pilots(2, 3).tolist())
print(airsweep.common_pilot(np.array([0.1, 1.0]), 2).tolist())

local = Config(
    scheme="genie",
    dataset="digits.npz",
    rounds=2,
    clients=4,
    batch_size=16,
    local_epochs=1,
    local_momentum=0.9,
    weight_decay=0.01,
    proximal_mu=0.1,
    server_optimizer="momentum",
    normalize="standard",
    validation_fraction=0.2,
)
for engine in ("fused", "compiled", "torch"):
    show(local, engine=engine)


# %%
class Counting(airsweep.SumSame):
    def choose(self, update, count, rng):
        return rng.choice(len(update), count, replace=False)

    def aggregate(self, updates, uplink):
        estimate = super().aggregate(updates, uplink)
        return replace(estimate, metrics={"entries": np.count_nonzero(estimate.update)})


def signs(update, *, size: float = 0.01):
    return size * np.sign(update)


# %%
show(local.replace(scheme=Counting, server_optimiser=signs, recovery="amp", matrices="fourier"))
print("done")
