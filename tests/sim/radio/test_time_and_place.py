"""Clients that move and channels that change: all that depends on β follows it, or we are told."""

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import airsweep
from sim import Blue, Channel, Config, InputError, simulate
from sim.errors import InputWarning
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.radio.air import Interval
from sim.radio.uplink import Uplink
from sim.simulation import Simulation

ROOT = Path(__file__).parents[3]
WALK = ROOT / "examples/random_walk.py"
ALONE = Config(updates="gaussian", update_size=200, rounds=4, sparsity=3, matrices="fourier")
ALONE = ALONE.replace(clients=4, antennas=16, pilot_length=4)
WITH_RADIO = [name for name in SCHEMES if "genie" not in name]
BEFORE, AFTER = ([0, 0, -5, 3], [0, 20, 40, 60]), ([-20, -31, -25, -12], [70, -10, 5, 30])


def jumping(clients, rng, round_number):
    return AFTER if round_number == 4 else BEFORE


def link_of(record):
    return record.symbol_nmse, record.predicted_nmse


class WithoutResiduals(Blue):
    def sparsify(self, updates, uplink, counts=None):
        return updates * (np.arange(updates.shape[1]) < 3)

    def merge(self, recovered, uplink):
        airsweep.log_metric("sinr", uplink.mean_sinr().prod())
        airsweep.log_metric("fading", self.system.fading.prod())
        return super().merge(recovered, uplink)


@pytest.mark.parametrize("channel", ["rayleigh", "correlated", "rician", "ris"])
@pytest.mark.parametrize(
    "values",
    [
        {"scheme": "sum-dense"},
        {"scheme": "uniform-forcing", "participation": 0.5, "selection": "best-channel"},
        {"scheme": WithoutResiduals, "power_control": "max-min"},
        {"scheme": WithoutResiduals, "combiner": "lmmse", "pilots": "reused", "pilot_length": 2},
    ],
    ids=["sum", "selection", "power", "reuse"],
)
def test_a_round_after_a_move_is_that_of_clients_who_were_always_there(values, channel):
    config = ALONE.replace(channel=channel, **values)
    moved, there = (
        list(simulate(config.replace(placement=each)))[-1] for each in (jumping, lambda *_: AFTER)
    )
    assert link_of(moved) == link_of(there)
    assert moved.metrics == there.metrics


def test_blue_adaptive_sends_fewer_entries_as_a_client_walks_away():
    counts = []

    class Counting(SCHEMES["blue-adaptive"].load()):
        def sparsify(self, updates, uplink, each):
            counts.append(each.tolist())
            return super().sparsify(updates, uplink, each)

    def leaving(clients, rng, round_number):
        return [0, 0, 0, -11 * round_number]

    list(simulate(ALONE.replace(scheme=Counting, placement=leaving, measurements=40)))
    assert counts[0] == [10] * 4 and counts[-1][:3] == [10] * 3 and counts[-1][3] < 3


class Turning(Channel):
    """It has no randomness, so any scheme's history shows in its channels."""

    def covariance(self, client):
        return 1

    def draw(self, rng, round_number, interval):
        config = self.site.config
        waves = np.outer(np.arange(config.antennas), 1 + np.arange(config.clients))
        return np.exp(2j * np.pi * waves / config.antennas + 1j * (round_number + interval / 100))


def test_all_schemes_meet_the_same_walk_and_the_same_channel(monkeypatch):
    assert len(WALK.read_text().splitlines()) < 20
    met, send = {}, Interval.send_data

    def watched(interval, symbols):
        met.setdefault(interval.moment, []).append(interval.channels)
        return send(interval, symbols)

    monkeypatch.setattr(Interval, "send_data", watched)
    config = ALONE.replace(placement=f"{WALK}:random_walk", transmit_power_dbm=20, channel=Turning)
    for scheme in WITH_RADIO:
        list(simulate(config.replace(scheme=scheme, coherence_length=60)))
    assert all(np.array_equal(each, found[0]) for found in met.values() for each in found)
    firsts = [met[number, 1, None] for number in range(1, 5)]
    assert [len(each) for each in firsts] == [len(WITH_RADIO)] * 4
    assert len({abs(each[0][0, 0]).round(12) for each in firsts}) == 4
    assert np.angle(met[2, 7, None][0][0, 0]) == pytest.approx(2.07)


class Walker:
    def __init__(self):
        self.state = {"fading_db": np.zeros(4)}

    def __call__(self, clients, rng, round_rng):
        self.state["fading_db"] += round_rng.normal(size=clients)
        return self.state["fading_db"]


class Remembering(Channel):
    def __init__(self, site):
        super().__init__(site)
        self.last = self.state["last"] = np.zeros((16, 4), complex)

    def covariance(self, client):
        return 1

    def draw(self, rng):
        self.last[:] = 0.6 * self.last + 0.8 * Channel.draw(self, rng)
        return self.last.copy()


def test_a_placement_and_a_remade_channel_keep_their_state_also_through_a_resume():
    setup = prepare(ALONE.replace(placement=Walker, channel=Remembering, scheme="blue-adaptive"))
    with warnings.catch_warnings(action="error"):
        straight = Simulation(setup, None)
        steps = [(record, straight.state()) for record in straight.records()]
    assert len(set(np.diff([state["placement/fading_db"][0] for _, state in steps]))) == 4
    assert straight.own_code.unsaved() == {}
    for start, (_, state) in enumerate(steps[:-1], 1):
        resumed = Simulation(setup, None)
        resumed.restore(state)
        assert list(resumed.records()) == [record for record, _ in steps[start:]]

    def standing(clients, rng, round_number):
        return BEFORE

    remade, kept = (
        ALONE.replace(channel=Remembering, placement=x) for x in (standing, lambda *_: BEFORE)
    )
    assert list(simulate(remade)) == list(simulate(kept))


def test_a_covariance_that_asks_for_the_round_is_known_in_each():
    class Narrowing(Channel):
        def covariance(self, client, round_number):
            return 1 if round_number < 4 else Narrow.covariance(self, client)

    class Narrow(Channel):
        def covariance(self, client):
            return 0.9 + 0.1 * np.eye(16)

    config = ALONE.replace(scheme="sum-dense")
    late, always = (list(simulate(config.replace(channel=x))) for x in (Narrowing, Narrow))
    assert link_of(late[4]) == link_of(always[4]) and link_of(late[3]) != link_of(always[3])


def test_the_manuals_walk_and_blockage(monkeypatch):
    names = {"np": np, "airsweep": airsweep, "replace": dataclasses.replace}
    pages = (ROOT / "docs" / page for page in ("radio.md", "extending.md"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    for block in re.findall(
        r"```python\n((?:def random_walk|class Blocked).*?)```", text, re.DOTALL
    ):
        exec(block, names)
    config = ALONE.replace(transmit_power_dbm=20)
    walks = names["random_walk"], f"{WALK}:random_walk"
    shown, shipped = (list(simulate(config.replace(placement=each))) for each in walks)
    assert shown == shipped

    config = ALONE.replace(scheme="sum-dense", rounds=10, fading_db=[0])
    blocked = list(simulate(config.replace(channel=names["Blocked"])))
    assert blocked[9].symbol_nmse == list(simulate(config))[9].symbol_nmse
    assert (
        blocked[10].symbol_nmse
        == list(simulate(config.replace(fading_db=[-20, 0, 0, 0])))[10].symbol_nmse
    )


class Falling(Channel):
    """It counts its draws, and changes its covariance without asking for the round."""

    def covariance(self, client):
        return 0.01 if self.state.get("draws", 0) >= 3 else 1

    def draw(self, rng):
        self.state["draws"] = self.state.get("draws", 0) + 1
        return Channel.draw(self, rng)


class Narrowing(Falling):
    def covariance(self, client):
        return 1 if self.state.get("draws", 0) < 3 else 0.5 + 0.5 * np.eye(16)


class Fading(Turning):
    def draw(self, rng, round_number):
        return Channel.draw(self, rng) * (0.1 if round_number > 3 else 1)


class Forgetting(Turning):
    def __init__(self, site, round_number):
        super().__init__(site)
        self.last = 0

    def draw(self, rng):
        self.last = 0.6 * self.last + 0.8 * Channel.draw(self, rng)
        return self.last


class Marching(Walker):
    def __call__(self, clients, rng, round_number):
        return super().__call__(clients, None, rng)


class Caching(Blue):
    def __init__(self, system):
        super().__init__(system)
        self.weakest = system.fading.min()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"channel": Falling}, "later gives another covariance"),
        ({"channel": Narrowing}, "later gives another covariance"),
        ({"channel": Fading}, "mean square is far below 1"),
        ({"channel": Forgetting}, "forgets its changes to self.last"),
        ({"placement": Marching}, "the same numbers in every round"),
        ({"scheme": Caching, "placement": jumping}, "reads fading in __init__"),
    ],
)
def test_a_change_that_the_base_station_misses_gets_one_warning(values, words):
    with pytest.warns(InputWarning) as caught:
        list(simulate(ALONE.replace(rounds=20, **values)))
    assert [words in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize(
    "values",
    [
        {"channel": f"{ROOT}/examples/line_of_sight.py:LineOfSight"},
        {"channel": f"{ROOT}/examples/ageing.py:Ageing", "clients": 1, "antennas": 1},
        {"channel": Remembering},
        {"scheme": Caching, "placement": "square-cell", "transmit_power_dbm": 20},
    ],
)
def test_sound_code_gets_no_warning(values):
    config = ALONE.replace(rounds=100, **values)
    with warnings.catch_warnings(action="error"):
        assert len(list(simulate(config))) == 101
    assert Trial(prepare(config)).own_radio() == []


def test_plan_tells_of_a_channel_that_counts_its_draws_or_gives_an_extra_a_default():
    class WithDefault(Turning):
        def draw(self, rng, round_number=0):
            return Channel.draw(self, rng)

    def notes(channel):
        return " ".join(Trial(prepare(ALONE.replace(channel=channel))).own_radio(True))

    assert "may not meet the same channel" in notes(Falling)
    assert "later gives another covariance" in notes(Falling)
    assert "draw is not given the run's round_number" in notes(WithDefault)
    assert notes(Turning) == ""


class InDecibels(Turning):
    def __init__(self, site):
        super().__init__(dataclasses.replace(site, fading=np.full(4, -90.0)))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"placement": lambda n, rng, round_number: np.zeros((4, n))[round_number]}, "IndexError"),
        ({"placement": lambda n, rng: (np.zeros(n), None, np.zeros((2, n)))}, "finite positions"),
        ({"placement": lambda n, rng: (np.zeros(n), np.zeros((n, 2)))}, "where the angles belong"),
        ({"placement": "square-cell", "placement_options": {"side_m": 60}}, "half of side_m"),
        ({"channel": InDecibels}, "a linear β above 0"),
    ],
)
def test_mistakes_are_refused_before_any_run(values, words):
    with pytest.raises(InputError, match=words):
        Trial(prepare(ALONE.replace(**values))).own_radio()


@pytest.mark.parametrize("speed", [0, 1])
def test_one_closed_form_for_the_whole_run_needs_clients_that_stand_still(speed, monkeypatch):
    seen, made = [], Uplink.__init__
    monkeypatch.setattr(Uplink, "__init__", lambda x, *a: made(x, *a) or seen.append(x.fading[0]))
    config = ALONE.replace(placement="square-cell", placement_options={"speed_mps": speed})
    run = Simulation(prepare(config), None)
    assert (run.predicted_sinr is None) == bool(speed)
    assert all(record.predicted_nmse for record in list(run.records())[1:])
    assert len(set(seen)) == (4 if speed else 1)
