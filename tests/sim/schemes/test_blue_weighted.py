"""The receiver that believes an entry only as far as its link allows."""

import numpy as np
import pytest

from sim.schemes.blue_weighted import belief

CROWD = {
    "channel": "correlated",
    "channel_options": {"angular_spread_deg": 2, "angles_deg": [0] * 20},
}


@pytest.mark.parametrize("noise", [0.02, 0.3, 4.0])
def test_the_belief_gives_the_mean_of_the_entries_that_look_like_that(gaussian, noise):
    count, share = 2_000_000, 0.05
    entries = np.sqrt(2) * gaussian(count) * (np.random.default_rng(0).random(count) < share)
    seen = entries + np.sqrt(noise) * gaussian(count)
    strengths = np.abs(seen) ** 2
    expected = belief(strengths, 2.0, noise, share) * strengths
    for alike in np.split(np.argsort(strengths)[-count // 10 :], [100_000, 160_000, 190_000]):
        products = (entries * seen.conj()).real[alike]
        chance = 4 * products.std() / np.sqrt(len(alike))
        assert products.mean() == pytest.approx(expected[alike].mean(), abs=chance)


@pytest.mark.parametrize(
    "values", [{}, {"combiner": "lmmse", "coherence_length": 50}, CROWD | {"combiner": "lmmse"}]
)
def test_the_reception_is_what_the_symbols_meet(bench, gaussian, values):
    link, symbols, rests, noises = bench(snr_db=15, **values), gaussian(20, 60), [], []
    for _ in range(150):
        combined = (uplink := link.uplink()).send_separately(symbols)
        gain, signal, noise = uplink.reception()
        rests.append(np.mean(np.abs(combined - gain[:, None] * symbols) ** 2, axis=1))
        noises.append(noise)
    assert signal == pytest.approx(np.mean(np.abs(symbols) ** 2, axis=1))
    assert np.mean(rests, axis=0) == pytest.approx(np.mean(noises, axis=0), rel=0.15)


def test_there_is_no_reception_before_anything_is_sent(bench):
    with pytest.raises(ValueError, match="call that first"):
        bench().uplink().reception()


@pytest.mark.parametrize("values", [{}, {"combiner": "lmmse"}, {"recovery": "amp"}])
def test_on_a_clean_link_it_is_blue(bench, gaussian, values):
    updates = gaussian(20, 200)
    updates[3] = 0  # a client with nothing to say
    ours, plain = (
        bench(scheme=x, snr_db=100, **values).deliver(updates).update
        for x in ("blue-weighted", "blue")
    )
    assert np.linalg.norm(ours - plain) < 1e-2 * np.linalg.norm(plain)


@pytest.mark.parametrize(
    "values",
    [
        {"snr_db": 0},
        {"snr_db": -60},
        CROWD,
        {
            "front_end": "jammer",
            "front_end_options": {"power_db": 50},
            "channel_knowledge": "perfect",
        },
    ],
)
def test_on_a_link_that_wrecks_blue_it_is_no_worse_than_silence(bench, gaussian, values):
    def error(scheme):
        link, total, wanted = bench(scheme=scheme, **values), 0, 0
        for _ in range(10):
            found = link.deliver(gaussian(20, 200))
            total += np.linalg.norm(found.update - found.sent.mean(axis=0)) ** 2
            wanted += np.linalg.norm(found.sent.mean(axis=0)) ** 2
        return total / wanted

    assert error("blue") > 10
    assert error("blue-weighted") < 1.05
