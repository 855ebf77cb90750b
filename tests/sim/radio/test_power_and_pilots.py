"""Power control and shared pilots, by Monte Carlo on the simulated signals."""

import numpy as np
import pytest
from scipy.optimize import minimize

from sim import Channel, Config, InputError, simulate
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.radio.separate import Separation
from tests.helpers import power

ALONE = Config(updates="gaussian", update_size=200, rounds=2, sparsity=3, matrices="fourier")
REUSED = ALONE.replace(clients=6, pilot_length=3, antennas=12, pilots="reused", fading_min_db=-10)


def measured_sinr_db(link, symbols, trials=150):
    errors = [link.uplink().send_separately(symbols) - symbols for _ in range(trials)]
    return 10 * np.log10(power(symbols, axis=1) / power(errors, axis=(0, 2)))


@pytest.mark.parametrize(
    ("rule", "options", "weakest", "strongest"),
    [
        ("full", {}, 4.388, 46.149),
        ("fractional", {"exponent": 0.5}, 6.468, 28.228),
        ("fractional", {"exponent": 1}, 6.792, 8.553),
        ("max-min", {}, 6.840, 6.840),
    ],
)
def test_each_rule_gives_its_sinr(bench, gaussian, rule, options, weakest, strongest):
    link = bench(power_control=rule, power_control_options=options)
    predicted = 10 * np.log10(link.scheme.predicted_sinr())
    assert predicted[[0, -1]] == pytest.approx([weakest, strongest], abs=5e-4)
    assert measured_sinr_db(link, gaussian(20, 60)) == pytest.approx(predicted, abs=0.25)


def test_full_inversion_of_pilots_and_data_is_the_link_of_the_weakest_on_less_energy(
    bench, gaussian
):
    options, symbols = {"exponent": 1, "pilots": True}, gaussian(20, 60)
    quiet = bench(power_control="fractional", power_control_options=options)
    weak = bench(fading_db=[-40])
    found, expected = (measured_sinr_db(link, symbols, 5) for link in (quiet, weak))
    assert found == pytest.approx(expected, abs=1e-3)
    assert quiet.scheme.predicted_sinr() == pytest.approx(weak.scheme.predicted_sinr())
    assert quiet.air.energy / weak.air.energy == pytest.approx(0.156, abs=5e-4)


def test_a_users_rule_for_pilots_and_data_has_its_closed_form_in_each_round(bench, gaussian):
    def rule(fading, clients):
        return 1 / (1 + clients), np.linspace(1, 0.1, len(fading))

    link, symbols = bench(power_control=rule, clients=4, fading_db=[-25]), gaussian(4, 60)
    snr, pilots, data = 10**0.5, *rule(np.ones(4), np.arange(4))
    known = snr * 20 * pilots / (1 + snr * 20 * pilots)
    sinr = snr * data * known * 96 / (1 + snr * data @ (1 - known))
    assert measured_sinr_db(link, symbols) == pytest.approx(10 * np.log10(sinr), abs=0.2)
    (uplink := link.uplink()).send_separately(symbols)
    assert uplink.predicted_nmse == pytest.approx(np.mean(1 / sinr))
    assert link.scheme.predicted_sinr() is None  # nothing says that it is the same in each round


def test_the_closed_form_counts_a_silenced_client_as_having_lost_everything():
    config = ALONE.replace(power_control=lambda fading: fading > fading.min(), measurements=100)
    records = list(simulate(config.replace(rounds=20, fading_min_db=-30)))[1:]
    assert {record.symbol_nmse[0] for record in records} == {1}
    measured = np.mean([record.symbol_nmse for record in records])
    assert records[-1].predicted_nmse == pytest.approx(measured, rel=0.01)


class Steady(Channel):
    def covariance(self, client):
        return 1

    def draw(self, rng):
        return np.exp(2j * np.pi * rng.random((1, self.site.config.clients)))


def forced(bench, updates, optimal, weights=None):
    """One antenna, the gains (0.1, 0.5, 1, 4) and noise of 0.1: the error, and each one's power."""
    powers = []

    def watch(signals, rng, is_pilot):
        powers.extend([] if is_pilot else [power(signals, axis=1)])
        return signals

    values = {"scheme": "uniform-forcing", "scheme_options": {"optimal_power": optimal}}
    values |= {"clients": 4, "antennas": 1, "pilot_length": 4, "coherence_length": 10**6}
    values |= {"snr_db": 10, "fading_db": 10 * np.log10([0.1, 0.5, 1, 4]), "channel": Steady}
    link = bench(updates.shape[1], transmitter=watch, **values)
    link.weights = link.weights if weights is None else weights
    return power(link.deliver(updates).update - link.weights @ updates), powers[0]


@pytest.mark.parametrize(
    ("optimal", "error", "powers"),
    [(True, 0.5, [1, 0.8, 0.4, 0.1]), (False, 1, [1, 0.2, 0.1, 0.025])],
)
def test_the_optimal_rule_for_a_sum_halves_the_error(bench, gaussian, optimal, error, powers):
    found, spent = forced(bench, gaussian(4, 100_000), optimal)
    assert 4**2 * found == pytest.approx(error, rel=0.02)  # of the sum, not the mean
    assert spent == pytest.approx(powers, rel=0.02)


def test_with_unequal_updates_no_numerical_search_finds_less_error(bench, gaussian):
    spreads, weights = np.array([1, 3, 0.5, 2]), np.array([0.1, 0.4, 0.3, 0.2])
    found, _ = forced(bench, spreads[:, None] * gaussian(4, 100_000), True, weights)

    def error(x):  # the amplitudes, and the receiver's factor
        arriving = x[4] * x[:4] * np.sqrt([0.1, 0.5, 1, 4])
        return np.sum((arriving - weights * spreads) ** 2) + 0.1 * x[4] ** 2

    best = minimize(error, [0.5] * 5, bounds=[(0, 1)] * 4 + [(0, None)])
    assert found == pytest.approx(best.fun, rel=0.02)


def test_the_optimal_rules_closed_form_includes_its_bias():
    config = ALONE.replace(scheme="uniform-forcing", update_size=40_000, antennas=2, snr_db=20)
    plain, optimal = (
        list(simulate(config.replace(scheme_options={"optimal_power": each})))[-1]
        for each in (False, True)
    )
    assert optimal.symbol_nmse[0] == pytest.approx(optimal.predicted_nmse, rel=0.03)
    assert optimal.symbol_nmse[0] < plain.symbol_nmse[0] / 2


def estimates(link, trials):
    """The true channels and their estimates, each (trials, M, K)."""
    found = []
    for _ in range(trials):
        (interval,) = (uplink := link.uplink()).intervals(1, link.config.pilot_length)
        found.append((interval.channels, uplink.estimate_channels(interval)))
    return map(np.array, zip(*found, strict=True))


def test_two_clients_on_one_pilot_have_parallel_contaminated_estimates(bench):
    values = {"clients": 2, "pilot_length": 1, "snr_db": 10, "fading_db": 10 * np.log10([1, 0.25])}
    true, known = estimates(bench(pilots="reused", combiner="lmmse", **values), 300)
    errors = power(known - true, axis=(0, 1)) / [1, 0.25]
    assert errors == pytest.approx([7 / 27, 22 / 27], rel=0.02)
    np.testing.assert_allclose(known[..., 1], known[..., 0] / 4, rtol=1e-6)


@pytest.mark.parametrize(
    "channel",
    [
        {"channel": "correlated", "snr_db": 5, "fading_min_db": -6},
        {"channel": "rician", "snr_db": 5, "fading_min_db": -6},
        {"channel": "cell-free", "channel_options": {"side_m": 100}, "snr_db": 90},
    ],
    ids=lambda values: values["channel"],
)
def test_shared_pilots_leave_an_error_that_is_orthogonal_and_has_the_stated_covariance(
    bench, channel
):
    """The two conditions that make an estimate the linear MMSE one, and its `noise` right."""
    asked = []

    def combiner(channels, noise):
        asked.append(noise)
        return np.linalg.pinv(channels)

    values = {"clients": 4, "antennas": 4, "pilot_length": 2, "pilots": "reused"}
    values |= {"power_control": "fractional", "power_control_options": {"pilots": True}}
    link = bench(combiner=combiner, **values, **channel)
    true, known = estimates(link, 3000)
    error, scale = true - known, np.sqrt(link.fading)
    for partner in ([0, 1, 2, 3], [2, 3, 0, 1]):
        products = np.einsum("tmk,tnk->kmn", error / scale, (known / scale)[..., partner].conj())
        assert np.abs(products).max() / 3000 < 0.08

    link.uplink()
    shares = np.array([1, 0.5, 0.2, 0.7])
    Separation(link.air, next(link.air.intervals(1, 2)), shares, link.station.combiner)
    leak = link.air.snr * np.einsum("tmk,tnk,k->mn", error, error.conj(), shares) / 3000
    assert np.linalg.norm(asked[0] - np.eye(4) - leak) < 0.06 * np.linalg.norm(leak)


@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive", "digital"])
@pytest.mark.parametrize("channel", ["rayleigh", "tdl"])
def test_zero_forcing_on_shared_pilots_is_refused_and_another_combiner_named(scheme, channel):
    with pytest.raises(InputError, match=r'does not exist here.*combiner = "lmmse"'):
        prepare(REUSED.replace(scheme=scheme, channel=channel))


@pytest.mark.parametrize(
    "values",
    [
        {"channel": "ris", "channel_options": {"phases": "random"}},
        {"channel": "correlated", "channel_options": {"angles_deg": [10] * 6}},
        {"channel": "cell-free", "channel_options": {"access_points": 1}},
        {"pilots": lambda fading, pilot_length: [0] * 6, "pilot_length": 6},
    ],
)
def test_where_only_a_trial_can_tell_both_plan_and_the_run_refuse_it(values):
    config = REUSED.replace(**values)
    with pytest.raises(InputError, match="does not exist here"):
        Trial(prepare(config)).own_radio()
    with pytest.raises(ValueError, match="does not exist here"):
        list(simulate(config))


@pytest.mark.parametrize(
    "values",
    [
        {"combiner": "lmmse"},
        {"combiner": "mr"},
        {"channel": "correlated", "channel_options": {"angular_spread_deg": 3}},
        {"scheme": "uniform-forcing"},
        {"channel_knowledge": "perfect"},
    ],
)
def test_what_exists_on_shared_pilots_runs_with_a_closed_form_only_if_one_holds(values):
    config = REUSED.replace(**values)
    assert Trial(prepare(config)).own_radio() == []
    *_, last = simulate(config)
    assert np.isfinite(last.symbol_nmse).all()
    assert (last.predicted_nmse is not None) == bool({"scheme", "channel_knowledge"} & {*values})


def test_reuse_with_enough_pilots_is_orthogonal():
    reused, plain = (list(simulate(ALONE.replace(pilots=x))) for x in ("reused", "orthogonal"))
    assert reused == plain


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"power_control": lambda fading: 1 / fading}, "from 0 to 1, not in dB or watts"),
        ({"power_control": lambda fading: -3.0 + 0 * fading}, "from 0 to 1"),
        ({"power_control": lambda fading: fading * np.nan}, "from 0 to 1"),
        ({"power_control": lambda fading: 0.5}, r"for each of the round's clients, \(20,\)"),
        ({"power_control": lambda fading: (1, fading)}, "or a pair of those"),
        ({"power_control": lambda fading: (fading > 0.1, fading)}, "gives a pilot no power"),
        ({"pilots": lambda fading, count: np.arange(1, 21)}, "from 0 to 19"),
        ({"pilots": lambda fading, count: np.arange(20) / 2}, "whole number"),
        ({"pilots": 10}, "did you mean pilot_length"),
        ({"pilot_length": 10}, 'unless pilots = "reused"'),
    ],
)
def test_mistakes_are_refused_before_any_run(values, words):
    with pytest.raises(InputError, match=words):
        Trial(prepare(ALONE.replace(**values))).own_radio()
