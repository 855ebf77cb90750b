"""Monte Carlo through the simulated signals, against formulas written out here once more."""

import numpy as np
import pytest

from sim.radio import combiners
from sim.radio.theory import blue_sinr
from tests.helpers import power

BETA = np.repeat(10 ** (np.linspace(-40, 0, 10) / 10), 2)
K, M = 20, 100
CASES = [(30, 20), (20, 200)]


def gamma(snr, pilots):
    return snr * pilots * BETA**2 / (1 + snr * pilots * BETA)


def gamma_bar(snr, pilots):
    return snr * pilots * BETA[0] * K**2 / (1 + snr * pilots * BETA[0] * K)


def pilot_trials(link, method, trials=200):
    """The true channels and what `method` estimates, with the antennas of all trials as rows."""
    found = []
    for _ in range(trials):
        (interval,) = (uplink := link.uplink()).intervals(1, link.config.pilot_length)
        found.append((interval.channels, getattr(uplink, method)(interval)))
    return map(np.concatenate, zip(*found, strict=True))


def blue_errors(link, symbols, trials=300):
    errors = [link.uplink().send_separately(symbols) - symbols for _ in range(trials)]
    return power(errors, axis=(0, 2)) / power(symbols, axis=1)


def test_fading_has_ten_levels_from_the_weakest_client_up(bench):
    np.testing.assert_allclose(bench().fading, BETA)
    np.testing.assert_allclose(bench(clients=3).fading, [1e-4, 1e-2, 1])
    np.testing.assert_allclose(bench(clients=4, fading_db=[0, -10]).fading, [1, 1, 0.1, 0.1])


@pytest.mark.parametrize(("snr_db", "pilot_length"), CASES)
def test_orthogonal_pilot_estimates(bench, snr_db, pilot_length):
    snr, link = 10 ** (snr_db / 10), bench(snr_db=snr_db, pilot_length=pilot_length)
    true, estimate = pilot_trials(link, "estimate_channels")
    error, expected = estimate - true, gamma(snr, pilot_length)

    np.testing.assert_allclose(power(true, 0), BETA, rtol=0.03)
    np.testing.assert_allclose(power(estimate, 0), expected, rtol=0.03)
    np.testing.assert_allclose(power(error, 0), BETA - expected, rtol=0.03)
    with_estimate = np.mean(error * estimate.conj(), 0) / np.sqrt(expected * (BETA - expected))
    assert np.abs(with_estimate).max() < 0.03
    # The paper says that the error is uncorrelated with the true channel too. It is not.
    assert np.mean(error[:, 0] * true[:, 0].conj()) == pytest.approx(
        expected[0] - BETA[0], rel=0.05
    )


@pytest.mark.parametrize(("snr_db", "pilot_length"), [*CASES, (20, 1)])
def test_common_pilot_estimate(bench, snr_db, pilot_length):
    link = bench(scheme="sum-same", snr_db=snr_db, pilot_length=pilot_length)
    channels, estimate = pilot_trials(link, "estimate_sum")
    snr, true = 10 ** (snr_db / 10), channels @ BETA**-0.5
    assert power(estimate) == pytest.approx(gamma_bar(snr, pilot_length), rel=0.03)
    assert power(estimate - true) == pytest.approx(K - gamma_bar(snr, pilot_length), rel=0.03)


@pytest.mark.parametrize(
    ("snr_db", "pilot_length", "weakest_db", "strongest_db"),
    [(30, 20, 4.4, 46.1), (20, 200, -3.1, 38.6)],
)
def test_blue_error_is_the_inverse_sinr(
    bench, gaussian, snr_db, pilot_length, weakest_db, strongest_db
):
    link = bench(snr_db=snr_db, pilot_length=pilot_length)
    snr = 10 ** (snr_db / 10)
    known = gamma(snr, pilot_length)
    sinr = snr * known * (M - K) / (1 + snr * np.sum(BETA - known))
    np.testing.assert_allclose(10 * np.log10(sinr[[0, -1]]), [weakest_db, strongest_db], atol=0.05)
    np.testing.assert_allclose(link.scheme.predicted_sinr(), sinr)
    symbols = gaussian(K, 60) * np.logspace(-3, 3, K)[:, None]
    np.testing.assert_allclose(blue_errors(link, symbols), 1 / sinr, rtol=0.05)


def test_blue_with_perfect_knowledge_sees_only_noise(bench, gaussian):
    link = bench(channel_knowledge="perfect")
    sinr = 1000 * BETA * (M - K)
    np.testing.assert_allclose(blue_sinr(link.config, BETA, np.ones(K)), sinr)
    np.testing.assert_allclose(blue_errors(link, gaussian(K, 60)), 1 / sinr, rtol=0.05)


def test_capped_power_trades_the_strong_clients_surplus_for_less_interference(bench, gaussian):
    link = bench(power_control="capped", power_cap_db=10)
    share, known = np.minimum(1, 1e-3 / BETA), gamma(1000, 20)
    sinr = 1000 * share * known * (M - K) / (1 + 1000 * share @ (BETA - known))
    np.testing.assert_allclose(link.scheme.predicted_sinr(), sinr)
    np.testing.assert_allclose(blue_errors(link, gaussian(K, 60)), 1 / sinr, rtol=0.05)
    assert sinr[0] > 1.4 * bench().scheme.predicted_sinr()[0]


def test_blue_is_unbiased_given_the_estimate(gaussian):
    known, symbols = gaussian(12, 4), gaussian(4, 3)
    received = (known + 0.5 * gaussian(20_000, 12, 4)) @ symbols + gaussian(20_000, 12, 3)
    np.testing.assert_allclose((combiners.blue(known) @ received).mean(0), symbols, atol=0.015)
    np.testing.assert_allclose(
        combiners.blue(known) @ received[0], np.linalg.lstsq(known, received[0])[0]
    )


@pytest.mark.parametrize("white", [True, False])
def test_lmmse_is_the_wiener_filter(gaussian, white):
    known, colour, share = gaussian(6, 8), gaussian(6, 6) * (not white), np.linspace(0, 1, 8)
    noise = 0.3 * np.eye(6) + colour @ colour.conj().T
    wiener = (known * share).conj().T @ np.linalg.inv((known * share) @ known.conj().T + noise)
    found = combiners.lmmse(known, share, 0.3 if white else noise)
    np.testing.assert_allclose(found, wiener, atol=1e-12)


def test_lmmse_error_for_one_client_on_one_antenna(bench, gaussian):
    """E[1 / (1 + |g|²)] is e·E₁(1), the Gompertz constant."""
    link = bench(
        clients=1, antennas=1, snr_db=0, fading_db=0, combiner="lmmse", channel_knowledge="perfect"
    )
    assert blue_errors(link, gaussian(1, 60), 2000)[0] == pytest.approx(0.59635, rel=0.03)


def test_lmmse_beats_blue_for_weak_clients_and_equals_it_for_strong_ones(bench, gaussian):
    symbols = gaussian(K, 60)
    blue, lmmse = (
        blue_errors(bench(snr_db=20, pilot_length=200, combiner=name), symbols, 50)
        for name in ("blue", "lmmse")
    )
    assert lmmse[0] < 1 < blue[0]
    assert lmmse[-1] == pytest.approx(blue[-1], rel=0.05)


@pytest.mark.parametrize(("snr_db", "pilot_length"), [*CASES, (90, 20)])
def test_sum_is_unbiased_on_average_and_has_an_error_floor(bench, gaussian, snr_db, pilot_length):
    link = bench(scheme="sum-same", snr_db=snr_db, pilot_length=pilot_length)
    weights = link.weights = np.arange(10, 30) / np.arange(10, 30).sum()
    snr, symbols, trials = 10 ** (snr_db / 10), gaussian(K, 60), 600
    energies = weights**2 * np.sum(np.abs(symbols) ** 2, axis=1)
    eta = 60 / np.max(energies / BETA)
    expected = K**2 / (M * gamma_bar(snr, pilot_length)) * (energies.sum() + 60 / (snr * eta))

    errors = np.array([link.uplink().send_sum(symbols) for _ in range(trials)]) - weights @ symbols
    assert 60 * power(errors) == pytest.approx(expected, rel=0.04)
    assert 60 * power(errors.mean(axis=0)) < 2 * expected / trials
    assert 60 * power(errors) > 0.96 * K / M * energies.sum()
