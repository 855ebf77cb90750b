"""A scheme's own numbers, from its Estimate to the checkpoints, tables, figures and MLflow."""

from dataclasses import replace

import numpy as np
import pytest

import airsweep
from pipeline.tracking.curves import points_of
from sim import Blue, Config, InputError, simulate
from sim.measures import MOST_METRICS
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import assert_same_results, store_directly, write_files, write_sweep

COUNTS = """
    from dataclasses import replace
    from airsweep import Blue
    class Counts(Blue):
        def aggregate(self, updates, uplink):
            t = uplink.round
            late = {"late": t + self.system.config.seed} if t > 4 else {}
            return replace(super().aggregate(updates, uplink), metrics={"hits": t * t} | late)
"""
LINK = {"updates": "gaussian", "update_size": 80, "clients": 2, "matrices": "fourier", "rounds": 3}


def test_they_last_through_a_checkpoint_and_reach_every_output(tmp_path):
    write_files(tmp_path, {"counts.py": COUNTS})
    sweep = write_sweep(tmp_path, grid={"scheme": ["blue", "counts.py:Counts"], "seed": [0, 1]})
    store_directly(sweep, tmp_path / "resumed", "rounds=4")
    folder = store_directly(sweep, tmp_path / "resumed")
    assert_same_results(folder.path, store_directly(sweep, tmp_path / "straight").path)

    results, (*_, last) = airsweep.load(folder.path), folder.runs()
    hits = results.metrics.groupby("run_id", sort=False)["metrics.hits"].sum()
    assert list(hits) == [0, 0, 91, 91]
    assert list(results.summary["metrics.late"].fillna(0)) == [0, 0, 5.5, 6.5]
    assert list(results.tables["results"]["metrics.late"].fillna(0)) == [0, 6]
    assert "Late" in results._contents.views["results"].header
    figure = results.figure(y="metrics.hits")
    (line,), (entry,) = figure.axes[0].lines, figure.legends[0].texts
    assert entry.get_text() == "Counts"
    assert np.nan_to_num(line.get_ydata()).tolist() == [0, 9, 36]
    assert results.figure(x="scheme", y="metrics.late").axes[0].lines[-1].get_ydata() == [6]
    assert [point.get("metrics.hits") for point in points_of(last).values()] == [None, 9, 36]


def giving(metrics):
    class Mine(Blue):
        def aggregate(self, updates, uplink):
            return replace(super().aggregate(updates, uplink), metrics=metrics(uplink.round))

    return Config(scheme=Mine, **LINK)


def test_any_real_number_will_do_and_nan_is_no_value():
    given = {"a": np.float32(0.5), "B_2": True, "c": np.array(3), "d": np.nan}
    assert list(simulate(giving(lambda _: given)))[-1].metrics == {"a": 0.5, "B_2": 1, "c": 3}


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        *(
            ({name: 1}, "cannot be a column")
            for name in ("a b", "a.b", "", "é", "x" * 41, 3, "a\n")
        ),
        ({"hits": 1, "Hits": 2}, "differ only in case"),
        *(({"a": value}, "one real number") for value in (1j, [1, 2], "3", None)),
        ([1], "must be a dict"),
    ],
)
def test_what_cannot_be_a_column_is_refused(metrics, words):
    with pytest.raises(InputError, match=words):
        list(simulate(giving(lambda _: metrics)))


def test_their_number_is_bounded_over_the_whole_run():
    setup = prepare(giving(lambda t: {f"m{t}_{i}": 0 for i in range(MOST_METRICS // 2)}))
    first, resumed = Simulation(setup, None), Simulation(setup, None)
    assert [len(first.step().metrics) for _ in range(3)] == [0, 16, 16]
    resumed.restore(first.state())
    with pytest.raises(InputError, match="more than 32 names"):
        resumed.step()
