"""What trip lengths say about the hierarchical model, to first order round its best fit.

The surveyed count in a band differs from the pattern's by sampling error, and by the scatter of the band's pairs.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import warning_if
from jtomo.matrix.problem import Lengths
from jtomo.matrix.region import Grid, Region
from jtomo.survey.regression import Belief, Regression
from jtomo.survey.sample import interactions

_STEPS, _CORRECTIONS = 60, 2
_LARGEST_LOG_CHANGE = 2.0
_MOST_MISSED = 0.1


@dataclass(frozen=True, eq=False)
class Banding:
    """The expected band counts at the coefficients `around`, and how they change.

    Attributes:
        slopes: Their derivatives in the coefficients.
        responses: Their covariance with each pair's log scatter, and `scatter` that with each other. Both are for a
            shape of 1, and fall in proportion to it.
    """

    region: Region
    lengths: Lengths
    around: Float[np.ndarray, " term"]
    expected: Float[np.ndarray, " band"]
    slopes: Float[np.ndarray, "band term"]
    responses: Float[np.ndarray, "band origin destination"]
    scatter: Float[np.ndarray, "band band"]

    @classmethod
    def fit(cls, region: Region, regression: Regression, lengths: Lengths, prior: Belief, shape: float) -> Self:
        """Gauss-Newton steps from the belief before the lengths, linearising afresh at each."""
        banding = cls._at(region, regression, lengths, prior, shape)
        for step in range(_STEPS):
            change = banding.update(prior, shape).mean - banding.around
            slope = np.tensordot(change, regression.terms.values, 1)
            size = np.sqrt(np.average(slope**2, weights=region.independent))
            if size < 1e-3:
                break
            # Later steps are damped, since the variances move with the fit and full steps can cycle.
            change *= min(1 / size, 1) / (1 + step // 10)
            banding = cls._at(region, regression, lengths, prior.moved(banding.around + change), shape)
        return banding

    @classmethod
    def _at(cls, region: Region, regression: Regression, lengths: Lengths, belief: Belief, shape: float) -> Self:
        logs, shapes = regression.cells(belief, shape)
        trips, bands = region.balanced(logs), lengths.band_of(region.costs)
        expected = _counts(lengths, bands, trips)
        count = len(lengths.trips)
        covered = bands < count
        shares = expected / expected.sum()
        inside = (bands == np.arange(count)[:, None, None]) - shares[:, None, None] * covered
        gradients = interactions(inside, trips) * trips * expected.sum() / trips[covered].sum()
        responses = gradients * shape / shapes
        slopes, scatter = (
            np.tensordot(gradients, part, ([1, 2], [1, 2])) for part in (regression.terms.values, responses)
        )
        return cls(region, lengths, belief.mean, expected, slopes, responses, scatter)

    def update(self, prior: Belief, shape: float) -> Belief:
        """The belief after the lengths."""
        gap = self.lengths.trips - self.expected - self.slopes @ (prior.mean - self.around)
        shared = self.slopes @ prior.covariance
        variance = shared @ self.slopes.T + self._noise(shape)
        gain = np.linalg.solve(variance, shared).T
        evidence = prior.evidence - (gap @ np.linalg.solve(variance, gap) + np.linalg.slogdet(variance)[1]) / 2
        return prior.moved(prior.mean + gain @ gap)._replace(
            covariance=prior.covariance - gain @ shared, evidence=evidence
        )

    def conditioned(self, log_seed: Grid, shape: float) -> Grid:
        """The balanced seed, with the scatter that is expected given how far its lengths are from those surveyed."""
        bands = self.lengths.band_of(self.region.costs)
        multipliers = np.zeros(len(self.expected))
        trips = self.region.balanced(log_seed)
        for _ in range(_CORRECTIONS):
            gap = self.lengths.trips - _counts(self.lengths, bands, trips) - self._noise(np.inf) @ multipliers
            multipliers += np.linalg.solve(self._noise(shape), gap)
            tilt = np.tensordot(multipliers / shape, self.responses, 1).clip(-_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)
            trips = self.region.balanced(log_seed + tilt)
        return trips

    def conflicts(self, trips: Grid) -> list[str]:
        """A warning if these trips still miss the surveyed shares by far more than sampling error."""
        seen = self.lengths.trips
        fitted = _counts(self.lengths, self.lengths.band_of(self.region.costs), trips)
        missed = np.abs(seen - fitted).sum() / 2 / seen.sum()
        warning = (
            f"Not converged: no fit to these totals comes near {self.lengths.source.name}, of whose trips {missed:.0%} "
            "would have to change band. Check that the lengths and the costs have the same unit and cover the same area."
        )
        return warning_if(missed > _MOST_MISSED + 2 * np.sqrt(len(seen) / seen.sum()), warning)

    def _noise(self, shape: float) -> Float[np.ndarray, "band band"]:
        return self.scatter / shape + np.diag(self.expected + 0.5)


def _counts(lengths: Lengths, bands: np.ndarray, trips: Grid) -> Float[np.ndarray, " band"]:
    sums = np.bincount(bands.ravel(), trips.ravel(), len(lengths.trips) + 1)[:-1]
    return sums * lengths.trips.sum() / sums.sum()
