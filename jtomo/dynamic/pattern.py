"""What a survey says about each route's share at each time of day, beyond what the counts show.

For each route, survey ÷ expected − 1 is a constant, plus a curve over the season with correlation exp(−distance ÷ ℓ),
plus noise of variance φ ÷ expected + τ². So a small flow borrows much from neighbouring periods and a large one little.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize

from jtomo.dynamic.series import Series

_MOST_CURVES, _MOST_KNOTS, _MOST_FITTED = 24, 96, 8000
_LEAST_RATIO = 0.2


class Pattern(NamedTuple):
    """A surveyed cell's ratio comes from the other cells alone, so that it can still serve as an observation."""

    ratio: Float[np.ndarray, "period route"]
    variance: Float[np.ndarray, "period route"]


class _Regression(NamedTuple):
    weights: Float[np.ndarray, "period route"]
    mean: Float[np.ndarray, "route curve"]
    covariance: Float[np.ndarray, "route curve curve"]
    deviance: float


def around(first: Int[np.ndarray, " a"], second: Int[np.ndarray, " b"], season: int) -> Float[np.ndarray, "a b"]:
    """The distance between slots, the shorter way round the season."""
    apart = (first[:, None] - second) % season
    return np.minimum(apart, season - apart).astype(float)


def fit_pattern(series: Series, expected: Float[np.ndarray, "period route"]) -> Pattern:
    """Choose φ, τ, ℓ and the curves' size by marginal likelihood, and predict every period."""
    ratio, variance = np.ones(expected.shape), np.zeros(expected.shape)
    periods, routes = (np.flatnonzero(series.surveyed.any(axis=axis)) for axis in (1, 0))
    if not len(routes):
        return Pattern(ratio, variance)
    slots, season, cells = series.timeline.slots, series.timeline.season, np.ix_(periods, routes)
    excess, expected = series.survey[cells] / expected[cells] - 1, expected[cells]
    knots = np.unique(slots[periods] % season)
    knots = knots[:: -(-len(knots) // _MOST_KNOTS)]

    def curves(scales: np.ndarray, at: np.ndarray) -> np.ndarray:
        if season == 1:
            return np.ones((len(at), 1))
        values, vectors = np.linalg.eigh(np.exp(-around(knots, knots, season) / scales[3]))
        leading = (vectors / np.sqrt(np.maximum(values, 1e-9)))[:, -_MOST_CURVES:]
        return np.c_[np.ones(len(at)), scales[2] * np.exp(-around(at, knots, season) / scales[3]) @ leading]

    def regress(scales: np.ndarray, chosen: slice) -> _Regression:
        noise = scales[0] / expected[:, chosen] + scales[1] ** 2
        return _regress(curves(scales, slots[periods]), excess[:, chosen], noise)

    centre, some = (
        np.array([series.dispersion, 0.1, 0.2, season / 8]),
        slice(None, None, -(-excess.size // _MOST_FITTED)),
    )
    best = optimize.minimize(
        lambda logs: regress(centre * np.exp(logs), some).deviance + logs @ logs,
        np.zeros(4),
        method="L-BFGS-B",
        bounds=[(-8, 8)] * 4,
        options={"ftol": 1e-7},
    )
    scales = centre * np.exp(best.x)
    fit, basis = regress(scales, slice(None)), curves(scales, slots)
    mean, spread = basis @ fit.mean.T, ((basis @ fit.covariance) * basis).sum(axis=2).T
    leverage = np.minimum(fit.weights * spread[periods], 1 - 1e-9)
    mean[periods] = (mean[periods] - leverage * np.nan_to_num(excess)) / (1 - leverage)
    spread[periods] /= 1 - leverage
    ratio[:, routes] = np.maximum(1 + mean, _LEAST_RATIO)
    variance[:, routes] = spread
    return Pattern(ratio, variance)


def _regress(
    basis: Float[np.ndarray, "period curve"],
    values: Float[np.ndarray, "period route"],
    noise: Float[np.ndarray, "period route"],
) -> _Regression:
    """Bayesian regression of every route on the same curves, whose coefficients are standard normal."""
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    weights = seen / noise
    precision = (basis.T * weights.T[:, None]) @ basis + np.eye(basis.shape[1])
    covariance, pull = np.linalg.inv(precision), (weights * values).T @ basis
    mean = (covariance @ pull[..., None])[..., 0]
    misfit = (weights * values**2).sum() - (mean * pull).sum()
    return _Regression(
        weights, mean, covariance, misfit + np.log(noise[seen]).sum() + np.linalg.slogdet(precision)[1].sum()
    )
