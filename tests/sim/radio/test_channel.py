import numpy as np
import pytest

from sim.parts.registry import SCHEMES
from sim.radio.air import Interval

RADIO = [name for name in SCHEMES if "genie" not in name]


@pytest.fixture
def on_air(monkeypatch):
    """Everything that is handed to the channel, by kind."""
    sent = {"pilot": [], "data": []}
    send = Interval._send

    def listen(self, kind, signals):
        sent[kind].append(signals)
        return send(self, kind, signals)

    monkeypatch.setattr(Interval, "_send", listen)
    return sent


@pytest.mark.parametrize("scheme", RADIO)
def test_every_scheme_keeps_to_the_power_limit_and_uses_it(bench, gaussian, on_air, scheme):
    link = bench(scheme=scheme)
    link.deliver(gaussian(20, 200) * np.logspace(2, -2, 20)[:, None])
    mean_square = np.mean(np.abs(np.hstack(on_air["data"])) ** 2, axis=1)
    assert mean_square.max() == pytest.approx(1, rel=1e-4)
    if scheme.startswith("blue"):
        np.testing.assert_allclose(mean_square, 1, rtol=1e-4)
    assert all(np.abs(pilots).max() == pytest.approx(1) for pilots in on_air["pilot"])
    assert link.air.uses == np.hstack(on_air["pilot"] + on_air["data"]).shape[1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_clients_with_nothing_to_say_are_silent(bench, gaussian, on_air, scheme):
    link = bench(scheme=scheme)
    updates = np.zeros((20, 200), complex)
    with np.errstate(all="raise"):
        quiet = link.deliver(updates).update
    assert not any(symbols.any() for symbols in on_air["data"])
    assert scheme == "fsk-mv" or not quiet.any()  # a vote with no voters is a coin toss

    updates[5:] = gaussian(15, 200)
    assert np.isfinite(link.deliver(updates).update).all()
    assert not any(symbols[:5].any() for symbols in on_air["data"])


def test_the_channel_refuses_too_much_power_and_free_channel_uses(bench):
    first, second = bench(clients=2, pilot_length=2, coherence_length=10).uplink().intervals(16, 2)
    with pytest.raises(ValueError, match="power limit"):
        first.send_pilots(np.full((2, 2), 1.01))
    first.send_data(np.full((2, 8), 1.2))
    with pytest.raises(ValueError, match="already carried"):
        first.send_data(np.zeros((2, 8)))
    with pytest.raises(ValueError, match="power limit"):
        second.send_data(np.full((2, 8), 0.8))  # 8·1.2² + 8·0.8² = 16.64


@pytest.mark.parametrize(
    ("values", "uses"),
    [
        ({"scheme": "blue", "coherence_length": 80}, 60 + 20),
        ({"scheme": "blue", "coherence_length": 79}, 60 + 2 * 20),
        ({"scheme": "sum-diff", "coherence_length": 27}, 60 + 9 * 20),
        ({"scheme": "sum-dense", "coherence_length": 100}, 200 + 3 * 20),
        ({"scheme": "fsk-mv"}, 2 * 400),
        ({"scheme": "sparse-genie"}, 0),
    ],
)
def test_each_interval_pays_for_its_pilots(bench, gaussian, values, uses):
    link = bench(**values)
    link.deliver(gaussian(20, 200))
    assert link.air.uses == uses


def test_a_long_update_meets_new_fading_in_each_interval_and_arrives_whole(bench, gaussian):
    link = bench(coherence_length=45, snr_db=120, fading_db=0)
    first, second, _ = link.uplink().intervals(60, 20)
    assert abs(np.mean(first.channels * second.channels.conj())) < 0.1
    symbols = gaussian(20, 60)
    np.testing.assert_allclose(link.uplink().send_separately(symbols), symbols, atol=1e-4)


def test_schemes_with_one_seed_meet_the_same_fading(bench):
    links = bench(scheme="blue"), bench(scheme="sum-diff", snr_db=5), bench(seed=1)
    blue, summed, other = (next(link.uplink().intervals(9, 20)).channels for link in links)
    assert np.array_equal(blue, summed)
    assert not np.allclose(blue, other)


def test_fading_and_noise_are_new_for_each_seed_round_interval_and_kind(bench):
    draws = []
    for seed in (0, 1):
        link = bench(seed=seed, clients=1, antennas=1, pilot_length=1, coherence_length=2)
        for uplink in (link.uplink(), link.uplink()):
            draws += [uplink.rng(name).random() for name in ("one", "other")]
            for each in (*uplink.intervals(2, 1), *uplink.intervals(1, 1)):
                heard = each.send_pilots(np.zeros((1, 1))), each.send_data(np.zeros((1, 1)))
                draws += [array.item() for array in (each.channels, *heard)]
    assert len(set(draws)) == len(draws) == 44


def test_what_does_not_fit_an_interval_is_refused(bench):
    uplink = bench(scheme="sum-same", clients=3, pilot_length=2, coherence_length=10).uplink()
    with pytest.raises(ValueError, match="10 pilots leave no room"):
        next(uplink.intervals(1, 10))
    with pytest.raises(ValueError, match=r"shape \(1, 1\), not \(3, 1\)"):
        next(uplink.intervals(1, 9)).send_data(np.zeros((1, 1)))
    with pytest.raises(ValueError, match="3 clients need at least as many pilots"):
        uplink.send_separately(np.ones((3, 4)))
