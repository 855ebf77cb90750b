import numpy as np
import pytest

from sim.radio.transmitter import largest, orthogonal_pilots, quantise, split, unsplit


def test_split_pairs_the_two_halves():
    assert split(np.array([1.0, 2, 3, 4])).tolist() == [1 + 3j, 2 + 4j]
    assert split(np.array([1.0, 2, 3, 4, 5])).tolist() == [1 + 4j, 2 + 5j, 3]


@pytest.mark.parametrize("size", [1, 6, 7])
def test_unsplit_undoes_split(size):
    updates = np.arange(3 * size, dtype=np.float32).reshape(3, size)
    assert np.array_equal(unsplit(split(updates), size), updates)


def test_largest_goes_by_complex_magnitude():
    assert largest(np.array([4, 3 + 3j, -4.5j, 1]), 2).tolist() == [1, 2]


def test_largest_agrees_with_a_full_sort_of_a_long_vector(gaussian):
    vector = gaussian(6405)  # NumPy sorts a short vector whole, which hides a wrong partition
    assert largest(vector, 32).tolist() == sorted(np.argsort(np.abs(vector))[-32:])


def test_pilots_are_orthogonal():
    pilots = orthogonal_pilots(5, 7)
    np.testing.assert_allclose(pilots @ pilots.conj().T, 7 * np.eye(5), atol=1e-12)


def test_two_bits_give_four_levels():
    rounded = quantise(np.array([8 - 8j, 3 + 5j, -1 + 0.1j]), 2)
    assert rounded.tolist() == [6 - 6j, 2 + 6j, -2 + 2j]


def test_quantisation_noise_is_a_twelfth_of_the_squared_step():
    values = np.random.default_rng(0).uniform(-1, 1, 40_000).view(complex)
    error = quantise(values, 4) - values
    assert np.mean(np.abs(error) ** 2) == pytest.approx(2 * (2 / 16) ** 2 / 12, rel=0.02)
