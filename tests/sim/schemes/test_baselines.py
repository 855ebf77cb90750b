"""The field's baselines, against their sources' formulas and figures."""

import math

import numpy as np
import pytest
from scipy import special

from sim.radio.air import Interval
from sim.radio.beam import max_min_beam
from sim.schemes.digital import message_bits
from tests.helpers import power


def weakest(beam, channels):
    return np.min(np.abs(beam.conj() @ channels) ** 2) / np.sum(np.abs(beam) ** 2)


def relaxed(channels):
    """The semidefinite bound on the weakest gain, and its solution's second eigenvalue."""
    import cvxpy

    outer, gain = cvxpy.Variable((len(channels),) * 2, hermitian=True), cvxpy.Variable()
    gains = [cvxpy.real(a.conj() @ outer @ a) >= gain for a in channels.T]
    limits = [outer >> 0, cvxpy.real(cvxpy.trace(outer)) == 1, *gains]
    cvxpy.Problem(cvxpy.Maximize(gain), limits).solve(solver="SCS", eps=1e-7)
    return gain.value, np.linalg.eigvalsh(outer.value)[-2]


@pytest.mark.parametrize(
    ("antennas", "clients", "gap_db"), [(6, 3, 0.05), (12, 6, 0.3), (6, 20, 2)]
)
def test_the_beam_comes_near_a_convex_solvers_bound(gaussian, antennas, clients, gap_db):
    """With up to three clients the bound can be reached. With many, no beam may reach it."""
    gaps, rng = [], np.random.default_rng(0)
    for _ in range(6):
        channels = gaussian(antennas, clients) * np.logspace(0, 0.3, clients)
        bound, second = relaxed(channels)
        gaps.append(10 * np.log10(bound / weakest(max_min_beam(channels, rng), channels)))
        assert gaps[-1] > -1e-3 and (second > 1e-4 or gaps[-1] < 0.05)
    assert np.mean(gaps) < gap_db


@pytest.fixture
def on_air(monkeypatch):
    """Each interval with the data that it carried."""
    found, send = [], Interval.send_data
    monkeypatch.setattr(Interval, "send_data", lambda s, x: found.append((s, x)) or send(s, x))
    return found


def test_uniform_forcing_has_the_error_of_yang_and_others_figure(bench, gaussian):
    """For K = 20, M = 6 and unit fading, min_f max_k ‖f‖²/|fᴴg_k|² lies between −5 and 5 dB."""
    values = {"antennas": 6, "fading_db": 0, "snr_db": 10, "channel_knowledge": "perfect"}
    link = bench(length=700, scheme="uniform-forcing", **values)
    for _ in range(40):
        estimate = link.deliver(np.exp(1j * np.angle(gaussian(20, 700))))
        assert -5 < 10 * np.log10(power(estimate.update - estimate.symbols) * 10 * 20**2) < 5


@pytest.mark.parametrize("knowledge", ["perfect", "estimated"])
@pytest.mark.parametrize("channel", ["rayleigh", "correlated"])
def test_its_error_is_the_noise_through_the_beam(bench, gaussian, monkeypatch, channel, knowledge):
    beams = []
    monkeypatch.setattr(
        "sim.schemes.uniform_forcing.max_min_beam",
        lambda *given: beams.append(max_min_beam(*given)) or beams[-1],
    )
    values = {"clients": 4, "antennas": 3, "fading_min_db": -10, "snr_db": 5, "channel": channel}
    link, twin = (
        bench(scheme="uniform-forcing", channel_knowledge=knowledge, **values) for _ in range(2)
    )
    weights = link.weights = np.array([0.1, 0.2, 0.3, 0.4])
    ratios = []
    for _ in range(100):
        updates = gaussian(4, 200) * [[3], [1], [0.2], [1]] + [[50], [-20j], [0], [5]]
        estimate = link.deliver(updates)
        gains = beams[-1].conj() @ next(twin.uplink().intervals(1, 1)).channels
        eta = np.min(np.abs(gains) ** 2 / (weights**2 * updates.var(axis=1)))
        error = np.sum(np.abs(beams[-1]) ** 2) / (10**0.5 * eta)
        ratios.append(power(estimate.update - weights @ updates) / error)
        assert estimate.predicted_nmse == pytest.approx(error / power(weights @ updates), rel=1e-3)
    assert np.mean(ratios) == pytest.approx(1, rel=0.025)


def test_its_beam_beats_that_of_channel_inversion(bench, gaussian):
    updates, no_cutoff = gaussian(20, 200), {"scheme_options": {"cutoff": 0}}
    links = bench(scheme="uniform-forcing"), bench(scheme="channel-inversion", **no_cutoff)
    optimised, plain = (
        np.median([power(link.deliver(updates).update - updates.mean(0)) for _ in range(15)])
        for link in links
    )
    assert optimised < plain / 5


@pytest.mark.parametrize(("antennas", "low", "high"), [(100, 0.0004, 0.002), (1, 0.09, 0.1)])
def test_channel_inversion_drops_few_clients_on_many_antennas(
    bench, gaussian, on_air, antennas, low, high
):
    """About 0.1% at M = 100. On one antenna, 1 − exp(−0.1) = 9.5%, as for Zhu, Wang and Huang."""
    link = bench(length=1500, scheme="channel-inversion", antennas=antennas, coherence_length=21)
    link.deliver(gaussian(20, 1500))
    assert low < np.mean([symbols == 0 for _, symbols in on_air]) < high


@pytest.mark.parametrize(("antennas", "chance"), [(1, 0.4333), (4, 0.3567)])
def test_eight_votes_overturn_twelve_as_often_as_the_beta_law_says(bench, antennas, chance):
    plus, minus = 1 + 2 * 0.1 * 12, 1 + 2 * 0.1 * 8
    assert special.betainc(antennas, antennas, minus / (plus + minus)) == pytest.approx(
        chance, abs=5e-5
    )
    link = bench(scheme="fsk-mv", antennas=antennas, coherence_length=20)  # ρβ_min is 0.1
    updates = np.repeat([1, -1], [12, 8])[:, None] * np.full(200, 1 + 1j)
    votes = [link.deliver(updates).update.view(np.float32) for _ in range(85)]
    assert np.mean(np.less(votes, 0)) == pytest.approx(chance, abs=0.009)


def test_a_client_abstains_where_its_gradient_is_below_the_threshold(bench, on_air):
    values = {"clients": 1, "local_lr": 0.1, "local_steps": 2}
    link = bench(length=2, scheme="fsk-mv", scheme_options={"threshold": 0.005}, **values)
    gradients = np.array([[0.004 - 0.006j, -0.004 + 0.006j]])
    link.deliver(-0.1 * 2 * gradients)
    assert (on_air[0][1] != 0).reshape(4, 2).tolist() == [[0, 0], [0, 0], [1, 0], [0, 1]]


def test_a_message_pays_for_its_places_its_values_and_its_scale():
    exact = [math.log2(math.comb(300, q)) + 2 * q + 32 for q in range(1, 301)]
    np.testing.assert_allclose(message_bits(300, 1), [min(exact[q:]) for q in range(300)])


@pytest.mark.parametrize("channel", ["rayleigh", "rician"])
def test_a_codes_rate_is_that_of_the_sinr_on_the_simulated_signals(bench, gaussian, channel):
    values = {"clients": 4, "antennas": 6, "pilot_length": 4, "snr_db": 25, "channel": channel}
    link, twin = (bench(coherence_length=10_004, **values) for _ in range(2))
    symbols = gaussian(4, 20_000) * [[1], [1], [0], [1]]
    symbols[symbols != 0] /= np.abs(symbols[symbols != 0])
    errors = (twin.uplink().send_separately(symbols) - symbols).reshape(4, 2, -1)[[0, 1, 3]]
    bits = link.uplink().send_coded(20_000, [True, True, False, True])
    np.testing.assert_allclose(
        bits[[0, 1, 3]], 1e4 * np.log2(1 + 1 / power(errors, 2)).sum(1), 0.03
    )
    assert bits[2] == 0
    assert (link.air.uses, link.air.energy) == pytest.approx((twin.air.uses, twin.air.energy))


def test_digital_sends_the_largest_entries_that_fit_and_keeps_the_rest(bench, gaussian):
    seen = []
    values = {"clients": 4, "snr_db": 22, "scheme_options": {"bits": 2}}
    link, twin = (
        bench(scheme="digital", aggregation=lambda x, w: seen.append(x) or w @ x, **values)
        for _ in range(2)
    )
    updates = gaussian(4, 200)
    link.deliver(updates)
    assert link.air.uses == 20 + 60
    counts = np.count_nonzero(seen[0], axis=1)
    assert counts[0] == 0 < counts[1] < counts[2] < counts[3]

    def cost(entries):
        return math.log2(math.comb(200, entries)) + 4 * entries + 32

    rows = zip(updates, seen[0], counts.tolist(), twin.uplink().send_coded(60), strict=True)
    for update, sent, count, carried in rows:
        assert carried < cost(count + 1) and (not count or cost(count) <= carried)
        assert set(np.flatnonzero(sent)) == set(np.argsort(-np.abs(update))[:count])
        assert len(np.unique(sent[sent != 0].view(np.float32))) <= 4
    np.testing.assert_allclose(link.scheme.state["residuals"], updates - seen[0], atol=1e-6)
