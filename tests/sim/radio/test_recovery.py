import numpy as np
import pylops
import pytest
from pylops.optimization import sparsity as pylops_solvers

from sim.radio.recovery import atoms as atoms_module
from sim.radio.recovery.pursuit import omp, pursue_and_threshold
from tests.sim.building import matrices_for

MODES = ["shuffled", "fresh", "shared", "fourier"]
SHAPE = (60, 305)


def dense(matrix):
    return np.array([matrix.forward(unit) for unit in np.eye(matrix.shape[1])], complex).T


def plain_pursuit(a, y, sparsity):
    """Also returns the number of steps."""
    x, norms, steps = np.zeros(a.shape[1], complex), np.linalg.norm(a, axis=0), 0
    while np.count_nonzero(x) < sparsity:
        correlation = a.conj().T @ (y - a @ x)
        best = np.argmax(np.abs(correlation) / norms)
        x[best] += correlation[best] / norms[best] ** 2
        steps += 1
    return x, steps


def plain_thresholding(a, y, x, sparsity, steps=100):
    for _ in range(steps):
        x = x + a.conj().T @ (y - a @ x)
        x[np.argsort(np.abs(x))[:-sparsity]] = 0
    return x


def problem(gaussian, matrix, entries, noise):
    x = np.zeros(matrix.shape[1], complex)
    x[np.argsort(gaussian(len(x)).real)[:entries]] = gaussian(entries)
    y = matrix.forward(x)
    return x, y + noise * np.sqrt(np.mean(np.abs(y) ** 2)) * gaussian(len(y))


def recover(matrix, y, sparsity, method=pursue_and_threshold, **options):
    return method([matrix], y[None], np.array([sparsity]), **options)[0]


def assert_same(found, expected):
    assert np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("mode", MODES)
def test_matrices_have_the_papers_norm_and_a_true_adjoint(mode, gaussian):
    matrix = matrices_for(mode, 0, SHAPE).draw(1, 0)
    a, y = dense(matrix), gaussian(60)
    assert np.linalg.norm(a, 2) == pytest.approx(1 / 1.01, rel=1e-4)
    assert_same(matrix.adjoint(y), a.conj().T @ y)
    assert_same(matrix.column_norms, np.linalg.norm(a, axis=0))


@pytest.mark.parametrize("mode", MODES)
def test_only_shared_matrices_stay_the_same(mode):
    matrices = matrices_for(mode, 0, SHAPE)
    first, *others = (dense(matrices.draw(*key)) for key in [(1, 0), (1, 1), (2, 0), (1, None)])
    assert [np.allclose(first, other) for other in others] == [mode == "shared"] * 3
    assert np.array_equal(first, dense(matrices_for(mode, 0, SHAPE).draw(1, 0)))


def test_the_common_matrix_is_no_clients_own():
    matrices = matrices_for("shuffled", 0, SHAPE)
    common = dense(matrices.draw(1, None))
    assert not any(np.allclose(common, dense(matrices.draw(1, client))) for client in range(4))


def alignments(mode, shape):
    """For each column of one client's matrix, its complex cosine with the nearest of another's."""
    a, b = (dense(matrices_for(mode, 0, shape).draw(1, client)) for client in range(2))
    cosines = (a / np.linalg.norm(a, axis=0)).conj().T @ (b / np.linalg.norm(b, axis=0))
    return cosines[np.arange(shape[1]), np.abs(cosines).argmax(axis=1)]


def test_fresh_matrices_share_no_column():
    # Independent columns of 60 entries pass 0.6 with probability (1 − 0.6²)⁵⁹, or 4e-12.
    assert np.abs(alignments("fresh", SHAPE)).max() < 0.6


def test_shuffled_matrices_hold_the_same_columns_at_uniform_phases():
    turns = alignments("shuffled", (20, 2000))
    np.testing.assert_allclose(np.abs(turns), 1, atol=1e-5)
    # Uniform phases leave a mean of about 1 / √2000, or 0.022.
    assert abs(turns.mean()) < 0.07


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("entries", "sparsity", "noise"),
    [(6, 6, 0.01), (6, 6, 1.5), (3, 8, 0.1), (15, 15, 0.05), (40, 20, 0.1), (90, 90, 1.0)],
)
def test_the_shortcuts_change_nothing(mode, entries, sparsity, noise, gaussian):
    matrices = matrices_for(mode, 0, SHAPE)
    for trial in range(3):
        matrix = matrices.draw(trial, 0)
        a, (_, y) = dense(matrix), problem(gaussian, matrix, entries, noise)
        start, _ = plain_pursuit(a, y, sparsity)
        assert_same(recover(matrix, y, sparsity, iterations=0), start)
        assert_same(recover(matrix, y, sparsity), plain_thresholding(a, y, start, sparsity))


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize(("sparsity", "noise"), [(6, 0.01), (6, 1.5), (20, 0.5), (150, 1.0)])
def test_thresholding_takes_as_many_steps_as_asked(steps, sparsity, noise, gaussian):
    matrix = matrices_for("shuffled", 0, SHAPE).draw(1, 0)
    a, (_, y) = dense(matrix), problem(gaussian, matrix, sparsity, noise)
    start = recover(matrix, y, sparsity, iterations=0)
    expected = plain_thresholding(a, y, start, sparsity, steps)
    assert_same(recover(matrix, y, sparsity, iterations=steps), expected)


def test_thresholding_can_still_change_the_support(gaussian):
    matrix, changed = matrices_for("shuffled", 0, (40, 64)).draw(1, 0), 0
    a = dense(matrix)
    for _ in range(10):
        _, y = problem(gaussian, matrix, 18, 0.02)
        start, _ = plain_pursuit(a, y, 18)
        expected = plain_thresholding(a, y, start, 18)
        assert_same(recover(matrix, y, 18), expected)
        changed += not np.array_equal(start != 0, expected != 0)
    assert changed


def test_at_the_papers_size_with_and_without_the_gram_matrix(gaussian, monkeypatch):
    matrix = matrices_for("shuffled", 0, (320, 6405)).draw(1, 0)
    a = np.array([matrix.adjoint(unit) for unit in np.eye(320)]).conj()
    _, y = problem(gaussian, matrix, 32, 0.3)
    expected = plain_thresholding(a, y.astype("F"), plain_pursuit(a, y, 32)[0].astype("F"), 32)
    assert_same(recover(matrix, y, 32), expected)
    monkeypatch.setattr(atoms_module, "GRAM_BYTES", 0)
    assert_same(recover(matrices_for("shuffled", 0, (320, 6405)).draw(1, 0), y, 32), expected)


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_against_pylops(noise, gaussian):
    matrix = matrices_for("shuffled", 0, (60, 400)).draw(1, 0)
    a, (_, y) = dense(matrix), problem(gaussian, matrix, 8, noise)
    operator = pylops.MatrixMult(a, dtype="complex128")
    common = {"sigma": 0, "normalizecols": True}
    steps = plain_pursuit(a, y, 8)[1]
    start, *_ = pylops_solvers.omp(
        operator, y, niter_outer=steps, niter_inner=0, optimal_coeff=True, **common
    )
    assert_same(recover(matrix, y, 8, iterations=0), start)
    final, *_ = pylops_solvers.ista(
        operator, y, x0=start, niter=100, alpha=1.0, threshkind="hard-percentile", perc=2, tol=0
    )
    assert_same(recover(matrix, y, 8), final)
    orthogonal, *_ = pylops_solvers.omp(operator, y, niter_outer=8, niter_inner=100, **common)
    assert_same(recover(matrix, y, 8, omp), orthogonal)


@pytest.mark.parametrize("mode", MODES)
def test_omp_is_exact_without_noise_and_stops_at_t_atoms(mode, gaussian):
    matrix = matrices_for(mode, 0, SHAPE).draw(1, 0)
    x, y = problem(gaussian, matrix, 6, 0)
    assert_same(recover(matrix, y, 10, omp), x)
    noise = gaussian(60)
    found = recover(matrix, noise, 200, omp)
    assert np.count_nonzero(found) <= 60
    assert_same(matrix.forward(found), noise)


@pytest.mark.parametrize("method", [pursue_and_threshold, omp])
def test_scale_does_not_matter_and_odd_input_does_not_crash(method, gaussian):
    matrix = matrices_for("shuffled", 0, SHAPE).draw(1, 0)
    _, y = problem(gaussian, matrix, 5, 0.1)
    for scale in (1e-28, 1e28):
        assert_same(recover(matrix, y * scale, 5, method) / scale, recover(matrix, y, 5, method))
    assert not recover(matrix, 0 * y, 5, method).any()
    assert np.isnan(recover(matrix, np.nan * y, 5, method)).all()


@pytest.mark.parametrize("noise", [0.1, 0.7])
def test_shuffled_and_fourier_matrices_recover_as_well_as_fresh_ones(noise, gaussian):
    """The mean error in dB over 300 trials has a standard error of about 0.15 dB."""

    def mean_error_db(mode):
        matrices, errors = matrices_for(mode, 0, (40, 800)), []
        for trial in range(300):
            matrix = matrices.draw(trial, 0)
            x, y = problem(gaussian, matrix, 4, noise)
            errors.append(np.linalg.norm(recover(matrix, y, 4) - x) / np.linalg.norm(x))
        return np.mean(20 * np.log10(errors))

    fresh = mean_error_db("fresh")
    assert mean_error_db("shuffled") == pytest.approx(fresh, abs=0.8)
    assert mean_error_db("fourier") < fresh + 0.8


@pytest.mark.parametrize("mode", MODES)
def test_each_row_is_recovered_with_its_own_matrix_and_count(mode, gaussian):
    matrices = matrices_for(mode, 0, SHAPE)
    drawn, counts = [matrices.draw(1, client) for client in range(3)], np.array([2, 5, 3])
    rows = np.array([problem(gaussian, matrix, 4, 0.1)[1] for matrix in drawn])
    found = pursue_and_threshold(drawn, rows, counts, iterations=0)
    for matrix, y, count, vector in zip(drawn, rows, counts, found, strict=True):
        assert_same(vector, plain_pursuit(dense(matrix), y, count)[0])


def test_matching_pursuit_keeps_what_it_found_when_nothing_is_left():
    matrix, unit = matrices_for("shuffled", 0, SHAPE).draw(1, 0), np.eye(SHAPE[1])[7]
    assert_same(recover(matrix, matrix.forward(unit), 3, iterations=0), unit)


def test_omp_rates_an_atom_by_its_direction_and_stops_when_nothing_is_left():
    matrix = matrices_for("shuffled", 0, (4, 60)).draw(1, 0)  # four rows make the norms unequal
    for unit in np.eye(60):
        found = recover(matrix, matrix.forward(unit), 3, omp)
        assert np.flatnonzero(found).tolist() == [unit.argmax()]


def test_a_users_recovery_gets_each_row_and_must_fill_it(bench, gaussian):
    matrix, rows = matrices_for("shuffled", 0, SHAPE).draw(1, 0), gaussian(1, 60)
    found = bench(recovery=lambda a, y, s: s * a.adjoint(y)).uplink().recover([matrix], rows, 3)
    assert_same(found[0], 3 * dense(matrix).conj().T @ rows[0])
    with pytest.raises(ValueError, match="must return 305 entries"):
        bench(recovery=lambda a, y, s: y).uplink().recover([matrix], rows, 3)


@pytest.mark.parametrize("mode", MODES)
def test_the_dense_matrix_is_the_one_that_measures(mode):
    matrix = matrices_for(mode, 0, SHAPE).draw(1, 0)
    np.testing.assert_allclose(matrix.dense(), dense(matrix), atol=1e-6)


def test_a_dense_matrix_is_refused_before_it_fills_the_memory():
    with pytest.raises(ValueError, match="more than 1 GiB: use forward and adjoint"):
        matrices_for("fourier", 0, (2000, 100_000)).draw(1, 0).dense()
