"""Channels from files, as Sionna, DeepMIMO and MATLAB write them."""

import numpy as np
import pytest
from scipy import io

from sim import Config, InputError
from sim.data.recordings import describe_channels, read_channels
from sim.planning.prepare import prepare
from tests.helpers import power, save_as_matlab_73

NAMED = "draw antenna client"
SIZE = {"antennas": 6, "clients": 3, "pilot_length": 3}


@pytest.fixture
def draws(gaussian):
    return (gaussian(10, 6, 3) * [1e-6, 1e-5, 1e-7]).astype(np.complex64)


def links(draws):
    """As QuaDRiGa's: rx antenna, tx antenna, carrier, snapshot, for each client."""
    return [each.T.reshape(6, 1, 5, 2) for each in np.moveaxis(draws, 2, 0)]


def cell(arrays):
    found = np.empty(len(arrays), object)
    found[:] = arrays
    return found


PER_LINK = "client antenna first carrier snapshot"
WRITERS = {
    "npy": ("h.npy", lambda f, h: np.save(f, h), None, NAMED),
    "fortran, big-endian": ("h.npy", lambda f, h: np.save(f, h.astype(">c16", "F")), None, NAMED),
    "upper case": ("H.NPZ", lambda f, h: np.savez_compressed(f.open("wb"), h), None, NAMED),
    "with its axes": (
        "h.npz",
        lambda f, h: np.savez(f, h=h.T, axes=["users", "antennas", "batch"], fc=2e9, about={}),
        None,
        None,
    ),
    "one of two": ("h.npz", lambda f, h: np.savez(f, up=h, down=2 * h), "up", NAMED),
    "DeepMIMO": (
        "h.npy",
        lambda f, h: np.save(f, np.stack([h.T, 0 * h.T], 1)),
        None,
        "User, first, antenna, subcarrier",
    ),
    "mat": (
        "h.mat",
        lambda f, h: io.savemat(f, {"H": h, "axes": NAMED, "p": {"a": 1}}),
        None,
        None,
    ),
    "mat without its last axis": (
        "h.mat",
        lambda f, h: io.savemat(f, {"H": h}),
        None,
        NAMED + " time",
    ),
    "a cell of links": ("h.mat", lambda f, h: io.savemat(f, {"H": cell(links(h))}), None, PER_LINK),
    "a variable a link": (
        "h.mat",
        lambda f, h: io.savemat(f, dict(zip(["H2", "H9", "H10"], links(h), strict=True))),
        "H*",
        PER_LINK,
    ),
    "7.3": ("h.mat", lambda f, h: save_as_matlab_73(f, H=h, axes=NAMED), None, None),
    "7.3, a cell": ("h.mat", lambda f, h: save_as_matlab_73(f, H=links(h)), None, PER_LINK),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_however_they_are_saved_they_are_the_same_channels(bench, tmp_path, draws, kind):
    name, write, variable, axes = WRITERS[kind]
    write(tmp_path / name, draws)
    np.save(tmp_path / "plain.npy", draws)
    options = {k: v for k, v in {"variable": variable, "axes": axes}.items() if v}
    link = bench(channel=tmp_path / name, channel_options=options, **SIZE)
    plain = bench(channel=tmp_path / "plain.npy", channel_options={"axes": NAMED}, **SIZE)
    assert link.channel.recording.checksum == plain.channel.recording.checksum
    ours, theirs = (next(each.uplink().intervals(1, 1)).channels for each in (link, plain))
    assert np.array_equal(ours, theirs)


def sionnas(kind):
    """An export, the names of its axes, and its (draws, antennas, clients)."""
    from sionna.phy import channel, config

    config.seed = 1
    if kind == "flat":
        ring = channel.one_ring_corr_mat([-40.0, 10.0, 50.0], 6)
        found = channel.GenerateFlatFadingChannel(3, 6, channel.PerColumnModel(ring))(5).numpy()
        return found, "batch antenna client", found
    paths = channel.RayleighBlockFading(1, 6, 3, 1)(batch_size=5, num_time_steps=2)
    found = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(4, 15e3), *paths).numpy()
    return found, "batch first antenna client first time subcarrier", found[:, 0, :, :, 0, 0, 0]


@pytest.mark.parametrize("combiner", ["blue", "lmmse"])
@pytest.mark.parametrize("kind", ["flat", "ofdm"])
def test_sionnas_channels_give_the_sinr_of_its_own_equaliser(
    bench, gaussian, tmp_path, kind, combiner
):
    import torch
    from sionna.phy import mimo

    export, axes, matrices = sionnas(kind)
    np.save(tmp_path / "h.npy", export)
    equalise = mimo.zf_equalizer if combiner == "blue" else mimo.lmmse_equalizer
    channels, noise = torch.tensor(matrices).cdouble(), torch.eye(6).cdouble() / 10**0.5
    _, variances = equalise(channels[..., 0], channels, noise, precision="double")

    values = {"channel": tmp_path / "h.npy", "channel_options": {"axes": axes}, "snr_db": 5}
    values |= {"combiner": combiner, "channel_knowledge": "perfect", "coherence_length": 10**5}
    seen, coded, sent = (bench(**SIZE | values) for _ in range(3))
    symbols = np.exp(1j * np.angle(gaussian(3, 20_000)))
    for _ in range(6):
        met = np.abs(next(seen.uplink().intervals(1, 1)).channels)
        distances = power(np.abs(matrices) - met, (1, 2))
        assert distances.min() < 1e-10
        wanted = 1 / variances[distances.argmin()].numpy()
        np.testing.assert_allclose(2 ** coded.uplink().send_coded(1) - 1, wanted, rtol=1e-4)
        found = sent.uplink().send_separately(symbols)
        gains = np.mean(found * symbols.conj(), axis=1, keepdims=True)
        np.testing.assert_allclose(1 / power(found / gains - symbols, 1), wanted, rtol=0.05)


def test_its_path_loss_is_kept_unless_it_is_normalised_or_corrected(bench, tmp_path, draws):
    np.savez(file := tmp_path / "h.npz", h=draws, axes=NAMED)
    values = SIZE | {"channel": file, "fading_db": [-3, -2, -1]}
    for options, wanted in [
        ({}, power(draws, (0, 1))),
        ({"gain_db": 30}, 1000 * power(draws, (0, 1))),
        ({"normalise": True}, 10 ** np.array([-0.3, -0.2, -0.1])),
    ]:
        link = bench(channel_options=options, **values)
        met = [next(link.uplink().intervals(1, 1)).channels for _ in range(400)]
        np.testing.assert_allclose(link.fading, wanted, rtol=1e-5)
        np.testing.assert_allclose(power(met, (0, 1)), wanted, rtol=0.07)
        assert ("placement" in prepare(link.config).unused) == ("normalise" not in options)


def test_the_estimates_use_the_files_covariance_even_if_it_has_a_mean(bench, tmp_path, gaussian):
    draws = 0.3 * gaussian(40, 6, 3) + gaussian(6, 1)
    np.savez(file := tmp_path / "h.npz", h=draws, axes=NAMED)
    link, errors = bench(scheme="sum-same", channel=file, snr_db=-5, **SIZE), []
    for _ in range(2000):
        (interval,) = (uplink := link.uplink()).intervals(1, 3)
        errors.append(uplink.estimate_sum(interval) - interval.channels @ link.fading**-0.5)
    units = draws / np.sqrt(power(draws, (0, 1)))
    values = np.linalg.eigvalsh(np.einsum("dmk,dnk->mn", units, units.conj()) / 40)
    gain = 3 * 10**-0.5 * power(draws, (0, 1)).min()
    assert power(errors) == pytest.approx(np.mean(values / (1 + gain * values)), rel=0.05)


def test_a_larger_file_gives_its_first_antennas_and_each_seed_other_clients(
    bench, tmp_path, gaussian
):
    draws = gaussian(1, 8, 30) * (np.arange(30) % 3 > 0)
    np.savez(file := tmp_path / "h.npz", h=draws, axes=NAMED)
    gains, drops = power(draws[:, :6], (0, 1)), set()
    for seed in range(10):
        fading = bench(channel=file, seed=seed, **SIZE).fading
        chosen = np.abs(fading[:, None] - gains).argmin(axis=1)
        np.testing.assert_allclose(fading, gains[chosen], rtol=1e-5)
        assert (chosen % 3).all() and len(set(chosen)) == 3
        drops.add(tuple(chosen))
    assert len(drops) == 10


def with_nan(draws):
    draws[4, 2, 1] = np.nan
    return draws


@pytest.mark.parametrize(
    ("arrays", "options", "values", "message"),
    [
        (lambda h: {"h": h}, {}, {}, r"shape \(10, 6, 3\) can be read in several ways: name each"),
        (lambda h: {"h": h}, {"axes": "antenna client"}, {}, "and 2 axes are named"),
        (lambda h: {"h": h}, {"axes": "draw rx tx"}, {}, "'rx' is not one of draw, antenna"),
        (lambda h: {"h": h}, {"axes": "draw draw client"}, {}, "must name an antenna axis"),
        (lambda h: {"h": h, "axes": "a b"}, {}, {}, "its variable axes: 'a' is not"),
        (lambda h: {"h": h}, {"axes": NAMED}, {"antennas": 7}, "antennas = 7: .* only 6 antennas"),
        (lambda h: {"h": h[..., :2]}, {"axes": NAMED}, {}, "clients = 3: .* has only 2 clients"),
        (lambda h: {"h": h * [1, 0, 1]}, {"axes": NAMED}, {}, "and 1 whose channels are all zero"),
        (lambda h: {"h": with_nan(h)}, {"axes": NAMED}, {}, r"has \(nan\+0j\) at \(4, 2, 1\)"),
        (lambda h: {"h": h[:0]}, {"axes": NAMED}, {}, "is empty"),
        (lambda h: {"h": h.real}, {"axes": NAMED}, {}, "no complex array: h is float32"),
        (lambda h: {"h": [{"h": h}]}, {"axes": NAMED}, {}, "pickles and structs are not read"),
        (lambda h: {"a": h, "b": h}, {"axes": NAMED}, {}, "complex arrays a, b: choose"),
        (lambda h: {"a": h}, {"variable": "H"}, {}, "has no array 'H'; it holds a"),
        (lambda h: {"a": h, "b": h[1:]}, {"variable": "*"}, {}, "differ in shape"),
    ],
)
def test_what_is_impossible_is_refused_with_its_cause(
    tmp_path, draws, arrays, options, values, message
):
    np.savez(tmp_path / "h.npz", **arrays(draws))
    with pytest.raises(InputError, match=message):
        prepare(Config(channel=tmp_path / "h.npz", channel_options=options, **SIZE | values))


@pytest.mark.parametrize("kind", ["npy", "upper case", "mat", "7.3"])
def test_a_file_that_is_cut_short_anywhere_is_refused(tmp_path, draws, kind):
    name, write, _, _ = WRITERS[kind]
    write(file := tmp_path / name, draws)
    whole = file.read_bytes()
    for length in range(0, len(whole) // 2, 37):
        file.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_channels(file, None, NAMED)


def test_a_missing_or_edited_file_is_noticed(tmp_path, draws):
    with pytest.raises(InputError, match=r"h\.npy: cannot be read: No such file"):
        describe_channels(file := tmp_path / "h.npy", None, NAMED)
    checksums = set()
    for array in (draws, draws[1:]):
        np.save(file, array)
        checksums.add(describe_channels(file, None, NAMED).checksum)
    assert len(checksums) == 2
