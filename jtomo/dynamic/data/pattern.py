"""What a survey says about each route's share at each time of day, beyond what the counts show.

For each route, survey ÷ expected − 1 is a constant, plus a curve over the season with correlation exp(−distance ÷ ℓ),
plus noise of variance φ ÷ expected + τ². So a small flow borrows much from neighbouring periods and a large one little.
The curve's variance is a power of the route's size, times one of three factors: some routes vary more than others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special

from jtomo.dynamic.data.series import Series

_MOST_CURVES, _MOST_KNOTS = 32, 96
# The scales are fitted to a sample of a larger survey.
_FITTED_PERIODS, _FITTED_CELLS = 100, 5000
_FACTORS = np.exp([-1.0, 0.0, 1.0])
_LEAST_RATIO = 0.2


class Pattern(NamedTuple):
    """Ratios, and their relative variances. A surveyed period's come from earlier ones, so it is still news."""

    ratio: Float[np.ndarray, "period route"]
    variance: Float[np.ndarray, "period route"]


class _Scales(NamedTuple):
    dispersion: float
    scatter: float
    curve_sd: float
    reach: float
    size_effect: float


class _Regression:
    """Bayesian regression of every route on the same curves, under each factor, taking one period at a time."""

    def __init__(self, variances: Float[np.ndarray, " route"], curves: int) -> None:
        self.mean = np.zeros((len(_FACTORS), len(variances), curves))
        self.covariance = np.multiply.outer(np.outer(_FACTORS, variances), np.eye(curves))
        self.covariance[..., 0, 0] = 1
        self.evidence = np.zeros(self.mean.shape[:2])

    def predict(self, basis: Float[np.ndarray, " curve"]) -> Float[np.ndarray, "2 route"]:
        weights = special.softmax(self.evidence, axis=0)
        means = self.mean @ basis
        mean = (weights * means).sum(axis=0)
        return np.stack([mean, (weights * (self.covariance @ basis @ basis + (means - mean) ** 2)).sum(axis=0)])

    def see(self, basis: np.ndarray, values: Float[np.ndarray, " route"], noise: Float[np.ndarray, " route"]) -> None:
        cross, seen = self.covariance @ basis, ~np.isnan(values)
        spread = cross @ basis + noise
        surprise = np.nan_to_num(values - self.mean @ basis)
        gain = cross * (seen / spread)[..., None]
        self.mean += gain * surprise[..., None]
        self.covariance -= gain[..., None] * cross[..., None, :]
        self.evidence -= seen * (np.log(spread) + surprise**2 / spread) / 2


def around(first: Int[np.ndarray, " a"], second: Int[np.ndarray, " b"], season: int) -> Float[np.ndarray, "a b"]:
    """The distance between slots, the shorter way round the season."""
    apart = (first[:, None] - second) % season
    return np.minimum(apart, season - apart).astype(float)


def fit_pattern(series: Series, expected: Float[np.ndarray, "period route"]) -> Pattern:
    """Choose the scales by the survey's marginal likelihood, and predict every period."""
    ratio, variance = np.ones(expected.shape), np.zeros(expected.shape)
    periods, routes = (np.flatnonzero(series.surveyed.any(axis=axis)) for axis in (1, 0))
    if not len(routes):
        return Pattern(ratio, variance)
    slots = series.timeline.slots
    season = series.timeline.season
    expected = expected[:, routes]
    excess = series.survey[:, routes] / expected - 1
    sizes = expected[periods].mean(axis=0) / expected[periods].mean()
    knots = np.unique(slots[periods] % season)
    knots = knots[:: -(-len(knots) // _MOST_KNOTS)]

    def curves(scales: _Scales, at: np.ndarray) -> Float[np.ndarray, "period curve"]:
        if season == 1:
            return np.ones((len(at), 1))
        values, vectors = np.linalg.eigh(np.exp(-around(knots, knots, season) / scales.reach))
        leading = (vectors / np.sqrt(np.maximum(values, 1e-9)))[:, -_MOST_CURVES:]
        return np.c_[np.ones(len(at)), np.exp(-around(at, knots, season) / scales.reach) @ leading]

    def regress(scales: _Scales, when: np.ndarray, which: slice, forecasts: list | None = None) -> _Regression:
        basis = curves(scales, slots[when])
        regression = _Regression(scales.curve_sd**2 * sizes[which] ** np.log(scales.size_effect), basis.shape[1])
        for period, row in zip(when, basis, strict=True):
            if forecasts is not None:
                forecasts.append(regression.predict(row))
            regression.see(row, excess[period, which], scales.dispersion / expected[period, which] + scales.scatter**2)
        return regression

    first = periods[:_FITTED_PERIODS]
    some = slice(None, None, -(-len(first) * len(routes) // _FITTED_CELLS))
    centre = np.array(_Scales(series.dispersion, 0.1, 0.2, season / 8, 1.0))

    def deviance(logs: np.ndarray) -> float:
        evidence = regress(_Scales(*centre * np.exp(logs)), first, some).evidence
        return logs @ logs - 2 * special.logsumexp(evidence, axis=0).sum()

    best = optimize.minimize(deviance, np.zeros(5), bounds=[(-8, 8)] * 4 + [(-1, 0)], options={"ftol": 1e-6})
    scales, forecasts = _Scales(*centre * np.exp(best.x)), []
    regression = regress(scales, periods, slice(None), forecasts)
    phases, phase = np.unique(slots % season, return_inverse=True)
    predicted = np.array([regression.predict(row) for row in curves(scales, phases)])[phase]
    predicted[periods] = forecasts
    ratio[:, routes] = np.maximum(1 + predicted[:, 0], _LEAST_RATIO)
    variance[:, routes] = predicted[:, 1] / ratio[:, routes] ** 2
    return Pattern(ratio, variance)
