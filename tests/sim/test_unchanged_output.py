"""A change detector, and no proof of being right: short runs still give what the release gave.

The other tests say what is right. If only this one fails, stored runs no longer go on as they
began. tests/fixtures/README.md says how the file was made.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from sim import Config
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import mnist_mini

FILE = Path(__file__).parents[1] / "fixtures" / "output-of-format-1.json"
STORED = json.loads(FILE.read_text())
# Other instruction sets moved these numbers by up to 2e-6, and the torch engine by 1.5e-3.
TOLERANCE = 5e-3


def output_of(values):
    setup = prepare(Config(**values))
    run = Simulation(setup, mnist_mini())
    first = run.source.weights.astype(float)
    *_, last = run.records()
    # A change in any weight shows in a few sums with fixed signs.
    signs = np.sign(np.sin(np.outer(np.arange(1, 9), np.arange(1, len(first) + 1) ** 2)))
    return {
        "run_id": setup.run_id,
        "channel_uses": last.channel_uses,
        "loss": last.loss,
        "aggregation_nmse": last.aggregation_nmse,
        "symbol_nmse": last.symbol_nmse,
        "weight_change": (signs @ (run.source.weights - first)).tolist(),
    }


@pytest.mark.parametrize("run", STORED["runs"], ids=lambda run: str(run["values"]))
def test_the_output_has_not_changed_since_the_release(run):
    found, stored = output_of(STORED["common"] | run["values"]), run["output"]
    assert (found["run_id"], found["channel_uses"]) == (stored["run_id"], stored["channel_uses"])
    for name in ("loss", "aggregation_nmse", "symbol_nmse"):
        now, then = np.array(found[name], float), np.array(stored[name], float)  # None is NaN
        np.testing.assert_allclose(now, then, rtol=TOLERANCE, err_msg=name)
    difference = np.subtract(found["weight_change"], stored["weight_change"])
    assert np.linalg.norm(difference) < TOLERANCE * np.linalg.norm(stored["weight_change"])
