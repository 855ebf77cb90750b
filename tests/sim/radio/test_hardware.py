"""Transmitters and front ends, by Monte Carlo on the simulated signals."""

import re
from pathlib import Path

import numpy as np
import pytest

from sim import Blue, Config, Estimate, InputError, Scheme, simulate
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.simulation import Simulation
from tests.helpers import power

ROOT = Path(__file__).parents[3]
ALONE = Config(updates="gaussian", update_size=200, rounds=2, sparsity=3, matrices="fourier")
ALONE = ALONE.replace(clients=4, antennas=16, pilot_length=4, fading_min_db=-10)
WITH_RADIO = [name for name in SCHEMES if "genie" not in name]


def heard(link, symbols, method="send_data"):
    length = symbols.shape[1]
    (interval,) = link.uplink().intervals(length, length)
    return getattr(interval, method)(symbols)


def before_and_after(bench, gaussian, method="send_data", **values):
    """What eight antennas of unlike gains hear of Gaussian symbols, without and with a part."""
    symbols, usual = 0.9 * gaussian(1, 50_000), {"clients": 1, "antennas": 8}
    links = (bench(coherence_length=10**6, **usual, **each) for each in ({}, values))
    return [heard(link, symbols, method) for link in links]


LLOYD_MAX = [0.363380, 0.117482, 0.034548, 0.009501, 0.002505]
UNIFORM = [0.363380, 0.118846, 0.037440, 0.011543, 0.003495]
STEPS = [1.5958, 0.9957, 0.5860, 0.3352, 0.1881]


@pytest.mark.parametrize("bits", range(1, 6))
@pytest.mark.parametrize("levels", ["lloyd-max", "uniform"])
def test_an_adc_has_the_gain_and_distortion_of_the_best_levels(bench, gaussian, levels, bits):
    """The distortions are those of Max, Quantizing for minimum distortion, to more digits."""
    method = "send_pilots" if bits % 2 else "send_data"
    options = {"bits": bits, "levels": levels}
    clean, rounded = before_and_after(
        bench, gaussian, method, front_end="adc", front_end_options=options
    )
    clean, rounded = (x / np.sqrt(power(clean, axis=1))[:, None] for x in (clean, rounded))
    loss = (UNIFORM if levels == "uniform" else LLOYD_MAX)[bits - 1]
    assert power(rounded - clean) == pytest.approx(loss, rel=0.025)
    assert np.mean(rounded * clean.conj()).real == pytest.approx(1 - loss, abs=2e-3)
    assert power(rounded - (1 - loss) * clean) == pytest.approx(loss * (1 - loss), rel=0.025)

    found = np.unique(rounded[0].real).astype(float) * np.sqrt(2)
    assert len(found) == 2**bits
    grid = np.linspace(-9, 9, 360_001)
    errors = grid - found[np.searchsorted((found[1:] + found[:-1]) / 2, grid)]
    exact = np.trapezoid(errors**2 * np.exp(-(grid**2) / 2), grid) / np.sqrt(2 * np.pi)
    assert exact == pytest.approx(loss, abs=6e-7)
    assert levels != "uniform" or np.diff(found) == pytest.approx(STEPS[bits - 1], abs=6e-5)


def test_a_fine_adc_has_the_distortion_of_panter_and_dite(bench, gaussian):
    clean, rounded = before_and_after(
        bench, gaussian, front_end="adc", front_end_options={"bits": 10}
    )
    expected = np.pi * np.sqrt(3) / 2 / 4**10
    assert power(rounded - clean) / power(clean) == pytest.approx(expected, rel=0.1)


def test_phase_noise_is_a_walk_through_pilots_and_data_that_keeps_the_power(bench):
    values = {"transmitter": "phase-noise", "transmitter_options": {"variance": 0.001}}
    link = bench(clients=10, antennas=10, pilot_length=321, snr_db=150, fading_db=[0], **values)
    gains = []
    for _ in range(400):
        (interval,) = link.uplink().intervals(320, 321)
        both = interval.send_pilots(np.ones((10, 321))), interval.send_data(np.ones((10, 320)))
        gains.append(np.linalg.solve(10**7.5 * interval.channels, np.hstack(both)))
    mean = np.mean(gains, axis=(0, 1))
    assert mean[[0, 320, -1]] == pytest.approx([0.8521, 1, 0.8521], abs=0.02)
    assert mean.real == pytest.approx(np.exp(-np.abs(np.arange(-320, 321)) * 0.0005), abs=0.01)
    assert link.air.energy == pytest.approx(10 * 641)


def test_a_jammer_that_zero_forcing_ignores_counts_as_so_much_more_noise(bench, gaussian):
    values = {"clients": 4, "antennas": 32, "snr_db": 10, "fading_db": [0]}
    values |= {"front_end": "jammer", "front_end_options": {"power_db": 20}}
    link, symbols = bench(channel_knowledge="perfect", **values), gaussian(4, 20)
    errors = [link.uplink().send_separately(symbols) - symbols for _ in range(2500)]
    assert 1 / np.mean(power(errors, (0, 2)) / power(symbols, 1)) == pytest.approx(2.772, rel=0.04)


def test_a_jammer_is_one_transmitter_on_one_channel_for_pilots_and_data(bench):
    link = bench(front_end="jammer", front_end_options={"power_db": 60})
    (interval,) = link.uplink().intervals(50, 50)
    silence = np.zeros((20, 50))
    pilots, data = interval.send_pilots(silence), interval.send_data(silence)
    first, second, *_ = np.linalg.svd(np.hstack([pilots, data]), compute_uv=False)
    assert second < 1e-3 * first
    assert power(pilots - data) > power(data)  # its symbols are new


@pytest.mark.parametrize("scheme", WITH_RADIO)
def test_every_symbol_of_every_scheme_passes_both_parts_and_counts_as_it_leaves(scheme):
    sent, seen = [], []

    def transmitter(signals, rng):
        sent.append(signals / 2)
        return sent[-1]

    def front_end(received, rng):
        seen.append(received.shape[1])
        return received

    config = ALONE.replace(scheme=scheme, coherence_length=24)
    *_, quiet = simulate(config.replace(transmitter=transmitter, front_end=front_end))
    assert quiet.predicted_nmse is None
    if scheme != "blue-adaptive":  # its trials call them too
        assert sum(seen) == sum(each.shape[1] for each in sent) == quiet.channel_uses
        assert quiet.energy == pytest.approx(sum(power(each) * each.size for each in sent))
    if scheme not in ("channel-inversion", "uniform-forcing"):  # whose powers follow their beams
        assert quiet.energy == pytest.approx(list(simulate(config))[-1].energy / 4)


def test_the_coded_link_and_the_mean_sinr_see_what_the_hardware_does_to_the_data(bench):
    """A front end that adds 9 times the noise is the link at a tenth of the power."""

    def noisier(received, rng):
        return received + rng.normal(scale=np.sqrt(4.5), size=(*received.shape, 2)) @ [1, 1j]

    values = {"channel_knowledge": "perfect", "measurements": 300}
    noisy, weak = bench(front_end=noisier, snr_db=40, **values), bench(snr_db=30, **values)
    assert noisy.uplink().send_coded(600) == pytest.approx(weak.uplink().send_coded(600), rel=0.06)
    assert noisy.uplink().mean_sinr() == pytest.approx(weak.uplink().mean_sinr(), rel=0.08)
    assert (noisy.air.uses, noisy.air.energy) == (0, 0)


class Released(Scheme):
    uses = frozenset({"snr_db", "antennas", "pilot_length"})

    def aggregate(self, updates, uplink):
        combined = uplink.send_separately(updates)
        return Estimate(uplink.weights @ combined, updates)


@pytest.mark.parametrize(
    "values",
    [
        {"front_end": "adc"},
        {"transmitter": "phase-noise"},
        {"pilots": lambda fading, pilot_length: np.arange(4)[::-1]},
    ],
)
def test_a_scheme_with_its_own_uses_gets_the_new_parts_and_a_genie_does_not(values):
    plain = ALONE.replace(scheme=Released)
    assert list(simulate(plain)) != list(simulate(plain.replace(**values)))
    genie = ALONE.replace(scheme="genie")
    assert prepare(genie).run_id == prepare(genie.replace(**values)).run_id


@pytest.mark.parametrize("values", [{"front_end": "jammer"}, {"transmitter": "phase-noise"}])
def test_no_closed_form_of_the_sinr_is_stored_for_hardware_that_is_not_ideal(values):
    runs = (Simulation(prepare(ALONE.replace(scheme=Blue, **x)), None) for x in ({}, values))
    assert [run.predicted_sinr is None for run in runs] == [False, True]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"transmitter": lambda x, rng: 1.1 * x}, "raises their mean square from 1 to 1.21"),
        ({"transmitter": lambda x, rng: x.T}, "of the shape that it is handed"),
        ({"front_end": lambda y, rng: y.real}, "must return complex numbers"),
        ({"front_end": lambda y, rng: None}, "must return complex numbers"),
        ({"front_end": lambda y, rng: y / y.std(axis=1)}, "broadcast"),
    ],
)
def test_mistakes_are_refused_by_plan_and_by_the_run(values, words):
    config = ALONE.replace(**values)
    with pytest.raises(InputError, match=words):
        Trial(prepare(config)).own_radio()
    with pytest.raises(ValueError, match=words):
        list(simulate(config))


def test_a_front_end_that_gives_nan_is_named_as_the_cause():
    with pytest.warns(UserWarning, match="not finite came from front_end"):
        list(simulate(ALONE.replace(front_end=lambda y, rng: y * np.nan)))


def test_the_manuals_parts_and_the_examples_do_what_they_say(bench, gaussian):
    names = {"np": np}
    page = (ROOT / "docs/hardware.md").read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    examples = {name: ROOT / f"examples/{name}.py" for name in ("clipping_adc", "target_snr")}
    assert all(len(file.read_text().splitlines()) < 20 for file in examples.values())

    def seen_through(part, **options):
        return before_and_after(bench, gaussian, front_end=part, front_end_options=options)

    clean, rounded = seen_through(names["one_bit"])
    assert power(rounded - clean) / power(clean) == pytest.approx(LLOYD_MAX[0], rel=0.02)
    reach = 4 * STEPS[2] / np.sqrt(2)
    clean, rounded = seen_through(f"{examples['clipping_adc']}:clipping_adc", reach=reach)
    assert power(rounded - clean) / power(clean) == pytest.approx(UNIFORM[2], rel=0.02)

    for rule in (names["target_snr"], f"{examples['target_snr']}:target_snr"):
        link = bench(power_control=rule)
        link.uplink()
        arriving = 1000 * link.fading * link.air.allocation.powers.data
        assert arriving == pytest.approx(np.minimum(1, 1000 * link.fading))
    assert names["alike"](np.array([4, 1, 3, 2]), 2).tolist() == [1, 0, 1, 0]

    link = bench(transmitter=names["frequency_offset"], clients=1, antennas=1, snr_db=150)
    (interval,) = link.uplink().intervals(50, 20)
    both = np.hstack([interval.send_pilots(np.ones((1, 20))), interval.send_data(np.ones((1, 50)))])
    turns = np.diff(np.unwrap(np.angle(both[0])))
    assert abs(turns[0]) > 1e-5 and turns == pytest.approx(turns[0], abs=2e-5)
