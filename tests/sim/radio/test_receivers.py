"""Combiners, and what the base station reckons of its errors, against the simulated signals."""

from pathlib import Path

import numpy as np
import pytest

from sim.radio.air import Air
from sim.radio.environment import Moment
from sim.radio.uplink import Uplink
from tests.helpers import power

OWN_MR = f"{Path(__file__).parents[3]}/examples/max_ratio.py:max_ratio"
BETA = 10 ** (np.array([-9, -6, -3, 0]) / 10)
SMALL = {"clients": 4, "antennas": 12, "pilot_length": 4, "fading_min_db": -9, "snr_db": 6}
CHANNELS = ["rayleigh", "correlated", "rician"]


def errors(link, symbols, count=600):
    found = [link.uplink().send_separately(symbols) - symbols for _ in range(count)]
    return power(found, (0, 2)) / power(symbols, 1)


@pytest.mark.parametrize("combiner", ["mr", OWN_MR])
def test_maximum_ratio_lets_the_others_through(bench, gaussian, combiner):
    """Given g_k, the others and the noise are white along it, and E[1/‖g_k‖²] = 1/(β_k·(M − 1))."""
    link = bench(combiner=combiner, channel_knowledge="perfect", **SMALL)
    wanted = (BETA.sum() - BETA + 10**-0.6) / (BETA * 11)
    np.testing.assert_allclose(errors(link, gaussian(4, 60), 1500), wanted, rtol=0.06)
    assert link.scheme.predicted_sinr() is None


def test_lmmse_gains_from_knowing_that_the_estimation_error_is_coloured(bench, gaussian):
    def as_if_white(channels, power, noise):
        level = np.trace(noise).real / len(noise)
        scaled = (channels * power).conj().T
        return scaled @ np.linalg.inv(channels @ scaled + level * np.eye(len(noise)))

    values = SMALL | {"channel": "correlated", "antennas": 6, "snr_db": 12}
    symbols = gaussian(4, 60)
    best, *others = (
        errors(bench(combiner=name, **values), symbols, 300).sum()
        for name in ("lmmse", as_if_white, "blue", "mr")
    )
    assert best < min(others)


@pytest.mark.slow
@pytest.mark.parametrize("combiner", ["blue", "lmmse", "mr"])
@pytest.mark.parametrize("channel", CHANNELS)
def test_a_recovery_is_told_the_variance_of_its_noise(bench, gaussian, channel, combiner):
    told = []

    def listen(matrix, symbols, sparsity, noise_variance):
        told.append(noise_variance)
        return np.zeros(matrix.shape[1])

    values = {"channel": channel, "combiner": combiner, "coherence_length": 44}
    link = bench(recovery=listen, power_control="capped", power_cap_db=5, **SMALL | values)
    found = [link.deliver(gaussian(4, 200) * [[1], [9], [1], [0.1]]) for _ in range(400)]
    ratios = [power(each.combined - each.symbols, 1) for each in found] / np.reshape(told, (-1, 4))
    np.testing.assert_allclose(ratios.mean(axis=0), 1, rtol=0.08)


@pytest.mark.parametrize("channel", CHANNELS[:2])
def test_and_so_is_that_of_a_sum(bench, gaussian, channel):
    told = []

    class Listen:
        def __call__(self, matrix, symbols, sparsity, config, noise_variance):
            told.append(noise_variance * config.clients / 4)
            return np.zeros(matrix.shape[1])

    link = bench(scheme="sum-diff", recovery=Listen, channel=channel, **SMALL | {"antennas": 40})
    found = [link.deliver(gaussian(4, 200)) for _ in range(600)]
    measured = [power(each.combined - each.symbols) for each in found]
    assert np.mean(np.divide(measured, told)) == pytest.approx(1, rel=0.08)


def test_symbols_that_a_scheme_has_changed_need_their_variance_passed(bench, gaussian):
    link = bench(recovery=lambda a, y, s, noise_variance: np.full(200, noise_variance), **SMALL)
    uplink = link.uplink()
    heard, matrices = uplink.send_separately(gaussian(4, 60)), [uplink.matrix()] * 2
    whole = uplink.recover(matrices * 2, heard, 1)
    assert np.array_equal(uplink.recover(matrices, heard[[3, 1]], 1), whole[[3, 1]])
    heard *= 2
    with pytest.raises(ValueError, match=r"asks for noise_variance.*pass it"):
        uplink.recover(matrices, heard[:2], 1)
    assert uplink.recover(matrices, heard[:2], 1, [5, 7])[:, 0].tolist() == [5, 7]


def test_a_released_recovery_keeps_its_own_argument_of_that_name(bench, gaussian):
    def positional(matrix, symbols, sparsity, noise_variance=3):
        return np.full(200, noise_variance)

    def option(matrix, symbols, sparsity, *, noise_variance=4):
        return np.full(200, noise_variance)

    found = [bench(recovery=f).deliver(gaussian(20, 200)).update[0] for f in (positional, option)]
    assert found == pytest.approx([3, 4])


@pytest.mark.parametrize("channel", CHANNELS)
def test_the_sinr_that_blue_adaptive_plans_with_is_the_one_that_it_meets(bench, gaussian, channel):
    options = {} if channel == "rayleigh" else {"angles_deg": [0, 6, 12, 60]}
    link = bench(scheme="blue-adaptive", channel=channel, channel_options=options, **SMALL)
    rayleigh = bench(**SMALL).scheme.predicted_sinr()
    for clients in (np.arange(4), np.array([0, 1, 3])):
        link.clients, link.weights = clients, np.full(len(clients), 1 / len(clients))
        sinr = link.uplink().mean_sinr()
        np.testing.assert_allclose(errors(link, gaussian(len(clients), 60)), 1 / sinr, rtol=0.17)
        assert link.air.uses == 64 and link.uplink().mean_sinr().any() and link.air.uses == 0
        counts = np.count_nonzero(link.deliver(gaussian(len(clients), 200)).sent, axis=1)
        carried = np.minimum(60 * np.log1p(sinr) / (1.75 * np.log(200)), 15)
        assert counts.tolist() == carried.astype(int).tolist()
        if len(clients) == 4:
            assert np.allclose(sinr, rayleigh, rtol=0.3) == (channel == "rayleigh")


def test_after_a_selection_that_saw_the_fading_the_sinr_is_that_fadings(bench):
    link = bench(channel_knowledge="perfect", **SMALL)
    for number in (1, 2):
        seen = link.environment.draw(Moment(number, 1))
        uplink = Uplink(
            link.station, Air(link.environment, link.clients, link.weights, number, seen)
        )
        gains = seen * np.sqrt(10**0.6 * BETA)
        wanted = 1 / np.linalg.inv(gains.conj().T @ gains).diagonal().real
        np.testing.assert_allclose(uplink.mean_sinr(), wanted, rtol=1e-5)


@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive", "sum-same", "sum-diff", "sum-dense"])
def test_each_rounds_closed_form_is_its_mean_error(bench, gaussian, scheme):
    link = bench(scheme=scheme, iht_iterations=0, **SMALL)
    silent_one = np.array([[1], [0], [3], [1]])
    found = [link.deliver(gaussian(4, 200) * silent_one) for _ in range(500)]
    rows = [0, 2, 3] if scheme.startswith("blue") else ...
    errors = [power((e.combined - e.symbols)[rows], -1) / power(e.symbols[rows], -1) for e in found]
    assert np.mean(errors) == pytest.approx(np.mean([e.predicted_nmse for e in found]), rel=0.06)
    other = bench(scheme=scheme, channel="rician", **SMALL)
    assert other.deliver(gaussian(4, 200)).predicted_nmse is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"combiner": lambda channels: channels}, r"shape \(K, M\) = \(4, 12\), not \(12, 4\)"),
        (
            {"aggregation": lambda updates, weights: updates},
            r"one update, \(200,\), not \(4, 200\)",
        ),
    ],
)
def test_a_part_that_returns_another_shape_is_named(bench, gaussian, values, message):
    with pytest.raises(ValueError, match=f"{next(iter(values))} = .*{message}"):
        bench(**SMALL | values).deliver(gaussian(4, 200))
