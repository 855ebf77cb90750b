"""Channels from files, as Sionna, DeepMIMO and MATLAB write them."""

import hashlib

import numpy as np
import pytest
from scipy import io, special

from sim import Config, InputError
from sim.data.path_loss import changing_path_loss_db
from sim.data.recordings import axis_roles, describe_channels, read_channels
from sim.planning.prepare import prepare
from tests.helpers import power, save_as_matlab_73

NAMED = "draw antenna client"
SIZE = {"antennas": 6, "clients": 3, "pilot_length": 3}


@pytest.fixture
def draws(gaussian):
    return (gaussian(10, 6, 3) * [1e-6, 1e-5, 1e-7]).astype(np.complex64)


def links(draws):
    """As QuaDRiGa's: the client's antenna, the station's, carrier, snapshot, for each client."""
    return [each.T.reshape(1, 6, 5, 2) for each in np.moveaxis(draws, 2, 0)]


def cell(arrays):
    found = np.empty(len(arrays), object)
    found[:] = arrays
    return found


PER_LINK = "client first antenna carrier snapshot"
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


def test_paths_are_summed_to_sionnas_response_at_the_carrier(tmp_path, gaussian):
    import torch
    from sionna.phy.channel import cir_to_ofdm_channel

    paths, delays = gaussian(5, 1, 6, 3, 2, 4, 2), 1e-7 * np.abs(gaussian(5, 1, 3, 4))
    np.savez(file := tmp_path / "cir.npz", a=paths, tau=delays)
    response = cir_to_ofdm_channel(torch.zeros(1), torch.tensor(paths), torch.tensor(delays))
    wanted = response.numpy()[:, 0, :, :, 0, :, 0].transpose(0, 3, 1, 2).reshape(1, 10, 6, 3)
    found = read_channels(file, None, axis_roles("batch first antenna client first paths time"))
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_each_seed_meets_only_its_own_drop(bench, tmp_path, gaussian):
    drops = gaussian(10, 6, 4, 3) * 10 ** gaussian(4, 3).real
    np.savez(file := tmp_path / "h.npz", h=drops, axes="draw antenna drop client")
    for seed in range(6):
        np.savez(one := tmp_path / "one.npz", h=drops[:, :, seed % 4], axes=NAMED)
        ours, alone = (bench(channel=each, seed=seed, **SIZE) for each in (file, one))
        np.testing.assert_allclose(ours.fading, power(drops[:, :, seed % 4], (0, 1)), rtol=1e-5)
        met = [next(each.uplink().intervals(1, 1)).channels for each in (ours, alone)]
        np.testing.assert_allclose(*met, rtol=1e-5)


def test_a_drop_with_a_blocked_client_refuses_its_own_seeds(tmp_path, gaussian):
    drops = gaussian(2, 6, 3) * [[[1, 1, 1]], [[1, 0, 1]]]
    np.savez(file := tmp_path / "h.npz", h=drops, axes="drop antenna client")
    assert prepare(Config(channel=file, seed=2, **SIZE)).recordings
    with pytest.raises(InputError, match="2 clients in the drop of seed = 3, and 1 whose"):
        prepare(Config(channel=file, seed=3, **SIZE))


def test_a_file_without_drops_keeps_the_checksum_that_runs_have_stored(tmp_path, draws):
    np.save(file := tmp_path / "h.npy", draws)
    wanted = hashlib.sha256(b"complex64 10 6 3\n" + draws.tobytes()).hexdigest()
    assert describe_channels(file, None, NAMED).checksum == wanted


FADING = {
    "rayleigh": lambda w, n: w(n, 16, 4),
    "one antenna": lambda w, n: w(n, 1, 4),
    "one antenna, one client": lambda w, n: w(n, 1, 1),
    "fully correlated": lambda w, n: w(n, 1, 4) * w(8, 4),
    "rician": lambda w, n: w(n, 1, 4) + 1,
    "constant": lambda w, n: np.ones((n, 1, 1)) * w(2, 4),
    "in blocks": lambda w, n: w(n, 1, 2).repeat(50, axis=0),
    "slow": lambda w, n: np.fft.ifft(w(3, 1, 2), 10 * n, axis=0),
    "unequal clients": lambda w, n: w(n, 1, 4) * [1e-8, 1e-3, 0, 1],
}


@pytest.mark.parametrize("kind", FADING)
def test_fading_is_not_taken_for_a_changing_path_loss(gaussian, kind):
    for count in (1, 2, 3, 5, 10, 30, 300):
        for _ in range(40):
            assert changing_path_loss_db(power(FADING[kind](gaussian, count), 1)) is None


@pytest.mark.parametrize("antennas", [1, 16])
@pytest.mark.parametrize("moving", [1, 20])
def test_shadowing_puts_the_mean_above_the_typical_draw(gaussian, antennas, moving):
    """By σ²·ln(10)/20 dB for a log-normal, and fading adds ln M − ψ(M) nepers."""
    db = 8 * 2**0.5 * gaussian(20_000, 20).real * (np.arange(20) < moving)
    found = changing_path_loss_db(power(gaussian(20_000, antennas, 1), 1) * 10 ** (db / 10))
    fading = 10 * np.log10(np.e) * (np.log(antennas) - special.digamma(antennas))
    assert found == pytest.approx(64 * np.log(10) / 20 + fading, abs=0.8)


def test_a_batch_from_sionnas_topology_generator_is_noticed(tmp_path):
    from sionna.phy import channel, config

    config.seed = 1
    arrays = (channel.tr38901.PanelArray(1, n, "single", "V", "omni", 3.5e9) for n in (1, 4))
    model = channel.tr38901.UMi(3.5e9, "low", *arrays, "uplink")
    model.set_topology(*channel.gen_single_sector_topology(32, 4, "umi"))
    carriers = channel.subcarrier_frequencies(32, 120e3)
    np.save(file := tmp_path / "h.npy", channel.cir_to_ofdm_channel(carriers, *model(2, 1e3)))
    rest = "first antenna client first draw draw"
    (doubt,) = describe_channels(file, None, f"draw {rest}").doubts
    assert doubt.endswith(f'"drop {rest}"')
    assert describe_channels(file, None, f"drop {rest}").doubts == ()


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
        (lambda h: {"h": h[:1]}, {"axes": "antenna first user"}, {}, "first of its 6 entries"),
        (lambda h: {"h": h[..., :2]}, {"axes": NAMED}, {}, "clients = 3: .* has only 2 clients"),
        (lambda h: {"h": h * [1, 0, 1]}, {"axes": NAMED}, {}, "and 1 whose channels are all zero"),
        (lambda h: {"h": with_nan(h)}, {"axes": NAMED}, {}, r"has \(nan\+0j\) at \(4, 2, 1\)"),
        (lambda h: {"h": h[:0]}, {"axes": NAMED}, {}, "is empty"),
        (lambda h: {"h": h.real}, {"axes": NAMED}, {}, "no complex array: h is float32"),
        (lambda h: {"h": [{"h": h}]}, {"axes": NAMED}, {}, "h holds Python objects"),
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
