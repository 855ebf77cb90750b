"""The channels and the cell, by Monte Carlo on the simulated signals.

Quoted values are from the formulas of Björnson, Hoydis and Sanguinetti's Massive MIMO Networks.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, special, stats

from sim import Channel, Config
from sim.planning.prepare import prepare
from tests.helpers import power

EXAMPLES = Path(__file__).parents[3] / "examples"
AGEING, OWN_RICIAN = f"{EXAMPLES}/ageing.py:Ageing", f"{EXAMPLES}/line_of_sight.py:LineOfSight"
AT_30 = {"channel": "correlated", "channel_options": {"angles_deg": [30] * 4}, "clients": 4}
AT_30 |= {"fading_db": 0, "pilot_length": 10}


def scattering(degrees, spread, antennas):
    """By the Bessel series, where the code integrates."""
    q, n = np.arange(-400, 401), np.arange(antennas)[:, None]
    terms = np.exp(1j * q * np.radians(degrees) - (q * np.radians(spread)) ** 2 / 2)
    return linalg.toeplitz(special.jv(q, np.pi * n) @ terms)


def rician(degrees, kappa, antennas):
    a = np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(degrees)))
    return (kappa * np.outer(a, a.conj()) + np.eye(antennas)) / (kappa + 1)


def trials(link, count, method="estimate_channels"):
    """The true channels and what `method` estimates, each (count, M, …)."""
    found = []
    for _ in range(count):
        (interval,) = (uplink := link.uplink()).intervals(1, link.config.pilot_length)
        found.append((interval.channels, getattr(uplink, method)(interval)))
    return map(np.array, zip(*found, strict=True))


def error_covariance(covariance, gain):
    eye = np.eye(len(covariance))
    return covariance - gain * covariance @ np.linalg.inv(gain * covariance + eye) @ covariance


def test_local_scattering_has_the_books_correlations(bench):
    link = bench(**AT_30)
    stated, wanted = link.channel.covariance(0), [0.016754 + 0.895734j, -0.644204 + 0.004232j]
    np.testing.assert_allclose(stated[1:3, 0], wanted, atol=1e-6)
    assert np.linalg.eigvalsh(stated)[-1] == pytest.approx(5.29596, abs=1e-5)

    drawn, _ = trials(link, 500)
    measured = np.array([np.mean(drawn[:, n:] * drawn[:, : 100 - n].conj()) for n in (0, 1, 2)])
    np.testing.assert_allclose(measured, [1, *wanted], atol=0.015)
    strongest = np.linalg.eigh(scattering(30, 10, 100))[1][:, -1]
    assert power(strongest.conj() @ drawn) == pytest.approx(5.29596, rel=0.07)


@pytest.mark.parametrize(("degrees", "spread"), [(30, 10), (-75, 0), (90, 1), (170, 60), (0, 180)])
def test_the_integral_is_the_bessel_series(bench, degrees, spread):
    options = {"angles_deg": [degrees], "angular_spread_deg": spread}
    channel = bench(channel="correlated", channel_options=options, clients=1, antennas=40).channel
    np.testing.assert_allclose(channel.covariance(0), scattering(degrees, spread, 40), atol=1e-10)


def test_sionnas_one_ring_model_is_the_small_angle_form_of_ours(bench):
    from sionna.phy.channel import one_ring_corr_mat

    theirs = one_ring_corr_mat(30, 100, sigma_phi_deg=10, precision="double").numpy()
    ours = bench(**AT_30).channel.covariance(0)
    # It takes r as the first row, or the first column, so one of the two is near.
    assert min(np.abs(ours - each).max() for each in (theirs, theirs.T)) == pytest.approx(
        0.043, abs=1e-3
    )


@pytest.mark.parametrize(("pilot_db", "nmse"), [(0, 0.248944), (10, 0.040476), (20, 0.005100)])
def test_the_estimate_uses_the_covariance(bench, pilot_db, nmse):
    formula = error_covariance(scattering(30, 10, 100), 10 ** (pilot_db / 10))
    assert np.trace(formula).real / 100 == pytest.approx(nmse, abs=1e-6)
    true, estimate = trials(bench(**AT_30 | {"fading_db": -17, "snr_db": pilot_db + 7}), 200)
    assert power(estimate - true) / 10**-1.7 == pytest.approx(nmse, rel=0.025)


@pytest.mark.parametrize("name", ["correlated", "rician"])
def test_the_estimate_of_the_sum_uses_the_covariances_of_those_who_take_part(bench, name):
    angles, fading_db = np.array([-50, 5, 10, 80]), np.array([-6, 0, -30, -3])
    values = {"clients": 4, "antennas": 24, "snr_db": -4, "pilot_length": 3, "fading_db": fading_db}
    link = bench(scheme="sum-same", channel=name, channel_options={"angles_deg": angles}, **values)
    each = scattering if name == "correlated" else rician
    for clients in ([0, 1], [0, 1, 3]):
        link.clients, link.weights = np.array(clients), np.full(len(clients), 1 / len(clients))
        true, estimate = trials(link, 800, "estimate_sum")
        total = sum(each(angles[k], 10, 24) for k in clients)
        wanted = np.trace(error_covariance(total, 0.3)).real / 24
        found = power(estimate - true @ 10 ** (-fading_db[clients] / 20))
        assert found == pytest.approx(wanted, rel=0.04)
        assert wanted < 0.8 * len(clients) / (1 + 0.3 * len(clients))  # the estimate without them


@pytest.mark.parametrize("name", ["correlated", "rician"])
def test_a_sum_has_a_gain_of_one_on_average(bench, gaussian, name):
    link = bench(scheme="sum-same", channel=name, clients=4, antennas=16, snr_db=0, fading_db=-10)
    symbols = np.tile(gaussian(30), (4, 1))
    mean = np.mean([link.uplink().send_sum(symbols) for _ in range(1000)], axis=0)
    assert np.vdot(symbols[0], mean) / np.vdot(symbols[0], symbols[0]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("channel", "options", "kappa"), [("rician", {"k_factor_db": 3}, 10**0.3), (OWN_RICIAN, {}, 9)]
)
def test_rician_fading_follows_rices_law_around_a_line_of_sight(bench, channel, options, kappa):
    values = {"clients": 2, "antennas": 8, "fading_db": -10, "snr_db": 7, "pilot_length": 2}
    link = bench(channel=channel, channel_options=options, **values)
    true, estimate = trials(link, 3000)
    drawn, degrees = true[:, :, 1] / 0.1**0.5, np.degrees(link.channel.site.angles[1])
    wanted, sigma = rician(degrees, kappa, 8), (2 * (kappa + 1)) ** -0.5
    law = stats.rice((2 * kappa) ** 0.5, scale=sigma)
    assert stats.kstest(np.abs(drawn[:, 5]), law.cdf).pvalue > 0.001
    assert np.abs(drawn.mean(axis=0)).max() < 0.05
    np.testing.assert_allclose(drawn.T @ drawn.conj() / 3000, wanted, atol=0.05)
    error = np.trace(error_covariance(0.1 * wanted, 2 * 10**0.7)).real / 8
    assert power((estimate - true)[:, :, 1]) == pytest.approx(error, rel=0.03)


def test_ageing_leaves_the_data_a_share_of_the_pilots_channel(bench, gaussian):
    link = bench(channel=AGEING, clients=4, fading_db=0, snr_db=100, pilot_length=4)
    sent, pairs = np.eye(4, dtype=complex), []
    for _ in range(300):
        (interval,) = link.uplink().intervals(4, 4)
        pairs.append((interval.send_pilots(sent) / 1e5, interval.send_data(sent) / 1e5))
    early, late = np.swapaxes(pairs, 0, 1)
    assert np.vdot(early, late) / np.vdot(early, early) == pytest.approx(0.969728, abs=0.002)
    assert power(late - 0.969728 * early) == pytest.approx(1 - 0.969728**2, rel=0.01)

    # Zero-forcing keeps a of each symbol, and lets K·(1 − a²) through as noise.
    nmse = (1 - 0.969728) ** 2 + 4 * (1 - 0.969728**2) / (100 - 4)
    symbols = np.exp(1j * np.angle(gaussian(4, 60)))
    errors = [(uplink := link.uplink()).send_separately(symbols) - symbols for _ in range(300)]
    assert power(errors) == pytest.approx(nmse, rel=0.05)
    assert uplink.predicted_nmse is None
    np.testing.assert_allclose(1 / uplink.mean_sinr(), nmse, rtol=0.15)


@pytest.mark.parametrize(("metres", "gain_db"), [(35, -93.357), (100, -110.5), (250, -125.463)])
def test_a_cells_path_loss_and_noise_reach_the_antennas(bench, metres, gain_db):
    ring = {"radius_m": metres, "min_distance_m": metres, "shadowing_db": 0}
    link = bench(placement="cell", placement_options=ring, transmit_power_dbm="20 dBm")
    np.testing.assert_allclose(10 * np.log10(link.fading), gain_db, atol=1e-3)
    assert link.config.snr_db == pytest.approx(113.99, abs=0.005)
    heard = [next(link.uplink().intervals(20, 1)).send_data(np.eye(20)) for _ in range(200)]
    assert power(heard) - 1 == pytest.approx(10 ** ((20 + gain_db + 93.99) / 10), rel=0.06)


def test_noise_follows_the_bandwidth_and_the_noise_figure():
    config = Config(transmit_power_dbm=10, bandwidth_hz="100 kHz", noise_figure_db="4 dB")
    assert prepare(config).config.snr_db == pytest.approx(10 + 174 - 50 - 4)


def test_a_cell_is_filled_evenly_and_shadowed_by_ten_decibels(bench):
    many = {"placement": "cell", "clients": 5000, "updates": "gaussian", "scheme": "fsk-mv"}
    plain = bench(length=1, placement_options={"shadowing_db": 0}, **many).channel.site
    metres = 10 ** ((-35.3 - 10 * np.log10(plain.fading)) / 37.6)
    assert stats.kstest(metres**2, stats.uniform(35**2, 250**2 - 35**2).cdf).pvalue > 0.001
    assert stats.kstest(plain.angles, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    shadows = 10 * np.log10(bench(length=1, **many).fading / plain.fading)
    assert stats.kstest(shadows, stats.norm(0, 10).cdf).pvalue > 0.001


@pytest.mark.parametrize("placement", ["cell", "levels"])
def test_schemes_meet_one_drop_and_seeds_meet_others(bench, placement):
    values = {"placement": placement, "channel": "rician"}
    links = bench(**values), bench(scheme="fsk-mv", snr_db=3, **values), bench(seed=1, **values)
    blue, votes, other = (next(link.uplink().intervals(1, 1)).channels for link in links)
    assert np.array_equal(blue, votes) and not np.array_equal(blue, other)
    assert not np.allclose(links[0].channel.site.angles, links[2].channel.site.angles)
    assert np.array_equal(links[0].fading, links[2].fading) == (placement == "levels")


def test_an_identity_written_out_is_rayleigh_fading(bench, gaussian):
    class White(Channel):
        def covariance(self, client):
            return np.eye(self.site.config.antennas)

    symbols = gaussian(20, 60)
    ours, theirs = (bench(channel=c).uplink().send_separately(symbols) for c in ("rayleigh", White))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_two_clients_on_one_line_of_sight_share_their_symbols(bench, gaussian):
    options = {"angles_deg": [0, 0], "angular_spread_deg": 0}
    link = bench(channel="correlated", channel_options=options, clients=2, antennas=4)
    assert all(np.isfinite(link.deliver(gaussian(2, 200)).update).all() for _ in range(30))


@pytest.mark.parametrize(
    ("name", "most"), [("max_ratio", 10), ("line_of_sight", 15), ("ageing", 24)]
)
def test_the_examples_are_short_and_use_only_public_names(name, most):
    lines = (EXAMPLES / f"{name}.py").read_text().splitlines()
    assert len([line for line in lines if line]) <= most
    assert not [line for line in lines if re.search(r"from sim|\._[a-z]", line)]
