import math

import numpy as np
import pytest
from scipy import stats

from pipeline.report.analysis.statistics import Mean, late_mean, mean_of, sinr_db, variability


@pytest.mark.parametrize("count", [2, 3, 5, 50])
def test_interval_is_students(count):
    values = np.random.default_rng(count).random(count)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert mean_of(values.tolist()) == pytest.approx((values.mean(), *expected))


def test_interval_of_three_seeds_covers_the_true_mean_95_times_in_100():
    samples = np.random.default_rng(0).normal(0.8, 0.05, (10_000, 3)).tolist()
    covered = np.mean([mean.low < 0.8 < mean.high for mean in map(mean_of, samples)])
    assert covered == pytest.approx(0.95, abs=0.007)  # three standard errors


def test_one_seed_has_no_interval():
    mean = mean_of([0.7])
    assert mean.value == 0.7
    assert math.isnan(mean.low) and math.isnan(mean.high)


@pytest.mark.parametrize("values", [[], [0.5, math.nan], [0.5, math.inf]])
def test_a_seed_without_a_value_voids_the_mean(values):
    assert np.isnan(mean_of(values)).all()


def test_sinr_interval_swaps_its_ends_and_may_be_endless():
    assert sinr_db(Mean(0.1, 0.01, 1.0)) == pytest.approx((10, 0, 20))
    assert sinr_db(Mean(0.1, -0.8, 1.0)) == pytest.approx((10, 0, math.inf))


def test_late_accuracy_is_the_last_tenth():
    rounds = np.arange(0.0, 1001, 10)
    assert late_mean(rounds, rounds / 1000) == pytest.approx((0.91 + 1.0) / 2)


def test_variability_ignores_steady_progress_and_the_first_half():
    rounds = np.arange(0.0, 81, 10)
    steady = rounds / 100
    steady[:4] = [0.9, 0.0, 0.9, 0.0]
    assert variability(rounds, steady, 10) == pytest.approx(0)
    # Four steps that are 0.05 above and below their mean in turn.
    jumpy = steady + 0.05 * (np.arange(9) % 2)
    assert variability(rounds, jumpy, 10) == pytest.approx(0.05 * math.sqrt(4 / 3))


def test_variability_leaves_out_a_short_last_step():
    rounds = np.array([0.0, 10, 20, 30, 40, 50, 53])
    assert variability(rounds, rounds / 100, 10) == pytest.approx(0)
