"""The parts' own numbers, from their code to the checkpoints, tables, figures and MLflow."""

import re
from dataclasses import replace

import numpy as np
import pytest

import airsweep
from pipeline.tracking.curves import points_of
from sim import Blue, Config, InputError, log_metric, simulate
from sim.errors import InputWarning
from sim.own_metrics import MOST_METRICS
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
    assert "Late (mean)" in results._contents.views["results"].header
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
    given = {"a": np.float32(0.5), "B_2": True, "c": np.array(3), "d": np.nan, "e": np.ma.masked}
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


EVERY_KIND = """
    import numpy as np
    from airsweep import Blue, Channel, log_metric

    def placement(clients, rng):
        log_metric("placed", clients)
        return np.zeros(clients)

    def partition(labels, clients):
        log_metric("dealt", len(labels), summary="sum")
        return np.array_split(np.arange(len(labels)), clients)

    def selection(clients, count, round_number):
        log_metric("spent", 10 * round_number, summary="last")
        return range(count)

    class channel(Channel):
        def covariance(self, client):
            return 1

        def draw(self, rng):
            log_metric("draws", 1, summary="sum")
            return super().draw(rng)

    def combiner(channels):
        log_metric("combined", 1, summary="sum")
        return np.linalg.pinv(channels)

    def recovery(matrix, symbols, sparsity):
        log_metric("recovered", 1, summary="sum")
        return matrix.adjoint(symbols)

    def aggregation(updates, weights):
        for share in (1, 2, 6):
            log_metric("share", share)
        return weights @ updates

    def server_optimiser(update, round_number):
        log_metric("peak", -abs(round_number - 3), summary="max")
        return update

    class scheme(Blue):
        def aggregate(self, updates, uplink):
            uplink.mean_sinr()  # which tries the channel and the combiner on draws of its own
            return super().aggregate(updates, uplink)
"""


def test_any_part_may_log_one_and_say_how_tables_sum_it_up(tmp_path):
    write_files(tmp_path, {"mine.py": EVERY_KIND})
    kinds = re.findall(r"(?m)^    (?:def|class) (\w+)", EVERY_KIND)
    sweep = write_sweep(tmp_path, base={kind: f"mine.py:{kind}" for kind in kinds})
    store_directly(sweep, tmp_path / "resumed", "rounds=4")
    folder = store_directly(sweep, tmp_path / "resumed")
    assert_same_results(folder.path, store_directly(sweep, tmp_path / "straight").path)

    results = airsweep.load(folder.path)
    own = results.summary.filter(like="metrics.").iloc[0].rename(lambda name: name[8:]).to_dict()
    in_six_rounds = {"draws": 6, "combined": 6, "recovered": 6 * 4, "spent": 60}
    assert own == in_six_rounds | {"placed": 4, "dealt": 10_000, "share": 3, "peak": 0}
    headings = {"Spent (last value)", "Share (mean)", "Draws (sum)", "Peak (maximum)"}
    assert headings < set(results._contents.views["results"].header)


BETWEEN = """
    from dataclasses import replace
    import airsweep

    class Failing(airsweep.Blue):
        def aggregate(self, updates, uplink):
            found = super().aggregate(updates, uplink)
            airsweep.log_metric("value", uplink.round, summary="last")
            return replace(found, update=found.update * (float("nan") if uplink.round == 5 else 1))

    class Odd(airsweep.Blue):
        def aggregate(self, updates, uplink):
            if uplink.round % 2:
                airsweep.log_metric("value", -uplink.round)
            airsweep.log_metric("ratio", float("inf"))
            return super().aggregate(updates, uplink)
"""


def test_values_between_evaluations_are_drawn_where_they_would_be_lost(tmp_path):
    write_files(tmp_path, {"mine.py": BETWEEN})
    schemes = {"scheme": ["mine.py:Odd", "mine.py:Failing"]}
    sweep = write_sweep(tmp_path, base={"eval_every": 2}, grid=schemes)
    with pytest.raises(AssertionError):  # that the last run has finished
        store_directly(sweep, tmp_path)
    results = airsweep.load(tmp_path / "tiny")
    assert list(results.summary["status"]) == ["finished", "diverged"]
    odd, failing = results.figure(y="metrics.value").axes[0].lines
    assert odd.get_xydata().tolist() == [[1, -1], [3, -3], [5, -5]]
    assert failing.get_xydata().tolist() == [[t, t] for t in range(1, 6)]
    assert "the mean of some runs and the last value of others" in "".join(results.notes)
    assert "metrics.ratio is infinite in 1 of the runs" in "".join(results.notes)


def test_a_name_keeps_its_summary_and_a_value_that_is_not_stored_is_told_of():
    def logging(summary):
        return giving(lambda t: log_metric("a", 1, summary(t)))

    with pytest.raises(InputError, match="summary 'max' for a, which had 'sum'"):
        list(simulate(logging(lambda t: "sum" if t < 2 else "max")))
    with pytest.raises(InputError, match="use one of mean, last, sum, max"):
        list(simulate(logging(lambda t: "total")))
    with pytest.warns(InputWarning, match="'a' is not stored"):
        log_metric("a", 1)


def test_a_covariance_which_a_resumed_run_asks_for_again_cannot_log():
    class Mine(airsweep.Channel):
        def covariance(self, client):
            log_metric("asked", 1, summary="sum")
            return 1

    with pytest.warns(InputWarning, match="'asked' is not stored"):
        assert not any(record.metrics for record in simulate(Config(channel=Mine, **LINK)))
