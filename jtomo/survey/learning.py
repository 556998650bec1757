"""What the survey's evidence says of the scatter, of the terms for nearby pairs, and of how much zones differ."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # `scipy.interpolate` loads on use, and most runs never need it.
from jaxtyping import Float
from scipy import linalg, special

from jtomo.survey.regression import Belief, Regression
from jtomo.survey.terms import nearby_terms

# log κ is normal. The scatter, κ^(-1/2), has the median 0.5 and lies between 0.13 and 2 with 95% probability.
_LOG_SHAPE, _LOG_SHAPE_SD = np.log(4.0), 1.4
_LOG_SHAPE_RANGE, _GRID, _ZOOMS = (-4.0, 10.0), 8, 3
# The guess at the sd of the zone effects counts for this many zones.
_GUESSED_ZONES = 2.0
_ZONE_ROUNDS, _SETTLED = 20, 0.03


class Draws(NamedTuple):
    """Draws of κ, each with the belief about θ that goes with it."""

    shapes: Float[np.ndarray, " component"]
    beliefs: list[Belief]

    @property
    def middle(self) -> tuple[float, Belief]:
        return self.shapes[len(self.shapes) // 2], self.beliefs[len(self.shapes) // 2]


def learn(regression: Regression, count: int, start: Belief | None = None) -> tuple[Regression, Draws]:
    """The model with the terms for nearby pairs that the survey supports, and `count` draws of its shape."""
    sample, terms = regression.sample, regression.terms
    draws = shape_draws(regression.fit, count, start)
    if sample.trips is None:
        return regression, draws
    shape, belief = draws.middle
    nearby = nearby_terms(sample, sample.trips, regression.surveyed(belief), shape)
    trial = replace(regression, terms=terms.joined(nearby)).fit(shape, belief)
    # A negative coefficient only echoes the zone effects, which make the residuals of a row cancel.
    useful = (trial.mean > np.sqrt(np.diag(trial.covariance)))[len(terms.sd) :]
    if not useful.any():
        return regression, draws
    regression = replace(regression, terms=terms.joined(nearby.only(useful)))
    return regression, shape_draws(regression.fit, count, belief)


def learn_zones(
    regression: Regression, shape: float, guess: float, start: Belief | None = None
) -> tuple[Regression, Belief]:
    """One prior sd for the origins' effects and one for the destinations', and the fit with them.

    Each is the fixed point sd² = Σ effect² / Σ (1 − posterior variance / sd²) of MacKay's *Bayesian interpolation*.
    """
    side = np.repeat([0, 1], regression.sample.support.shape)
    belief = regression.fit(shape, start)
    for _ in range(_ZONE_ROUNDS):
        centre, sd = regression.zones
        assert belief.effects is not None
        variances = np.diag(inverse(regression.precision(belief, shape)))[: len(sd)]
        squares = np.bincount(side, (belief.effects - centre) ** 2) + _GUESSED_ZONES * guess**2
        determined = np.bincount(side, 1 - variances / sd**2) + _GUESSED_ZONES
        learned = np.sqrt(squares / determined)[side]
        if np.abs(np.log(learned / sd)).max() < _SETTLED:
            break
        regression = replace(regression, zones=regression.zones._replace(sd=learned))
        belief = regression.fit(shape, belief)
    return regression, belief


def inverse(precision: Float[np.ndarray, "unknown unknown"]) -> Float[np.ndarray, "unknown unknown"]:
    return linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))


def shape_draws(
    fit: Callable[[float, Belief | None], Belief],
    count: int,
    start: Belief | None = None,
    then: Callable[[Belief, float], Belief] = lambda belief, _: belief,
) -> Draws:
    """Evenly spaced quantiles of κ, from its log density on a grid that closes in on where the mass is."""
    (low, high), beliefs = _LOG_SHAPE_RANGE, []
    for zoom in range(_ZOOMS + 1):
        grid, beliefs = np.linspace(low, high, _GRID), []
        for shape in np.exp(grid):
            start = fit(shape, start)
            beliefs.append(then(start, shape))
        heights = [belief.evidence for belief in beliefs] - ((grid - _LOG_SHAPE) / _LOG_SHAPE_SD) ** 2 / 2
        likely = np.flatnonzero(heights > heights.max() - 9)
        if len(likely) >= 3 or zoom == _ZOOMS:
            break
        low = grid[max(likely[0] - 1, 0)]
        high = grid[min(likely[-1] + 1, _GRID - 1)]
    fine = np.linspace(low, high, 4001)
    mass = special.softmax(scipy.interpolate.CubicSpline(grid, heights)(fine))  # pyright: ignore
    logs = np.interp((np.arange(count) + 0.5) / count, mass.cumsum() - mass / 2, fine)
    nearest = np.round((logs - low) / (high - low) * (_GRID - 1)).astype(int)
    return Draws(np.exp(logs), [beliefs[index] for index in nearest])


def root_of(covariance: Float[np.ndarray, "term term"]) -> Float[np.ndarray, "term term"]:
    """The symmetric root of the correlations, scaled: it exists even where rounding leaves no Cholesky factor."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
