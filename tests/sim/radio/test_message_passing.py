import itertools

import numpy as np
import pytest

from sim import Config, simulate
from sim.radio.recovery import message_passing
from sim.radio.recovery.atoms import FourierAtoms, GaussianAtoms
from sim.radio.recovery.message_passing import MOST_STEPS, amp, passes
from sim.radio.recovery.prior import RingPrior
from sim.radio.recovery.pursuit import pursue_and_threshold
from sim.schemes.genie import SparseGenie
from tests.sim.building import matrices_for

MODES = ["shuffled", "fresh", "shared", "fourier"]


def scalar_mmse(rate, noise):
    """Of x in CN(0, noise), where x is CN(0, 1) with the chance `rate` and else 0.

    It is E|x|² − E|E[x|r]|², as an integral over |r|², which is exponential in both cases.
    """
    power = np.geomspace(1e-4 * noise, 40 * (1 + noise), 4000)
    sent = rate * np.exp(-power / (1 + noise)) / (1 + noise)
    silent = (1 - rate) * np.exp(-power / noise) / noise
    doubt = np.trapezoid(power * sent * silent / (sent + silent), power) / (1 + noise) ** 2
    return rate * noise / (1 + noise) + doubt


def state_evolution(rate, share, channel_noise, orthogonal):
    """Each step's mean square error, for columns of norm 1 (Ma and Ping, arXiv 1602.06509)."""
    unknown = rate
    while True:
        noise = channel_noise + unknown * (1 / share - orthogonal)
        error = scalar_mmse(rate, noise)
        yield error
        unknown = 1 / (1 / error - 1 / noise) if orthogonal else error


@pytest.mark.parametrize("snr_db", [10, 30])
@pytest.mark.parametrize(
    ("orthogonal", "shape", "trials", "tolerance_db"),
    [(True, (8192, 32768), 2, 0.5), (False, (400, 1600), 20, 0.7)],
)
def test_each_step_follows_state_evolution(
    orthogonal, shape, trials, tolerance_db, snr_db, gaussian
):
    rng, (rows, length), steps = np.random.default_rng(0), shape, 12
    atoms = FourierAtoms(rng, shape) if orthogonal else GaussianAtoms(rng, shape, reused=False)
    count, column = length // 20, atoms.squared_norms.mean()
    channel_noise = count / rows / 10 ** (snr_db / 10)
    errors = np.zeros((trials, steps))
    for trial in range(trials):
        x, support = np.zeros(length, complex), rng.choice(length, count, replace=False)
        x[support] = gaussian(count)
        y = atoms.combine(support, x[support]) + np.sqrt(channel_noise * column) * gaussian(rows)
        norm = np.linalg.norm(y)
        found = itertools.islice(passes(atoms, (y / norm).astype("F"), count), steps)
        for number, step in enumerate(found):
            estimate = np.zeros_like(x)
            estimate[step.support] = norm * step.values
            errors[trial, number] = np.mean(np.abs(estimate - x) ** 2)

    def gap_db(orthogonal):
        predicted = state_evolution(1 / 20, rows / length, channel_noise, orthogonal)
        return np.mean(10 * np.log10(errors / list(itertools.islice(predicted, steps))), axis=0)

    assert np.abs(gap_db(orthogonal)).max() < tolerance_db
    assert np.abs(gap_db(not orthogonal)).max() > 2 * tolerance_db  # the test can tell them apart


def recover(matrix, y, sparsity, method=amp):
    return method([matrix], y[None], np.array([sparsity]))[0]


def sparse(gaussian, length, entries):
    x = np.zeros(length, complex)
    x[np.argsort(gaussian(length).real)[:entries]] = gaussian(entries)
    return x


def noisy(gaussian, y, snr_db):
    return y + np.sqrt(np.mean(np.abs(y) ** 2) / 10 ** (snr_db / 10)) * gaussian(len(y))


def error(found, x):
    return np.sum(np.abs(found - x) ** 2) / np.sum(np.abs(x) ** 2)


@pytest.fixture(scope="module")
def messages():
    """What two of the paper's clients send in each of its first twelve rounds."""
    sent = []

    class Recording(SparseGenie):
        def sparsify(self, updates, uplink):
            sent.append(super().sparsify(updates, uplink))
            return sent[-1]

    values = {"dataset": "mnist-mini", "batch_size": 16, "clients": 2, "eval_every": 100}
    list(itertools.islice(simulate(Config(scheme=Recording, **values)), 13))
    return np.concatenate(sent)


def test_real_updates_come_through_no_worse_than_by_pursuit(messages, gaussian):
    matrices = matrices_for("fourier", 0, (320, 6405))
    drawn = [matrices.draw(1, row) for row in range(len(messages))]
    counts, clean = (
        np.full(len(drawn), 32),
        [a.forward(x) for a, x in zip(drawn, messages, strict=True)],
    )
    for sinr_db in (-3, 5, 20, 46):
        rows = np.array([noisy(gaussian, y, sinr_db) for y in clean])
        ours, theirs = (
            sum(map(error, f(drawn, rows, counts), messages)) for f in (amp, pursue_and_threshold)
        )
        assert ours <= theirs, sinr_db


@pytest.mark.parametrize("mode", MODES)
def test_at_a_high_sinr_it_is_least_squares_on_the_true_support(mode, gaussian):
    matrix, x = matrices_for(mode, 0, (120, 600)).draw(1, 0), sparse(gaussian, 600, 12)
    y, best = noisy(gaussian, matrix.forward(x), 60), np.zeros_like(x)
    best[x != 0] = np.linalg.lstsq(matrix.dense()[:, x != 0], y)[0]
    assert error(recover(matrix, y, 12), best) < 0.01 * error(best, x)
    assert error(recover(matrix, matrix.forward(x), 20), x) < 1e-10


def test_noise_alone_gives_next_to_nothing(gaussian):
    matrix, y = matrices_for("fourier", 0, (320, 6405)).draw(1, 0), gaussian(320)
    sizes = [
        np.linalg.norm(recover(matrix, y, 32, method)) for method in (amp, pursue_and_threshold)
    ]
    assert sizes[0] < 0.3 * sizes[1]


@pytest.mark.parametrize("mode", MODES)
def test_any_shape_and_count_give_a_bounded_sparse_vector(mode, gaussian):
    sizes = 1, 2, 9, 40
    for rows, length, count, snr_db in itertools.product(sizes, sizes, (0, 1, 9, 50), (-10, 200)):
        matrix = matrices_for(mode, 0, (rows, length)).draw(1, 0)
        y = noisy(
            gaussian, matrix.forward(sparse(gaussian, length, min(count or 1, length))), snr_db
        )
        found = recover(matrix, y, count)
        assert np.count_nonzero(found) <= count
        # One entry of this size would explain all of y, even through the shortest column.
        assert np.linalg.norm(found) < 5 * np.linalg.norm(y) / matrix.column_norms.min()


@pytest.mark.parametrize("shape", [(64, 64), (200, 64)])
def test_a_dense_vector_comes_through_enough_rows_of_a_dft(shape, gaussian):
    matrix, x = matrices_for("fourier", 0, shape).draw(1, 0), gaussian(64)
    assert error(recover(matrix, matrix.forward(x), 64), x) < 1e-9


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")
@pytest.mark.parametrize("mode", ["shuffled", "fourier"])
def test_rows_are_independent_of_each_other_and_of_scale(mode, gaussian):
    matrix = matrices_for(mode, 0, (60, 305)).draw(1, 0)
    y = noisy(gaussian, matrix.forward(sparse(gaussian, 305, 5)), 20)
    rows = np.outer([1, 1e-28, 1e28, 0, np.nan, 1], y)
    rows[5, 0] = np.inf
    plain, small, large, zero, *broken = amp([matrix] * 6, rows, np.full(6, 5)).astype(complex)
    assert np.array_equal(plain, recover(matrix, y, 5))
    assert max(error(small * 1e28, plain), error(large / 1e28, plain)) < 1e-8
    assert not zero.any()
    assert np.isnan(broken).all()


def test_the_steps_are_bounded_and_do_not_grow_with_the_size(gaussian, monkeypatch):
    def steps(length):
        taken = []
        counted = lambda *given: (taken.append(1) or step for step in passes(*given))  # noqa: E731
        monkeypatch.setattr(message_passing, "passes", counted)
        matrix = matrices_for("fourier", 0, (length // 20, length)).draw(1, 0)
        y = noisy(gaussian, matrix.forward(sparse(gaussian, length, length // 200)), 20)
        recover(matrix, y, length // 200)
        return len(taken)

    assert steps(100_000) <= steps(10_000) + 1 < MOST_STEPS / 2
    monkeypatch.setattr(message_passing, "_SETTLED", -1)
    assert steps(10_000) == MOST_STEPS


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (60, 305), (100, 30)])
def test_folding_the_dft_changes_only_the_rounding(shape, gaussian):
    atoms, everything = FourierAtoms(np.random.default_rng(0), shape), np.arange(shape[1])
    a, x, y = atoms.columns(everything), gaussian(shape[1]), gaussian(shape[0])
    assert error(atoms.folded.combine(everything, x), a @ x) < 1e-11
    assert error(atoms.folded.correlate(y), a.conj().T @ y) < 1e-11


def test_the_denoiser_is_the_posterior_of_a_prior_summed_on_a_grid():
    prior, noise, sizes = RingPrior(5, 100, radius=2.0, spread=0.3), 0.5, np.array([0.4, 1.5, 3.0])
    axis = np.linspace(-6, 6, 121)
    x = (axis + 1j * axis[:, None]).ravel()
    ring = 2 * np.exp(2j * np.pi * np.arange(64) / 64)
    mass = np.exp(-(np.abs(x[:, None] - ring) ** 2) / 0.3).sum(axis=1)
    x, mass = np.append(x, 0), np.append(0.05 * mass / mass.sum(), 0.95)
    posterior = mass * np.exp(-(np.abs(sizes[:, None] - x) ** 2) / noise)
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean = (posterior @ x).real
    expected = mean, posterior @ np.abs(x) ** 2 - mean**2
    np.testing.assert_allclose(prior.denoise(sizes, noise), expected, rtol=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive", "sum-same", "sum-diff"])
def test_every_scheme_that_measures_can_use_it(scheme, mode, bench, gaussian):
    link = {"scheme": scheme, "matrices": mode, "clients": 3, "antennas": 1000, "fading_db": 0}
    made = bench(recovery="amp", **link)
    estimate = made.deliver(gaussian(3, 200))
    # SUM's floor is K/M of each client's energy, and BLUE's error is far below it.
    assert error(estimate.update, made.weights @ estimate.sent) < 0.02
