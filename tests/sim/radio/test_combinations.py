"""Every scheme with random combinations of the radio's parts."""

import math
import random

import numpy as np
import pytest

from sim import Config, InputError
from sim.parts.registry import KINDS, SCHEMES
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.radio.air import Interval
from sim.radio.uplink import Uplink
from sim.simulation import Simulation

D, N, T = 120, 60, 30
BASE = {"updates": "gaussian", "update_size": D, "sparsity": 3, "measurements": T, "rounds": 3}
BASE |= {"matrices": "fourier", "clients": 6, "antennas": 12, "bandwidth_hz": 1e6}


def backing_off(signals, rng):
    return signals / 2


CHOICES = {
    key: list(KINDS[key].built_in)
    for key in ("placement", "channel", "power_control", "pilots", "front_end", "combiner")
} | {
    "transmitter": [*KINDS["transmitter"].built_in, backing_off],
    "selection": list(KINDS["selection"].built_in),
    "participation": [1, 0.67],
    "pilot_length": [2, 6, 7],
    "coherence_length": [20, 750],
    "channel_knowledge": ["estimated", "estimated", "perfect"],
    "transmit_power_dbm": [0, 20],
}
OPTIONS = {
    "square-cell": {"speed_mps": 20},
    "fractional": {"pilots": True},
    "cell-free": {"access_points": 4},
}


def possible_run(scheme, rng):
    while True:
        values = {key: rng.choice(each) for key, each in CHOICES.items()}
        values |= {f"{key}_options": OPTIONS[x] for key, x in values.items() if x in OPTIONS}
        try:
            setup = prepare(Config(scheme=scheme, **BASE, **values))
            Trial(setup).own_radio()
        except InputError as error:
            assert "needs an orthogonal pilot" in str(error) or "does not exist" in str(error)
        else:
            return setup, values


def shares_of_power(values, fading):
    """For the pilots and for the data."""
    snr = 10 ** ((values["transmit_power_dbm"] + 174 - 60 - 7) / 10) * values["pilot_length"]
    perfect = values["channel_knowledge"] == "perfect"
    known = fading if perfect else snr * fading**2 / (1 + snr * fading)
    root, ones = np.sqrt(fading.min() / fading), np.ones(len(fading))
    return {
        "full": (ones, ones),
        "capped": (ones, np.minimum(1, 10**1.5 * root**2)),
        "fractional": (root, root),
        "max-min": (ones, known.min() / known),
    }[values["power_control"]]


def by_hand(scheme, values, fading, handed):
    """A round's channel uses and energy. `handed` is each client's energy before any scaling."""
    if "genie" in scheme:
        return 0, 0
    pilots, inverted = values["pilot_length"], np.sum(fading.min() / fading)
    if scheme == "fsk-mv":  # one of two symbols is lit, at twice the power
        return 2 * D, 2 * D * inverted
    if scheme in ("blue", "blue-adaptive", "blue-weighted", "digital"):
        for_pilots, for_data = shares_of_power(values, fading)
        length, pilot_power, data = T, for_pilots.sum(), T * for_data.sum()
    elif scheme.startswith("sum"):  # the client that needs the most power has all of its own
        length, needs = N if scheme == "sum-dense" else T, handed["send_sum"] / fading
        pilot_power, data = inverted, length * needs.sum() / needs.max()
    else:  # the powers follow the beam, so only the scheme knows them
        length, data = N, handed["send_data"].sum()
        pilot_power = len(fading) if scheme == "uniform-forcing" else inverted
    intervals = math.ceil(length / (values["coherence_length"] - pilots))
    return length + intervals * pilots, data + intervals * pilots * pilot_power


@pytest.fixture
def rounds(monkeypatch):
    """For each round, the β of its clients and the energy of what they have handed over."""
    found, begin = [], Uplink.__init__

    def begun(uplink, *arguments):
        begin(uplink, *arguments)
        found.append((uplink.fading, {}))

    def watch(owner, name):
        method = getattr(owner, name)

        def watched(self, symbols):
            if found:
                handed = found[-1][1]
                handed[name] = handed.get(name, 0) + np.sum(np.abs(symbols) ** 2, 1, float)
            return method(self, symbols)

        monkeypatch.setattr(owner, name, watched)

    monkeypatch.setattr(Uplink, "__init__", begun)
    watch(Uplink, "send_sum")
    watch(Interval, "send_data")
    return found


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_costs_agree_with_a_hand_count_and_a_resumed_run_with_an_unbroken_one(scheme, rounds):
    rng = random.Random(scheme)
    for _ in range(3 if "genie" in scheme else 14):
        rounds.clear()
        setup, values = possible_run(scheme, rng)
        straight = Simulation(setup, None)
        records, states = zip(*((x, straight.state()) for x in straight.records()), strict=True)

        uses, energy = np.sum([by_hand(scheme, values, *each) for each in rounds], axis=0)
        energy /= 4 if values["transmitter"] is backing_off else 1
        last = records[-1]
        assert (last.round, last.channel_uses) == (3, uses), values
        assert last.energy == pytest.approx(energy, rel=1e-5), values
        if uses:
            watts = {0: 0.001, 20: 0.1}[values["transmit_power_dbm"]]
            assert last.energy_j == pytest.approx(energy * watts / 1e6, rel=1e-5, abs=0)
            assert last.airtime_s == pytest.approx(uses / 1e6)

        resumed, stop = Simulation(setup, None), rng.randrange(3)
        resumed.restore(states[stop])
        assert tuple(resumed.records()) == records[stop + 1 :], values
        ours, theirs = resumed.state(), states[-1]
        assert all(np.array_equal(ours[name], theirs[name]) for name in theirs), values
