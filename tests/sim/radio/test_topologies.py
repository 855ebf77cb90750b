"""The square cell, cell-free networks, a RIS and a delay line, against their sources' figures."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from sim import Config, InputError, Site, simulate
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.radio import placement
from sim.radio.channels.cell_free import CellFree
from tests.helpers import power

ROOT = Path(__file__).parents[3]
ALONE = Config(updates="gaussian", update_size=200, rounds=2, sparsity=3, matrices="fourier")


def decibels(linear):
    return 10 * np.log10(linear)


@pytest.mark.parametrize(
    ("cell", "extras", "median", "weakest"),
    [(placement.cell, (), -118.5, -139.0), (placement.square_cell, (0,), -104.3, -116.4)],
)
def test_each_cell_has_the_path_losses_that_the_manual_states(cell, extras, median, weakest):
    fading_db, _, positions = cell(40_000, np.random.default_rng(0), *extras)
    assert np.median(fading_db) == pytest.approx(median, abs=0.3)
    assert np.median(fading_db.reshape(-1, 20).min(axis=1)) == pytest.approx(weakest, abs=0.4)
    assert np.linalg.norm(positions, axis=1).min() >= 35


def test_clients_of_the_square_cell_keep_their_speed_and_shadowing_and_stay_inside():
    def at(round_number):
        options = {"speed_mps": 1.5, "round_seconds": 2}
        return placement.square_cell(50, np.random.default_rng(0), round_number, **options)

    fading_db, _, positions = map(np.array, zip(*map(at, range(200)), strict=True))
    assert 124 < np.abs(positions).max() <= 125
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=2)
    assert steps.max() == pytest.approx(3) and np.mean(np.isclose(steps, 3)) > 0.97  # reflections
    distances = np.maximum(np.linalg.norm(positions, axis=2), 35)
    assert np.ptp(fading_db + 37.6 * np.log10(distances), axis=0).max() < 1e-9
    standing = placement.square_cell(50, np.random.default_rng(0), 7)
    assert np.array_equal(standing[0], fading_db[0])


def gains_db(channel):
    """(antennas, clients)."""
    clients = range(channel.site.config.clients)
    return decibels(np.array([channel.covariance(k) for k in clients]).T * channel.site.fading)


def cell_free(positions, antennas, **options):
    config = Config(clients=len(positions), antennas=antennas)
    return CellFree(Site(config, np.ones(len(positions)), 0, np.array(positions)), **options)


def test_the_signals_arrive_with_the_path_loss_of_the_wrapped_distance(bench):
    (point,) = cell_free([(0, 0)], 1).access_points
    places = point + np.array([(0, 0), (60, 80), (-900, 0)])
    values = {"clients": 3, "antennas": 200, "placement": lambda *_: (np.zeros(3), None, places)}
    options = {"access_points": 1, "shadowing_db": 0}
    link = bench(channel="cell-free", channel_options=options, snr_db=150, **values)
    assert decibels(link.fading) == pytest.approx([-67.200, -103.979, -103.979], abs=5e-4)
    heard = [next(link.uplink().intervals(3, 1)).send_data(np.eye(3)) for _ in range(100)]
    assert decibels(power(heard, axis=(0, 1))) - 150 == pytest.approx(
        decibels(link.fading), abs=0.1
    )


def test_access_points_and_clients_are_uniform_on_the_wrapped_square(bench):
    link = bench(
        channel="cell-free", channel_options={"shadowing_db": 0}, clients=200, scheme="sum-same"
    )
    distances = np.sqrt(10 ** ((-30.5 - gains_db(link.channel)) / 36.7 * 2) - 10**2)
    assert distances.mean() / 1000 == pytest.approx(0.382598, abs=0.004)


def test_shadowing_has_4_db_and_halves_every_9_m_and_no_two_access_points_share_it():
    places = [(0, 0), (9, 0), (0, 18), (300, 300)]
    shadowing = gains_db(cell_free(places, 8000)) - gains_db(
        cell_free(places, 8000, shadowing_db=0)
    )
    assert shadowing.std(axis=0) == pytest.approx(4, rel=0.03)
    assert np.corrcoef(shadowing.T)[0] == pytest.approx([1, 0.5, 0.25, 0], abs=0.035)
    assert abs(np.corrcoef(shadowing[::2, 0], shadowing[1::2, 0])[0, 1]) < 0.05
    assert np.mean((shadowing / 4) ** 4) == pytest.approx(3, abs=0.15)  # as for a Gaussian


@pytest.mark.parametrize(
    ("combiner", "error"),
    [("blue", 1 / 28), (f"{ROOT}/examples/local_combining.py:local_zero_forcing", 1 / 16)],
    ids=["central", "local"],
)
def test_central_and_local_zero_forcing(bench, gaussian, combiner, error):
    options = {"access_points": 4, "path_loss_exponent": 0, "shadowing_db": 0}
    values = {"clients": 4, "antennas": 32, "channel_knowledge": "perfect", "snr_db": 40.5}
    link = bench(channel="cell-free", channel_options=options, combiner=combiner, **values)
    symbols = np.exp(1j * np.angle(gaussian(4, 50)))
    errors = [link.uplink().send_separately(symbols) - symbols for _ in range(600)]
    assert 10 * power(errors) == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("name", ["blue", "sum-same"])
def test_a_diagonal_gives_the_results_of_the_whole_matrix(name):
    class Whole(CellFree):
        def covariance(self, client):
            return np.diag(super().covariance(client))

    config = ALONE.replace(scheme=name, combiner="lmmse", transmit_power_dbm=20, antennas=24)
    short, whole = (list(simulate(config.replace(channel=x)))[-1] for x in ("cell-free", Whole))
    assert short.symbol_nmse == pytest.approx(whole.symbol_nmse, rel=1e-3)


def test_cell_free_needs_only_a_transmit_power_and_ignores_the_levels():
    config = ALONE.replace(channel="cell-free", transmit_power_dbm=20)
    assert prepare(config).run_id == prepare(config.replace(fading_min_db=-3)).run_id
    assert max(list(simulate(config))[-1].symbol_nmse) < 0.5


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"channel_options": {"access_points": 30}}, "must be a multiple of"),
        ({"placement": lambda clients, rng: np.zeros(clients)}, "a placement that gives positions"),
    ],
)
def test_cell_free_refuses_what_it_would_have_to_guess(values, words):
    with pytest.raises(InputError, match=words):
        Trial(prepare(ALONE.replace(channel="cell-free", **values))).own_radio()


def draws(link, count):
    return np.array([next(link.uplink().intervals(1, 1)).channels for _ in range(count)])


@pytest.mark.parametrize(("phases", "expected"), [("aligned", 2551.14), ("random", 64)])
def test_a_surface_serves_one_client_at_one_antenna(bench, phases, expected):
    options = {"elements": 64, "phases": phases, "hops_db": [0, 0], "direct_db": -200}
    link = bench(channel="ris", channel_options=options, clients=2, antennas=2)
    wanted = np.array([[expected, 64], [64, 64]])
    assert 10 ** (gains_db(link.channel) / 10) == pytest.approx(wanted, abs=0.005)
    assert power(draws(link, 3000), axis=0) == pytest.approx(wanted, rel=0.06)


def test_a_surface_with_a_direct_path_has_the_covariance_that_it_states(bench):
    options = {"elements": 8, "position_m": [30, 40], "direct_db": -30}
    places = np.array([(30.0, 50.0), (130.0, 40.0)])
    values = {"clients": 2, "antennas": 2, "placement": lambda *_: ([-95, -90], None, places)}
    link = bench(channel="ris", channel_options=options, **values)
    hops = 1e-6 * (50 * 100) ** -2.2
    assert link.fading[1] == pytest.approx(1e-12 + 8 * hops, rel=1e-9, abs=0)
    stated = 10 ** (gains_db(link.channel) / 10)
    unit = (draws(link, 4000) / np.sqrt(stated)).reshape(-1, 4)
    assert np.abs(unit.T @ unit.conj() / 4000 - np.eye(4)).max() < 0.06
    assert np.abs(unit.mean(axis=0)).max() < 0.05


def test_the_delay_line_has_the_frequency_correlation_of_sionnas_generator(bench):
    import torch
    from sionna.phy import channel, config

    def correlation(responses):
        return np.mean(responses * responses[:, :1].conj(), axis=0)

    link, rounds = bench(channel="tdl", channel_options={"spacing_hz": 1e6}, fading_db=[0]), []
    for _ in range(15):
        rounds.append([each.channels.ravel() for each in link.uplink().intervals(6, 749)])
    ours = correlation(np.hstack(rounds).T)
    assert np.abs(ours[[0, 1, 5]]) == pytest.approx([1, 0.85547, 0.78756], abs=0.015)
    assert abs(np.mean(rounds[0][0] * rounds[1][0].conj())) < 0.07

    config.seed = 1
    paths = channel.tr38901.TDL("A", 100e-9, 3.5e9)(20_000, 1, 1.0)
    theirs = channel.cir_to_ofdm_channel(1e6 * torch.arange(6.0), *paths).numpy().reshape(-1, 6)
    assert np.abs(ours - correlation(theirs)).max() < 0.03


@pytest.mark.parametrize(
    ("name", "code"),
    [("cell-free", "cell_free.py:CellFree"), ("ris", "ris.py:Ris"), ("tdl", "tdl.py:Tdl")],
)
def test_a_copy_of_the_file_uses_public_names_and_gives_the_same_run(name, code, tmp_path):
    source = ROOT / "sim/radio/channels" / code.partition(":")[0]
    assert "from sim." not in source.read_text(encoding="utf-8")
    shutil.copy(source, tmp_path)
    config = ALONE.replace(placement="square-cell", placement_options={"speed_mps": 9})
    config = config.replace(transmit_power_dbm=20, coherence_length=30, antennas=24)
    copied = config.replace(channel=f"{tmp_path}/{code}")
    assert Trial(prepare(copied)).own_radio() == []
    ours, theirs = (list(simulate(each))[-1] for each in (config.replace(channel=name), copied))
    assert ours.symbol_nmse == theirs.symbol_nmse
