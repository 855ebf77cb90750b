"""Noisy links on which only some clients take part: each must meet its own fading and weight."""

import numpy as np
import pytest
from scipy import special

from tests.helpers import power

FADING_DB = np.array([0, -30, -2, -25, -6, -14])
CLIENTS = np.array([2, 4, 5])  # neither the first three nor the weakest
BETA = 10 ** (FADING_DB[CLIENTS] / 10)
WEIGHTS = np.array([0.5, 0.2, 0.3])
K, M, PILOTS = 3, 12, 4


@pytest.fixture
def some(bench):
    def make(**values):
        usual = {"clients": 6, "participation": 0.5, "fading_db": FADING_DB, "snr_db": 10}
        link = bench(**usual | {"antennas": M, "pilot_length": PILOTS} | values)
        link.clients, link.weights = CLIENTS, WEIGHTS
        return link

    return make


def gamma(snr):
    return snr * PILOTS * BETA**2 / (1 + snr * PILOTS * BETA)


def blue_sinr(snr, share=1):
    return snr * share * gamma(snr) * (M - K) / (1 + snr * np.sum(share * (BETA - gamma(snr))))


def test_a_clients_channel_is_the_same_whoever_else_takes_part(some):
    few, everyone = some(antennas=4000), some(antennas=4000)
    everyone.clients = np.arange(6)
    uplink = few.uplink()
    ours, theirs = (next(each.intervals(1, 1)).channels for each in (uplink, everyone.uplink()))
    assert np.array_equal(ours, theirs[:, CLIENTS])
    np.testing.assert_allclose(uplink.fading, BETA)
    np.testing.assert_allclose(power(ours, 0), BETA, rtol=0.06)


@pytest.mark.parametrize(
    ("values", "share"),
    [({}, 1), ({"power_control": "capped", "power_cap_db": 10}, [10**-0.2, 1, 1])],
)
@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive"])
def test_blues_error_follows_the_participants(some, gaussian, scheme, values, share):
    link = some(scheme=scheme, iht_iterations=0, **values)
    estimates = [link.deliver(gaussian(K, 200)) for _ in range(400)]
    errors = [power(e.combined - e.symbols, 1) / power(e.symbols, 1) for e in estimates]
    np.testing.assert_allclose(np.mean(errors, 0), 1 / blue_sinr(10, np.array(share)), rtol=0.07)


def test_adaptive_clients_send_what_their_own_links_carry(some, gaussian):
    link = some(scheme="blue-adaptive", snr_db=4, scheme_options={"margin": 2.5})
    counts = 60 * np.log(1 + blue_sinr(10**0.4)) / (2.5 * np.log(200))
    assert len(set(counts.astype(int))) == K and counts.min() > 0.5
    sent = link.deliver(gaussian(K, 200)).sent
    assert np.count_nonzero(sent, axis=1).tolist() == counts.astype(int).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("cap_db", [200, 3])
def test_lmmse_counts_the_estimation_error_of_those_who_speak(some, gaussian, cap_db, silent):
    """Given Ĝ, the error's covariance is (I + ρ·P^½ĜᴴĜP^½ / σ²)⁻¹, with σ² = 1 + ρ·Σ p(β − γ)."""
    values = {"power_control": "capped", "power_cap_db": cap_db, "antennas": 3, "pilot_length": 3}
    link, symbols = some(combiner="lmmse", **values), gaussian(K, 300)
    share = np.minimum(1, 10 ** (cap_db / 10) * BETA.min() / BETA)
    if silent:
        symbols[0] = share[0] = 0
    known = 30 * BETA**2 / (1 + 30 * BETA)
    noise = 1 + 10 * share @ (BETA - known)
    gains = gaussian(20_000, 3, K) * np.sqrt(10 * share * known / noise)
    covariances = np.linalg.inv(np.eye(K) + gains.conj().mT @ gains)
    expected = np.diagonal(covariances.mean(0)).real * power(symbols, 1)

    estimates = np.array([link.uplink().send_separately(symbols) for _ in range(1500)])
    np.testing.assert_allclose(power(estimates - symbols, (0, 2)), expected, rtol=0.06)
    # Only the least error is orthogonal to the estimate, and this shows a wrong σ² far sooner.
    leak = np.mean((estimates - symbols) * estimates.conj(), (0, 2)).real
    assert (np.abs(leak) <= 0.04 * expected).all()


def test_lmmse_error_on_one_antenna_with_one_pilot(bench, gaussian):
    """ρ = β = τp = 1 gives γ = 1/2 and σ² = 3/2, so the error is E[3 / (3 + |g|²)] = 3e³·E₁(3)."""
    values = {"clients": 1, "antennas": 1, "pilot_length": 1, "snr_db": 0, "fading_db": 0}
    link, symbols = bench(combiner="lmmse", **values), gaussian(1, 60)
    errors = [link.uplink().send_separately(symbols) - symbols for _ in range(2000)]
    expected = 3 * np.exp(3) * special.exp1(3)
    assert power(errors) / power(symbols) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("scheme", ["sum-same", "sum-diff", "sum-dense"])
def test_a_sums_error_follows_the_weakest_participant(some, gaussian, scheme):
    link, found, expected = some(scheme=scheme, antennas=100, iht_iterations=0), [], []
    gain = 10 * PILOTS * BETA.min()
    known = gain * K**2 / (1 + gain * K)
    for _ in range(300):
        uplink = link.uplink()
        estimate = link.scheme.aggregate(gaussian(K, 200).astype("F"), uplink)
        rows = estimate.sent
        if scheme != "sum-dense":
            rows = np.array([uplink.matrix().forward(row) for row in rows])
        np.testing.assert_allclose(estimate.symbols, WEIGHTS @ rows, atol=1e-5)
        shares = WEIGHTS**2 * power(rows, 1)
        found.append(power(estimate.combined - estimate.symbols))
        expected.append(K**2 / (100 * known) * (shares.sum() + np.max(shares / BETA) / 10))
    assert np.mean(np.divide(found, expected)) == pytest.approx(1, rel=0.05)


def test_inversion_drops_by_small_scale_fading_and_pays_for_the_hardest_link(some, gaussian):
    """On one antenna a client's gain is its channel, so each round's noise can be foretold."""
    values = {"antennas": 1, "scheme_options": {"cutoff": 0.4}}
    link, twin = (some(scheme="channel-inversion", **values) for _ in range(2))
    ratios, left_out = [], 0
    for _ in range(150):
        updates = gaussian(K, 200)
        estimate = link.deliver(updates)
        found = estimate.update
        np.testing.assert_allclose(
            [estimate.symbols, estimate.combined], [WEIGHTS @ updates, found], atol=1e-5
        )
        gains = np.abs(next(twin.uplink().intervals(200, PILOTS)).channels[0]) ** 2
        weights = WEIGHTS * (gains >= 0.4 * BETA)
        left_out += np.count_nonzero(weights == 0)
        if not weights.any():
            assert not found.any()
            continue
        weights /= weights.sum()
        noise = np.max(weights**2 * power(updates, 1) / gains) / 10
        ratios.append(power(found - weights @ updates) / noise)
    assert left_out > 100 and len(ratios) < 150
    assert np.mean(ratios) == pytest.approx(1, rel=0.03)


def test_votes_arrive_as_strongly_as_the_weakest_participants(some):
    """On one antenna, two votes to one are overturned with chance (1 + e) / (2 + 3e), e = 2ρβ."""
    link = some(scheme="fsk-mv", antennas=1, snr_db=7, coherence_length=10)
    updates = np.array([[1], [-5], [2]]) * np.full(200, 1 + 1j)
    votes = np.concatenate([link.deliver(updates).update.view(np.float32) for _ in range(60)])
    vote = 2 * 10**0.7 * BETA.min()
    assert np.mean(votes < 0) == pytest.approx((1 + vote) / (2 + 3 * vote), abs=0.012)
