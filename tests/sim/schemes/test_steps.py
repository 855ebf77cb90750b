"""The public building blocks: each step of a scheme can be replaced alone."""

import numpy as np
import pytest

import airsweep
from airsweep import Blue, SparseScheme, SumDiff, SumSame, common_pilot, orthogonal_pilots
from tests.helpers import power


def test_the_public_names_are_these():
    assert airsweep.__all__ == [
        *("Blue", "Channel", "Client", "Config", "Estimate", "InputError", "Matrix", "Record"),
        *("Results", "Scheme", "Site", "SparseScheme", "SumDiff", "SumSame", "System", "Uplink"),
        *("common_pilot", "load", "log_metric", "orthogonal_pilots", "run", "simulate"),
    ]
    assert all(getattr(airsweep, name).__doc__ for name in airsweep.__all__)


@pytest.mark.parametrize("base", [Blue, SumSame, SumDiff])
def test_a_choice_of_entries_gets_the_residuals_for_free(bench, gaussian, base):
    class First(base):
        def choose(self, update, count, rng):
            return np.arange(count)

    link, updates = bench(scheme=First), gaussian(20, 200).astype(np.complex64)
    sent = link.deliver(updates).sent
    assert isinstance(link.scheme, SparseScheme)
    assert np.array_equal(sent[:, :4], updates[:, :4]) and not sent[:, 4:].any()
    assert np.array_equal(sent + link.scheme.state["residuals"], updates)


@pytest.mark.parametrize("base", [Blue, SumSame])
def test_a_perfect_link_in_place_of_the_air_gives_what_was_sent(bench, gaussian, base):
    class Wired(base):
        def transmit(self, symbols, uplink):
            return symbols if base is Blue else symbols.mean(axis=0)

    link = bench(scheme=Wired)
    estimate = link.deliver(gaussian(20, 200))
    assert power(estimate.update - estimate.sent.mean(axis=0)) < 1e-6 * power(estimate.update)
    assert (link.air.uses, link.scheme.predicted_sinr()) == (0, None)


def test_recovery_and_merging_are_steps(bench, gaussian):
    class Matched(Blue):
        def recover(self, combined, matrices, uplink):
            return np.stack([a.adjoint(y) for a, y in zip(matrices, combined, strict=True)])

        def merge(self, recovered, uplink):
            return recovered[3]

    link = bench(scheme=Matched)
    estimate = link.deliver(gaussian(20, 200))
    expected = link.matrices.draw(1, 3).dense().conj().T @ estimate.combined[3]
    assert estimate.update == pytest.approx(expected, abs=1e-4)


def test_an_estimator_from_the_pilots_is_a_step(bench, gaussian):
    """Least squares, shrunk by ρτpβ / (1 + ρτpβ), is the built-in estimate."""

    class ByHand(Blue):
        def estimate(self, interval, uplink):
            pilots = orthogonal_pilots(len(uplink.clients), interval.pilot_length)
            snr = 10 ** (self.system.config.snr_db / 10)
            rough = interval.send_pilots(pilots) @ np.linalg.pinv(pilots) / np.sqrt(snr)
            strength = snr * interval.pilot_length * uplink.fading
            return rough * strength / (1 + strength)

    updates = gaussian(20, 200)
    ours, theirs = (bench(scheme=each).deliver(updates) for each in (ByHand, Blue))
    assert power(ours.combined - theirs.combined) < 1e-8 * power(theirs.combined)
    assert ours.predicted_nmse is None and theirs.predicted_nmse > 0
    with pytest.raises(ValueError, match="read-only"):
        orthogonal_pilots(2, 4)[0] = 0
    assert common_pilot(np.array([1, 4]), 3).tolist() == [[1] * 3, [0.5] * 3]
