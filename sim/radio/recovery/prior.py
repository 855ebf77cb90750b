"""What message passing believes about an entry of a sparse update, and how it learns that."""

import math
from dataclasses import dataclass

import numpy as np

from sim.arrays import Real

_FITS = 2  # steps of expectation-maximisation for each set of observations
_LEAST_ODDS = 0.03  # of being sent, below which an entry is taken for zero unexamined


@dataclass
class RingPrior:
    """`count` of `length` entries are radius·e^{iφ} + CN(0, spread), φ uniform. The rest are 0.

    A client sends its largest entries, which error feedback makes nearly equal in magnitude. With
    a radius of 0 this is the usual Bernoulli-Gaussian prior. An entry is seen in CN(0, noise).
    """

    count: int
    length: int
    radius: float
    spread: float

    def threshold(self, noise: float) -> float:
        """A magnitude below which the odds are too low: `_posterior` without its Bessel factor."""
        width = self.spread + noise
        square, linear = 1 / noise - 1 / width, self.radius / width
        level = self.radius * linear + math.log(_LEAST_ODDS * width / noise) - self._log_odds
        if level <= 0:
            return 0.0
        return level / (linear + math.sqrt(linear**2 + square * level))

    def learn(self, sizes: Real, noise: float) -> None:
        """Fit the radius and the spread to the magnitudes seen above the threshold."""
        for _ in range(_FITS):
            sent, alignment = self._posterior(sizes, noise)
            # Entries that are not found count as zeros, or the peaks of noise would pass for all.
            total = max(float(sent.sum()), self.count)
            self.radius = float(sent @ (sizes * alignment)) / total
            spread = float(sent @ (sizes**2 - noise)) / total - self.radius**2
            # No less than so few entries can resolve: a prior that shrank to 0 would stay there.
            self.spread = max(spread, 2 * noise / math.sqrt(self.count))

    def denoise(self, sizes: Real, noise: float) -> tuple[Real, Real]:
        """Each entry's posterior mean, along the direction in which it was seen, and variance."""
        sent, alignment = self._posterior(sizes, noise)
        gain = self.spread / (self.spread + noise)
        pull = (1 - gain) * self.radius
        mean = gain * sizes + pull * alignment
        variance = gain * noise + pull**2 * (1 - alignment**2)
        return sent * mean, sent * (variance + (1 - sent) * mean**2)

    def _posterior(self, sizes: Real, noise: float) -> tuple[Real, Real]:
        """The chance that each was sent, and then the mean cosine between φ and the phase seen."""
        from scipy.special import expit, i0e, i1e

        width = self.spread + noise
        concentration = 2 * self.radius / width * sizes
        bessel = i0e(concentration)
        exponent = sizes**2 / noise - (sizes - self.radius) ** 2 / width
        sent = expit(self._log_odds + exponent + np.log(noise / width * bessel))
        return sent, i1e(concentration) / bessel

    @property
    def _log_odds(self) -> float:
        zeros = self.length - self.count
        return math.log(self.count / zeros) if zeros else math.inf
