"""What a survey says about the gravity pattern and the scatter round it.

Surveyed trips are negative binomial with one shape, and a log mean of origin effect + destination effect + terms · θ.
The zone effects are the survey's own, so zones may be sampled at different rates, or not at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from jtomo.matrix.region import Grid, Region

_ZONE_EFFECT_SD = 3.0
_NEWTON_STEPS, _HALVINGS = 60, 30


class Terms(NamedTuple):
    """Terms of the log mean, each with the sd of a normal prior on its coefficient."""

    values: Float[np.ndarray, "term origin destination"]
    sd: Float[np.ndarray, " term"]

    def joined(self, other: "Terms") -> "Terms":
        return Terms(np.concatenate([self.values, other.values]), np.r_[self.sd, other.sd])

    def only(self, wanted: np.ndarray) -> "Terms":
        return Terms(self.values[wanted], self.sd[wanted])


class Belief(NamedTuple):
    """A normal law for the coefficients at one shape, and the log evidence for that shape.

    A survey adds its zone effects at the mean, and how they follow the coefficients.
    """

    mean: Float[np.ndarray, " term"]
    covariance: Float[np.ndarray, "term term"]
    evidence: float
    effects: Float[np.ndarray, " zone"] | None = None
    coupling: Float[np.ndarray, "zone term"] | None = None

    def moved(self, mean: Float[np.ndarray, " term"]) -> "Belief":
        if self.effects is None or self.coupling is None:
            return self._replace(mean=mean)
        return self._replace(mean=mean, effects=self.effects + self.coupling @ (mean - self.mean))


@dataclass(frozen=True, eq=False)
class Regression:
    """The model for one region. `offset` is the part of the log pattern that is known."""

    region: Region
    offset: Grid
    terms: Terms

    def pattern(self, belief: Belief) -> Grid:
        return self.offset + np.tensordot(belief.mean, self.terms.values, 1)

    def surveyed(self, belief: Belief) -> Grid:
        """The trips that the survey should have seen, were there no scatter."""
        assert belief.effects is not None
        rows = len(self.offset)
        logs = self.pattern(belief) + belief.effects[:rows, None] + belief.effects[rows:]
        return np.exp(logs.clip(-600, 60)) * self.region.support

    def cells(self, belief: Belief, shape: float) -> tuple[Grid, Grid]:
        """Each pair's log seed and Gamma shape, once its own surveyed trips have updated its scatter."""
        survey = self.region.survey
        if survey is None:
            return self.pattern(belief), np.full(self.offset.shape, shape)
        return self.pattern(belief) + np.log((shape + survey) / (shape + self.surveyed(belief))), shape + survey

    def fit(self, shape: float, start: Belief | None = None) -> Belief:
        """Laplace's approximation, by Newton's method on a concave density. With no survey, the prior."""
        region = self.region
        survey = self.region.survey
        count = len(self.terms.sd)
        if survey is None:
            return Belief(np.zeros(count), np.diag(self.terms.sd**2), 0.0)
        zones = sum(survey.shape)
        rate = survey.sum() / region.total**2
        centre = np.r_[np.log(rate * region.departures), np.log(region.arrivals), np.zeros(count)]
        centre[: len(survey)] -= special.logsumexp(np.where(region.support, self.offset, -np.inf), axis=1)
        centre[: len(survey)] += np.log(region.support.sum(axis=1))
        precision = np.r_[np.full(zones, _ZONE_EFFECT_SD), self.terms.sd] ** -2

        def density(position: np.ndarray) -> tuple[float, Grid]:
            mean = self.surveyed(Belief(position[zones:], np.empty(0), 0.0, position[:zones]))
            terms = special.xlogy(survey, mean) - (shape + survey) * np.log1p(mean / shape)
            return terms.sum() - precision @ (position - centre) ** 2 / 2, mean

        position = centre.copy()
        if start is not None and start.effects is not None:
            position[: zones + len(start.mean)] = np.r_[start.effects, start.mean]
        height, mean = density(position)
        for steps in range(_NEWTON_STEPS + 1):
            gradient, curvature = self._slopes(survey, mean, shape)
            gradient -= precision * (position - centre)
            factor = linalg.cholesky(curvature + np.diag(precision))
            change = linalg.cho_solve((factor, False), gradient)
            if change @ gradient < 1e-3 or steps == _NEWTON_STEPS:
                break
            for _ in range(_HALVINGS):
                if (tried := density(position + change))[0] >= height:
                    position, (height, mean) = position + change, tried
                    break
                change /= 2
        seen = survey[survey > 0]
        height += (special.gammaln(shape + seen) - special.gammaln(shape) - seen * np.log(shape)).sum()
        root = np.linalg.inv(factor[zones:, zones:])  # pyright: ignore[reportPossiblyUnboundVariable]
        coupling = -linalg.solve_triangular(factor[:zones, :zones], factor[:zones, zones:])  # pyright: ignore
        evidence = height - np.log(np.diag(factor)).sum()  # pyright: ignore[reportPossiblyUnboundVariable]
        return Belief(position[zones:], root @ root.T, evidence, position[:zones], coupling)

    def _slopes(self, survey: Grid, mean: Grid, shape: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the log-likelihood and minus its Hessian, for origins, destinations and terms in turn."""
        values, share = self.terms.values, shape / (shape + mean)
        residuals = (survey - mean) * share
        weights = mean * share * (shape + survey) / (shape + mean)
        weighted = values * weights
        by_row, by_column = weighted.sum(axis=2), weighted.sum(axis=1)
        curvature = np.block(
            [
                [np.diag(weights.sum(axis=1)), weights, by_row.T],
                [weights.T, np.diag(weights.sum(axis=0)), by_column.T],
                [by_row, by_column, weighted.reshape(-1, mean.size) @ values.reshape(-1, mean.size).T],
            ]
        )
        return np.r_[residuals.sum(axis=1), residuals.sum(axis=0), np.tensordot(values, residuals)], curvature
