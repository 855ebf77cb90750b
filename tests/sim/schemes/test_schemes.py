import dataclasses

import numpy as np
import pytest
from scipy import stats

from sim.schemes.blue_adaptive import best_guess, entries_per_round


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def top(updates, count):
    threshold = np.sort(np.abs(updates), axis=1)[:, [-count]]
    return np.where(np.abs(updates) >= threshold, updates, 0)


@pytest.mark.parametrize("bits", [0, 2])
@pytest.mark.parametrize("scheme", ["blue", "sum-same", "sum-diff"])
def test_residual_plus_sent_is_the_input(bench, gaussian, scheme, bits):
    link, updates = bench(scheme=scheme, quantisation_bits=bits), gaussian(6, 20, 200)
    sent = np.array([link.deliver(each).sent for each in updates])
    assert (np.count_nonzero(sent, axis=2) == 4).all()
    np.testing.assert_allclose(
        sent.sum(0) + link.scheme.state["residuals"], updates.sum(0), atol=1e-5
    )
    if bits:
        assert all(len(np.unique(row[row != 0].view(np.float32))) <= 4 for row in sent[-1])


def test_the_genies_are_exact(bench, gaussian):
    updates = gaussian(20, 200)
    for scheme, delivered in [("genie", updates), ("sparse-genie", top(updates, 4))]:
        link = bench(scheme=scheme)
        link.weights = np.arange(20) / 190
        assert relative_error(link.deliver(updates).update, link.weights @ delivered) < 1e-6


@pytest.mark.parametrize("values", [{}, {"combiner": "lmmse"}, {"coherence_length": 50}])
def test_blue_on_a_clean_link_is_the_sparse_genie(bench, gaussian, values):
    updates = gaussian(20, 200)
    found = bench(scheme="blue", snr_db=140, **values).deliver(updates).update
    assert relative_error(found, top(updates, 4).mean(axis=0)) < 1e-3


def test_sum_same_follows_one_client_drawn_anew_each_round(bench):
    link, leaders = bench(scheme="sum-same", clients=4, sparsity=1), []
    for _ in range(200):
        link.scheme.state["residuals"][:] = 0
        sent = link.deliver(0.1 + np.eye(4, 200)).sent
        (leader,) = np.flatnonzero(sent.any(axis=0))
        assert sent[:, leader].all()
        leaders.append(leader)
    assert stats.chisquare(np.bincount(leaders, minlength=4)).pvalue > 0.001


@pytest.mark.parametrize(
    ("scheme", "entries"), [("sum-same", 2), ("sum-diff", 6), ("sum-dense", 200)]
)
def test_sum_tends_to_the_mean_as_antennas_grow(bench, gaussian, scheme, entries):
    link = bench(scheme=scheme, clients=3, sparsity=2, antennas=10_000, snr_db=80, pilot_length=1)
    estimate = link.deliver(gaussian(3, 200))
    assert np.count_nonzero(estimate.update) == entries
    assert relative_error(estimate.update, estimate.sent.mean(axis=0)) < 3 * np.sqrt(3 / 10_000)


def test_fsk_votes_err_as_the_ratio_of_two_exponential_energies(bench):
    """On one antenna, with energies of mean a and b, the second wins with chance b / (a + b)."""
    link = bench(scheme="fsk-mv", clients=5, antennas=1, snr_db=40, coherence_length=10)
    updates = np.array([9, 0.1, 3, 1, -50])[:, None] * np.full(200, 1 + 1j)
    votes = np.concatenate([link.deliver(updates).update.view(np.float32) for _ in range(20)])
    np.testing.assert_allclose(np.abs(votes), 1e-3)
    a, b = 1 + 2 * 4, 1 + 2 * 1  # ρ·β_min = 1, and a vote has energy 2
    assert np.mean(votes < 0) == pytest.approx(b / (a + b), abs=0.02)


def test_fsk_on_many_antennas_is_the_majority(bench, gaussian):
    link = bench(scheme="fsk-mv", clients=3, antennas=1000, snr_db=60)
    updates = gaussian(3, 200)
    majority = np.sign(np.sign(updates.view(float)).sum(axis=0))
    assert np.array_equal(np.sign(link.deliver(updates).update.view(np.float32)), majority)


def test_inversion_without_cutoff_or_noise_is_the_genie(bench, gaussian):
    link = bench(scheme="channel-inversion", snr_db=160, scheme_options={"cutoff": 0})
    updates = gaussian(20, 200)
    assert relative_error(link.deliver(updates).update, updates.mean(axis=0)) < 1e-3


def test_inversion_drops_clients_as_often_as_rayleigh_fading_says(bench):
    link = bench(scheme="channel-inversion", antennas=1, snr_db=140, scheme_options={"cutoff": 0.5})
    shares = np.array([link.deliver(np.eye(20, 200)).update[:20].real for _ in range(200)])
    assert np.mean(shares < 0.01) == pytest.approx(1 - np.exp(-0.5), abs=0.025)
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-2)


def test_entries_follow_capacity_up_to_the_limit_of_recovery():
    entries = entries_per_round(np.array([np.e - 1, 1e9]), 320, 6405, margin=2)
    np.testing.assert_allclose(entries, [160 / np.log(6405), 160 / np.log(6405 / 320)])


def test_the_best_guess_is_the_posterior_mean(gaussian):
    evidence = 2 * gaussian(12)
    phases = np.exp(2j * np.pi * np.arange(720) / 720)
    likelihood = np.exp(2 * (evidence[:, None] * phases.conj()).real)
    mean = likelihood @ phases / likelihood.sum()
    expected = np.where(np.abs(mean) == np.abs(mean).max(), mean, 0)
    np.testing.assert_allclose(best_guess(evidence), expected, atol=1e-6)


def test_adaptive_clients_lose_nothing_while_they_repeat(bench, gaussian):
    link, updates = bench(scheme="blue-adaptive", snr_db=15), gaussian(9, 20, 200)
    sent = np.array([link.deliver(each).sent for each in updates])
    state = link.scheme.state
    under_way = state["message"] * (state["repeats"] > 0)[:, None]
    assert under_way.any()
    np.testing.assert_allclose(
        sent.sum(0) + under_way + state["residuals"], updates.sum(0), atol=1e-5
    )
    assert (np.diff(np.count_nonzero(sent, axis=(0, 2))) >= 0).all()
    assert link.air.uses == 60 + 20


def test_adaptive_delivers_over_a_link_on_which_blue_is_worse_than_silence(bench, gaussian):
    def error(scheme):
        link = bench(scheme=scheme, clients=1, antennas=9, fading_db=0, snr_db=-17, pilot_length=50)
        estimates = [link.deliver(gaussian(1, 200)) for _ in range(400)]
        return relative_error(
            np.array([each.update for each in estimates]),
            np.array([each.sent[0] for each in estimates]),
        )

    assert error("blue-adaptive") < 0.6
    assert error("blue") > 1


@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive"])
def test_under_blue_each_client_measures_with_its_own_matrix(bench, gaussian, scheme):
    link = bench(scheme=scheme, snr_db=80)
    link.clients, link.weights = np.array([3, 11]), np.array([0.5, 0.5])
    estimate = link.deliver(gaussian(2, 200))
    for client, sent, symbols in zip([3, 11], estimate.sent, estimate.symbols, strict=True):
        assert relative_error(symbols, link.matrices.draw(1, client).forward(sent)) < 1e-5


@pytest.mark.parametrize(
    ("values", "holds"),
    [
        ({"antennas": 21}, True),
        ({"antennas": 20}, False),
        ({"combiner": "lmmse"}, False),
        ({"participation": 0.5}, False),
        ({"scheme": "sum-same"}, False),
    ],
)
def test_a_sinr_is_predicted_only_where_the_closed_form_holds(bench, values, holds):
    assert (bench(**values).scheme.predicted_sinr() is not None) == holds


def test_a_weak_client_repeats_until_its_link_has_carried_one_entry(bench, gaussian):
    """The server's guess is rebuilt here from dense matrices and what the server heard."""
    values = {"clients": 2, "antennas": 12, "fading_db": [0, -20], "snr_db": -3}
    link = bench(scheme="blue-adaptive", channel_knowledge="perfect", **values)
    link.clients, link.weights = np.array([1]), np.ones(1)
    sinr = 10**-0.3 * 0.01 * (12 - 1)
    assert 1 / 3 < 60 * np.log1p(sinr) / (1.75 * np.log(200)) < 1 / 2
    evidence = 0
    for t in range(1, 13):
        estimate = link.deliver(50 * gaussian(1, 200))
        columns = np.array([link.matrices.draw(t, 1).forward(unit) for unit in np.eye(200)])
        size, norms = np.linalg.norm(estimate.symbols), np.linalg.norm(columns, axis=1)
        # Each of the 60 symbols, scaled to a norm of 1, has noise of variance 1 / (60·SINR).
        evidence += 60 * sinr * columns.conj() @ estimate.combined[0] / (size * norms)
        if t % 3:
            assert not estimate.update.any() and not estimate.sent.any()
        else:
            assert relative_error(estimate.update, size / norms * best_guess(evidence)) < 1e-3
            evidence = 0


def test_votes_take_two_symbols_for_each_weight_of_an_odd_model(bench, gaussian):
    link = bench(scheme="fsk-mv")
    link.scheme.system = dataclasses.replace(link.system, model_size=399)
    assert link.deliver(gaussian(20, 200)).update[-1].imag == 0
    assert link.air.uses == 2 * 399
