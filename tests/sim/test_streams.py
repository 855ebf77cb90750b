import numpy as np
import pytest
from scipy import stats

from sim.streams import complex_normal, stream


def test_complex_normal_has_two_independent_normal_parts_of_variance_one_half():
    samples = complex_normal(stream(0, "test"), 400, 500).ravel()
    for part in (samples.real, samples.imag):
        assert part.var() == pytest.approx(0.5, rel=0.01)
        assert stats.kstest(part, stats.norm(0, np.sqrt(0.5)).cdf).pvalue > 0.001
    assert abs(np.mean(samples**2)) < 0.01
    assert abs(np.mean(samples[1:] * samples[:-1].conj())) < 0.01


def test_a_stream_depends_on_its_seed_name_and_position_and_nothing_else():
    keys = [(0, "a", 1), (1, "a", 1), (0, "b", 1), (0, "a", 2), (0, "a", 1, 0), (0, "a")]
    draws = [stream(*key).random() for key in keys]
    assert len(set(draws)) == len(keys)
    assert stream(np.int64(0), "a", np.int32(1)).random() == draws[0]
