"""Whole runs on the link alone: selections, every scheme on every channel, and users' parts."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from sim import Channel, Config, Estimate, InputError, Scheme, simulate
from sim.parts.registry import CHANNELS, SCHEMES
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.simulation import Simulation

AGEING = f"{Path(__file__).parents[2]}/examples/ageing.py:Ageing"
ALONE = Config(
    updates="gaussian",
    update_size=100,
    rounds=6,
    clients=5,
    antennas=8,
    pilot_length=5,
    sparsity=3,
    matrices="fourier",
)


def rounds_of(config, look=lambda updates, uplink: uplink.clients.tolist()):
    """What `look` makes of each round."""
    found = []

    class Watch(Scheme):
        def aggregate(self, updates, uplink):
            found.append(look(updates, uplink))
            return Estimate(updates[0])

    list(simulate(config.replace(scheme=Watch)))
    return found


def gains_met(updates, uplink):
    channels = next(uplink.intervals(1, 1)).channels
    return dict(zip(uplink.clients.tolist(), np.sum(np.abs(channels) ** 2, 0), strict=True))


def test_at_random_every_subset_is_equally_likely_whatever_came_before():
    rounds = list(map(tuple, rounds_of(ALONE.replace(clients=4, participation=0.5, rounds=1440))))
    pairs = Counter(zip(rounds[::2], rounds[1::2], strict=True))
    assert all(first < second for first, second in rounds)
    assert len(pairs) == 6 * 6
    assert stats.chisquare(list(pairs.values())).pvalue > 0.001


def test_round_robin_goes_through_the_clients_in_order():
    found = rounds_of(ALONE.replace(participation=0.4, selection="round-robin"))
    assert found == [[0, 1], [2, 3], [0, 4], [1, 2], [3, 4], [0, 1]]


class Drifting(Channel):
    """Each draw keeps most of the last."""

    def covariance(self, client):
        return 1

    def draw(self, rng):
        new = super().draw(rng)
        self.state["last"] = 0.8 * self.state.get("last", new) + 0.6 * new
        return self.state["last"]


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("channel", ["rayleigh", "correlated", Drifting])
def test_best_channel_sees_the_fading_that_the_round_then_meets(channel, relative):
    config = ALONE.replace(channel=channel, fading_db=[0, -1, -2, -3, -4], rounds=20)
    choosing = {"selection": "best-channel", "selection_options": {"relative": relative}}
    chosen = rounds_of(config.replace(participation=0.4, **choosing), gains_met)
    for few, everyone in zip(chosen, rounds_of(config, gains_met), strict=True):
        scores = {k: gain * 10 ** (relative * k / 10) for k, gain in everyone.items()}
        assert few == {k: everyone[k] for k in sorted(scores, key=scores.get)[-2:]}
    assert len({tuple(few) for few in chosen}) > 2


def test_a_selection_that_looks_makes_the_channel_count_even_for_the_genie():
    def ids(**values):
        configs = (ALONE.replace(scheme="genie", channel=name, **values) for name in CHANNELS)
        return len({prepare(config).run_id for config in configs})

    assert ids(participation=0.4) == ids(selection="best-channel") == 1
    assert ids(participation=0.4, selection="best-channel") == len(CHANNELS)
    assert prepare(ALONE.replace(selection="round-robin")).run_id == prepare(ALONE).run_id


def test_a_users_selection_may_take_fewer_clients_or_none():
    def every_other_round(clients, count, round_number):
        return {4, 1} if round_number % 2 else []

    records = list(simulate(ALONE.replace(selection=every_other_round)))
    assert [record.channel_uses for record in records] == [0, 35, 35, 70, 70, 105, 105]
    assert [nmse is None for nmse in records[1].symbol_nmse] == [True, False, True, True, False]


@pytest.mark.parametrize(
    "chosen", [[0, 0], [0, 5], [-1], [0, 1, 2], [0.5], [True, False], [[0, 1]]]
)
def test_any_other_answer_of_a_selection_is_named(chosen):
    with pytest.raises(ValueError, match=r"selection = .* must return"):
        list(simulate(ALONE.replace(participation=0.4, selection=lambda clients, count: chosen)))


@pytest.fixture(scope="module")
def channel_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("channels") / "h.npz"
    draws = np.random.default_rng(0).normal(size=(50, 200, 5, 2)) @ [1e-6, 1e-6j]
    np.savez(file, h=draws, axes="draw antenna client")
    return file


@pytest.mark.parametrize("channel", [*CHANNELS, AGEING, "file"], ids=lambda name: name[-10:])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_delivers_on_every_channel_in_a_cell(scheme, channel, channel_file):
    """One entry stands out in every update, with the same sign, and must come out on top."""
    values = {"scheme": scheme, "channel": channel_file if channel == "file" else channel}
    values |= {"placement": "cell", "transmit_power_dbm": 50, "participation": 0.8}
    values["antennas"] = 200 if scheme.startswith("sum") else 64  # a sum needs a hardened channel
    if channel == AGEING:
        values["channel_options"] = {"speed_kmh": 3}
    run, found = Simulation(prepare(ALONE.replace(**values)), None), []
    run.source.updates = lambda clients, t: np.tile(np.arange(100) == t, (4, 1)) - np.float32(0.01)
    run.source.learn = lambda update, t: found.append((update.argmax(), update.max()))
    list(run.records())
    places, sizes = np.transpose(found)
    assert places.tolist() == [1, 2, 3, 4, 5, 6]
    assert sizes.mean() == pytest.approx(1e-3 if scheme == "fsk-mv" else 1, rel=0.3)


class Released(Scheme):
    """As one could be written before there were channels, placements or physical units."""

    uses = frozenset({"snr_db", "antennas", "pilot_length"})

    def aggregate(self, updates, uplink):
        heard = next(uplink.intervals(1, 1)).send_data(np.eye(5)[:, :1])
        self.state["seen"] = np.array([self.system.config.snr_db, *uplink.fading, *heard[:, 0]])
        return Estimate(updates[0])

    def predicted_sinr(self):
        return np.ones(5)


def test_a_released_scheme_follows_the_channel_the_placement_and_the_power():
    changes = [{}, {"channel": "rician"}, {"placement": "cell"}, {"transmit_power_dbm": 20}]
    setups = [prepare(ALONE.replace(scheme=Released, **change)) for change in changes]
    runs = [Simulation(setup, None) for setup in setups]
    plain, rician, cell, physical = (
        list(run.records()) and run.state()["scheme/seen"] for run in runs
    )
    assert np.array_equal(plain[:6], rician[:6]) and not np.allclose(plain[6:], rician[6:])
    assert cell[1:6].max() < 1e-7 and plain[1:6].max() == 1
    assert physical[0] == pytest.approx(113.99, abs=0.01) and np.abs(physical[6:]).mean() > 1e3
    assert [run.predicted_sinr is None for run in runs] == [False, True, False, False]
    assert vars(prepare(setups[3].config).config) == vars(setups[3].config)


@pytest.mark.parametrize(
    ("values", "drawn"),
    [
        ({}, True),
        ({"placement": "cell", "transmit_power_dbm": 20}, True),
        ({"channel": "correlated"}, False),
        ({"channel": AGEING}, False),
        ({"combiner": "mr"}, False),
        ({"selection": lambda clients, count, channels: range(5)}, False),
    ],
)
def test_a_closed_form_is_given_only_where_it_holds(values, drawn):
    run = Simulation(prepare(ALONE.replace(**values)), None)
    assert (run.predicted_sinr is not None) == drawn
    assert (list(run.records())[-1].predicted_nmse is not None) == drawn


class Counting:
    def __init__(self):
        self.state = {"calls": np.array(0)}

    def count(self):
        self.state["calls"] = self.state["calls"] + 1
        return int(self.state["calls"])


class Turns(Counting):
    def __call__(self, clients, count):
        return (self.count() + np.arange(count)) % clients


class Fading(Counting):
    def __call__(self, updates, weights):
        return weights @ updates / self.count()


class Loaded(Counting):
    def __call__(self, channels):
        return np.linalg.pinv(channels) * (1 + 1 / self.count())


@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive", "digital", "uniform-forcing"])
@pytest.mark.parametrize("channel", ["correlated", Drifting])
def test_a_run_whose_parts_remember_resumes_to_the_same_bits(scheme, channel):
    values = {"scheme": scheme, "channel": channel, "combiner": Loaded}
    if scheme == "blue":
        values |= {"selection": Turns, "participation": 0.8, "aggregation": Fading}
    setup = prepare(ALONE.replace(**values))
    first, second = Simulation(setup, None), Simulation(setup, None)
    early = [first.step() for _ in range(4)]
    second.restore(first.state())
    assert [*early, *second.records()] == list(Simulation(setup, None).records())


@pytest.mark.parametrize(
    ("values", "energy"),
    [
        ({"scheme": "blue"}, 5 * (5 + 30)),
        ({"scheme": "digital"}, 5 * (5 + 30)),
        ({"scheme": "blue", "channel_knowledge": "perfect", "coherence_length": 20}, 5 * (10 + 30)),
        ({"power_control": "capped", "power_cap_db": 0}, 5 * 5 + 30 * 1.1111),
        ({"scheme": "fsk-mv"}, 200 * 1.1111),
        ({"scheme": "sparse-genie"}, 0),
    ],
)
def test_energy_counts_pilots_and_data_at_each_clients_power(values, energy):
    """The fading falls by 10 dB from client to client, so β_min/β adds up to 1.1111."""
    found = [record.energy for record in simulate(ALONE.replace(**values))]
    assert found == pytest.approx(energy * np.arange(7), rel=1e-5)


def test_gaussian_updates_are_standard_and_the_same_whoever_takes_part():
    config = ALONE.replace(update_size=2000)
    everyone = rounds_of(config, lambda updates, uplink: updates)
    few = rounds_of(config.replace(participation=0.4), lambda x, uplink: (uplink.clients, x))
    assert all(np.array_equal(x[k], y) for x, (k, y) in zip(everyone, few, strict=True))
    values = np.ravel(everyone).view(np.float32)
    assert stats.kstest(values, "norm").pvalue > 0.001 and len(set(values[::1000])) == 60


def test_the_link_alone_needs_no_data_and_ignores_learning(tmp_path):
    config = ALONE.replace(dataset=tmp_path / "none.npz", batch_size=10**6, local_lr=1)
    assert prepare(config).run_id == prepare(ALONE).run_id
    assert {record.accuracy for record in simulate(config, tmp_path)} == {None}
    assert list(tmp_path.iterdir()) == []


def test_a_file_of_updates_is_replayed_in_order_with_its_weights(tmp_path):
    updates = np.arange(4 * 6 * 7.0).reshape(4, 6, 7)
    np.savez(tmp_path / "u.npz", updates=updates, weights=[1, 1, 2, 2, 4, 9])
    found = rounds_of(ALONE.replace(updates=tmp_path / "u.npz"), lambda x, up: (x, up.weights))
    for (sent, weights), number in zip(found, [0, 1, 2, 3, 0, 1], strict=True):
        assert np.array_equal(np.hstack([sent.real, sent.imag])[:, :7], updates[number, :5])
        assert weights.tolist() == [0.1, 0.1, 0.2, 0.2, 0.4]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"u": np.ones((2, 4, 9))}, "clients = 5: .* only 4"),
        ({"u": np.ones((5, 9))}, r"must be real numbers, \(rounds, clients, d\)"),
        ({"u": np.full((2, 5, 9), np.inf)}, r"has inf at \(0, 0, 0\)"),
        ({"updates": np.ones((2, 5, 9)), "weights": [1, 0]}, "weights must be 5 numbers"),
        ({"x_train": np.ones((2, 5, 9)), "y_train": [1, 0]}, "has no array 'updates'"),
    ],
)
def test_a_file_of_updates_that_cannot_serve_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "u.npz", **arrays)
    with pytest.raises(InputError, match=message):
        prepare(ALONE.replace(updates=tmp_path / "u.npz"))


def channel_with(**methods):
    return type("Mine", (Channel,), {"covariance": lambda self, client: 1} | methods)


def tilted(self, client):
    steering = self.site.steering[:, client]
    return np.outer(steering, steering.conj())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"snr_db": 30, "transmit_power_dbm": 20}, "114.0 dB, both give the power: keep one"),
        ({"placement": "cell", "placement_options": {"radius_m": 20}}, "at most radius_m = 20"),
        ({"channel": "rician", "channel_options": {"angles_deg": [1]}}, "each of the 5 clients"),
        ({"channel": "correlated", "antennas": 50_000}, "GiB of memory"),
        ({"scheme": "uniform-forcing", "pilot_length": 4}, "needs an orthogonal pilot"),
        ({"scheme": "digital", "antennas": 4}, "as many antennas"),
        ({"scheme": "sum-same", "aggregation": Fading}, "sees only their sum"),
        ({"combiner": lambda h, sigma: h}, "may also ask for power, noise, config"),
        ({"channel": type("Mine", (Channel,), {})}, r"must define covariance\(client\)"),
        ({"channel": channel_with(__init__=lambda self, site: None)}, r"super\(\).__init__\(site"),
        ({"channel": channel_with(covariance=lambda self, k: np.eye(3))}, r"shape \(8, 8\)"),
        ({"channel": channel_with(covariance=lambda self, k: 2 * np.eye(8))}, "mean square of 2"),
        ({"channel": channel_with(covariance=lambda self, k: np.tri(8))}, "Hermitian"),
        ({"channel": channel_with(draw=lambda self, rng: np.ones((5, 8)))}, r"= \(8, 5\)"),
        ({"placement": lambda clients, rng: np.zeros(3)}, r"β in dB, \(5,\)"),
        ({"placement": lambda clients, rng: np.full(5, -np.inf)}, "within ±300 dB"),
    ],
)
def test_planning_refuses_what_cannot_run(values, message):
    with pytest.raises(InputError, match=message):
        list(Trial(prepare(ALONE.replace(**values))).own_radio())


@pytest.mark.parametrize(
    ("covariance", "draw", "note"),
    [
        (tilted, lambda self, rng: self.site.steering * np.exp(7j * rng.random(5)), ""),
        (tilted, lambda self, rng: self.site.steering.conj() * np.exp(7j * rng.random(5)), "wrong"),
        (lambda self, k: 1, lambda self, rng: self.site.steering, "wrong statistics"),
        (lambda self, k: 1, lambda self, rng: rng.normal(size=(8, 5, 2)) @ [1, 1j], "2 times the"),
    ],
)
def test_draws_that_do_not_have_their_covariance_get_a_note(covariance, draw, note):
    config = ALONE.replace(channel=channel_with(covariance=covariance, draw=draw))
    assert [note in each for each in Trial(prepare(config)).own_radio()] == [True] * bool(note)


def test_a_users_placement_gives_the_fading_and_the_angles():
    def street(clients, rng, *, step_db=2.0):
        return -step_db * np.arange(clients), np.full(clients, 30)

    values = {"channel": "rician", "channel_options": {"k_factor_db": 200}}
    config = ALONE.replace(placement=street, placement_options={"step_db": 10}, **values)
    met, *_ = rounds_of(config, lambda updates, uplink: next(uplink.intervals(1, 1)).channels)
    np.testing.assert_allclose(np.abs(met[0]) ** 2, 10.0 ** -np.arange(5))
    np.testing.assert_allclose(met[1:] / met[:-1], 1j, atol=1e-6)
