import numpy as np
import pytest
from scipy import optimize, stats

from sim import Config
from sim.federation.merging import clipped_mean, geometric_median, trimmed_mean
from tests.sim.building import stage


def merge(config, updates, weights):
    return stage(config, "aggregation")(updates, weights)


def test_clipping_shrinks_to_the_median_norm():
    updates = np.array([[1, 0], [0, 2j], [60, 80], [0, 0]], np.complex64)
    found = clipped_mean(updates, np.full(4, 0.25), Config())
    np.testing.assert_allclose(found, np.array([1 + 1.2, 2j + 1.6]) / 4, rtol=1e-6)


def test_trimmed_mean_against_scipy(gaussian):
    updates = gaussian(20, 9).astype(np.complex64)
    expected = stats.trim_mean(updates.real, 0.15) + 1j * stats.trim_mean(updates.imag, 0.15)
    np.testing.assert_allclose(
        trimmed_mean(updates, None, Config(trim_fraction=0.15)), expected, atol=1e-6
    )


def test_trimming_erases_entries_that_few_clients_send():
    assert not trimmed_mean(np.eye(20, dtype=np.complex64), None, Config()).any()


def test_geometric_median_against_a_general_optimiser(gaussian):
    updates, weights = gaussian(7, 3).astype(np.complex64), np.arange(1, 8) / 28
    points = updates.view(np.float32).astype(float)
    best = optimize.minimize(lambda x: weights @ np.linalg.norm(points - x, axis=1), np.zeros(6)).x
    np.testing.assert_allclose(geometric_median(updates, weights).view(np.float32), best, atol=1e-3)


@pytest.mark.parametrize("rule", ["mean", "clip", "trimmed-mean", "geometric-median"])
def test_only_the_mean_follows_a_huge_outlier(gaussian, rule):
    updates = (1 + 0.1 * gaussian(20, 30)).astype(np.complex64)
    updates[:2] *= -1e4
    error = np.abs(merge(Config(aggregation=rule), updates, np.full(20, 0.05)) - 1).max()
    assert error > 900 if rule == "mean" else error < 0.3


def test_silent_clients_do_not_lower_the_clipping_limit():
    updates = np.array([[0], [0], [0], [2], [4], [30]], np.complex64)
    assert clipped_mean(updates, np.full(6, 1 / 6), Config(clip_factor=1.5)) == pytest.approx(
        (2 + 4 + 6) / 6
    )


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
@pytest.mark.parametrize("rule", ["mean", "clip", "trimmed-mean", "geometric-median"])
def test_every_rule_scales_with_the_updates_even_if_most_are_silent(gaussian, rule, scale):
    updates, weights = gaussian(10, 3).astype(np.complex64), np.arange(1, 11) ** 2 / 385
    updates[:6] = 0
    plain, scaled = (merge(Config(aggregation=rule), updates * k, weights) for k in (1, scale))
    np.testing.assert_allclose(scaled, scale * plain, rtol=1e-3)


def test_the_geometric_median_is_the_update_that_has_most_of_the_weight(gaussian):
    updates = gaussian(4, 3).astype(np.complex64)
    found = geometric_median(updates, np.array([0.1, 0.6, 0.1, 0.2]))
    np.testing.assert_allclose(found, updates[1], atol=1e-4)


def test_trimming_is_not_put_off_by_rounding():
    updates = (np.arange(100)[:, None] ** 2).astype(np.complex64)
    assert 0.29 * 100 < 29
    assert trimmed_mean(updates, None, Config(trim_fraction=0.29)) == pytest.approx(
        updates[29:71].mean()
    )
