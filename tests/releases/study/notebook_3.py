"""`notebook_3.py ROOT ROUNDS`: a sweep over code from cells, against the manual of format 3."""

# %%
import contextlib
import math
import sys
from dataclasses import replace

import numpy as np
import torch

import airsweep

SHRINK = 0.75


def shrunk(values):
    return SHRINK * values


# %%
class Cautious(airsweep.Blue):
    def __init__(self, system, *, memory: float = 0.5):
        super().__init__(system)
        self.memory = memory
        self.state["last"] = np.zeros(system.length, np.complex64)

    def aggregate(self, updates, uplink):
        estimate = super().aggregate(updates, uplink)
        self.state["last"] = self.memory * self.state["last"] + shrunk(estimate.update)
        size = np.linalg.norm(self.state["last"])
        return replace(estimate, update=self.state["last"], metrics={"size": size})


def linear(input_shape, classes):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(math.prod(input_shape), classes))


# %%
root, rounds = sys.argv[1:]
sweep = {
    "name": "cells",
    "base": {"dataset": "table.csv", "model": linear, "normalise": "standard", "eval_every": 2},
    "grid": {"scheme": ["genie", Cautious], "seed": range(2)},
    "labels": {"Cautious": "Proposed"},
}
small = {"clients": 3, "batch_size": 8, "sparsity": 2, "scheme_options.memory": 0.25}
with contextlib.redirect_stdout(sys.stderr):  # its progress has times in it
    results = airsweep.run(
        sweep, out=root, set=small | {"rounds": int(rounds)}, workers=1, mlflow=False
    )

# %%
print(results.summary[["run_id", "scheme", "final_loss", "metrics.size"]].to_numpy().tolist())
print(results.metrics["metrics.size"].tolist(), [folder.name for folder in results.folders])

# With two seeds, these have intervals and paired differences.
loaded = airsweep.load(f"{root}/cells")
for table, name in (("results", "final_loss"), ("differences", "late_accuracy")):
    print(loaded.tables[table][[name, f"{name}_low", f"{name}_high"]].to_numpy().tolist())
print(loaded.tables["targets"][["target", "reached", "rounds_to_target"]].to_numpy().tolist())

axes = loaded.figure("loss", title="Mine").axes[0]
print([np.asarray(line.get_ydata()).tolist() for line in axes.lines])
model = loaded.model(loaded.summary["run_id"].iloc[-1])
print(model.training, model(torch.ones(1, 5)).tolist())
print("done")
