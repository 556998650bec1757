"""What a survey says about the gravity pattern and the scatter round it.

Surveyed trips are negative binomial with one shape, and a log mean of origin effect + destination effect + terms · θ.
The zone effects are the survey's own, so zones may be sampled at different rates, or not at all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse, special

from jtomo.base.newton import Point, Step, maximise
from jtomo.survey.sample import Grid, Sample

_NEWTON_STEPS = 60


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


class ZonePrior(NamedTuple):
    """Independent normal priors on the effects of the origins, and then of the destinations."""

    centre: Float[np.ndarray, " zone"]
    sd: Float[np.ndarray, " zone"]


class Design(NamedTuple):
    """The pairs of the support in a row, since they may be a small part of the square."""

    origins: Int[np.ndarray, " pair"]
    destinations: Int[np.ndarray, " pair"]  # Numbered on from the origins, as the zone effects are.
    ends: sparse.csc_array  # Zone by pair, with a 1 at each end.
    values: Float[np.ndarray, "pair term"]
    offset: Float[np.ndarray, " pair"]
    trips: Float[np.ndarray, " pair"]


@dataclass(frozen=True, eq=False)
class Regression:
    """The model for one sample. `offset` is the part of the log pattern that is known."""

    sample: Sample
    offset: Grid
    terms: Terms
    zones: ZonePrior

    @cached_property
    def design(self) -> Design:
        support, trips = self.sample.support, self.sample.trips
        assert trips is not None
        origins, columns = np.nonzero(support)
        destinations, count = columns + len(support), len(origins)
        entries = np.ones(2 * count), np.c_[origins, destinations].ravel(), 2 * np.arange(count + 1)
        ends = sparse.csc_array(entries, shape=(sum(support.shape), count))
        values = np.ascontiguousarray(self.terms.values[:, support].T)
        return Design(origins, destinations, ends, values, self.offset[support], trips[support])

    def pattern(self, belief: Belief) -> Grid:
        return self.offset + np.tensordot(belief.mean, self.terms.values, 1)

    def surveyed(self, belief: Belief) -> Grid:
        """The trips that the survey should have seen, were there no scatter."""
        assert belief.effects is not None
        rows = len(self.offset)
        logs = self.pattern(belief) + belief.effects[:rows, None] + belief.effects[rows:]
        return np.exp(logs.clip(-600, 60)) * self.sample.support

    def cells(self, belief: Belief, shape: float) -> tuple[Grid, Grid]:
        """Each pair's log seed and Gamma shape, once its own surveyed trips have updated its scatter."""
        survey = self.sample.trips
        if survey is None:
            return self.pattern(belief), np.full(self.offset.shape, shape)
        return self.pattern(belief) + np.log((shape + survey) / (shape + self.surveyed(belief))), shape + survey

    def fit(self, shape: float, start: Belief | None = None) -> Belief:
        """Laplace's approximation, by Newton's method on a concave density. With no survey, the prior."""
        survey = self.sample.trips
        count = len(self.terms.sd)
        if survey is None:
            return Belief(np.zeros(count), np.diag(self.terms.sd**2), 0.0)
        design, zones = self.design, sum(survey.shape)
        survey = design.trips
        centre = np.r_[self.zones.centre, np.zeros(count)]
        precision = np.r_[self.zones.sd, self.terms.sd] ** -2

        def evaluate(position: np.ndarray) -> Point[np.ndarray]:
            logs = design.offset + design.values @ position[zones:]
            logs = (logs + position[design.origins] + position[design.destinations]).clip(-600, 60)
            mean = np.exp(logs)
            height = survey @ logs - (shape + survey) @ np.log1p(mean / shape)
            return Point(position, height - precision @ (position - centre) ** 2 / 2, mean)

        def newton_step(point: Point[np.ndarray]) -> Step | None:
            nonlocal factor
            gradient, curvature = self._slopes(point.found, shape)
            gradient -= precision * (point.position - centre)
            factor = linalg.cholesky(curvature + np.diag(precision))
            change = linalg.cho_solve((factor, False), gradient)
            return None if change @ gradient < 1e-3 else Step(change, change @ gradient)

        position, factor = centre.copy(), np.empty((0, 0))
        if start is not None and start.effects is not None:
            position[: zones + len(start.mean)] = np.r_[start.effects, start.mean]
        position, height, *_ = maximise(evaluate, newton_step, position, _NEWTON_STEPS)
        seen = survey[survey > 0]
        height += (special.gammaln(shape + seen) - special.gammaln(shape) - seen * np.log(shape)).sum()
        root = np.linalg.inv(factor[zones:, zones:])
        coupling = -linalg.solve_triangular(factor[:zones, :zones], factor[:zones, zones:])
        evidence = height - np.log(np.diag(factor)).sum()
        return Belief(position[zones:], root @ root.T, evidence, position[:zones], coupling)

    def precision(self, belief: Belief, shape: float) -> Float[np.ndarray, "unknown unknown"]:
        """The posterior precision of the zone effects and the coefficients together."""
        curvature = self._slopes(self.surveyed(belief)[self.sample.support], shape)[1]
        return curvature + np.diag(np.r_[self.zones.sd, self.terms.sd] ** -2)

    def _slopes(self, mean: Float[np.ndarray, " pair"], shape: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the log-likelihood and minus its Hessian, for origins, destinations and terms in turn."""
        origins, destinations, ends, values, _, survey = self.design
        share = shape / (shape + mean)
        residuals = (survey - mean) * share
        weights = mean * share * (shape + survey) / (shape + mean)
        weighted = values * weights[:, None]
        by_zone = ends @ weighted
        between = np.diag(ends @ weights)
        between[origins, destinations] = between[destinations, origins] = weights
        curvature = np.block([[between, by_zone], [by_zone.T, weighted.T @ values]])
        return np.r_[ends @ residuals, residuals @ values], curvature
