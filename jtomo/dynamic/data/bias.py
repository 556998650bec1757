"""Each detector's steady bias, from the evidence that does not rest on a model of the flows.

A reading is b × (the link's flow) + a Student t error. With the unsurveyed flows left free, only the survey and
conservation say anything about b. log b has a Student t prior about 0, whose scale is learned from all the detectors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jtomo.base.tables import Estimates, from_normal
from jtomo.dynamic.data.pattern import around
from jtomo.dynamic.data.series import Series

# The degrees of freedom of the errors, and of the log biases.
TAIL = 4.0
# The prior scales of a log bias and of a relative error, and how many detectors or readings each is worth.
_USUAL_BIAS, _BIAS_WORTH = 0.1, 2.0
_USUAL_ERROR, _ERROR_WORTH = 0.05, 3.0
# A detector's own error scale is shrunk to the common one as if by this many readings.
_POOLING = 10.0
# A free flow's sd and an exact count's, as multiples of their sizes.
_FREE, _EXACT = 100.0, 1e-3
# A count is checked by others if they can see this share of its error.
_CHECKED = 1e-4
_MOST_ROUNDS = 40


class Bias(NamedTuple):
    """The normal law of the log biases, and each detector's relative error over that of all of them.

    `max_inflation` is the most by which the survey and conservation let each count's error variance be multiplied: 1 where
    they bear the count out, and infinite where they cannot check it.
    """

    log: Float[np.ndarray, " link"]
    covariance: Float[np.ndarray, "link link"]
    noisiness: Float[np.ndarray, " link"]
    max_inflation: Float[np.ndarray, "period link"]

    def estimates(self, level: float) -> Estimates:
        log = from_normal(self.log, np.sqrt(np.diag(self.covariance)), level)
        return Estimates(np.exp(log.estimate), np.exp(log.estimate) * log.sd, np.exp(log.lower), np.exp(log.upper))


def error_base(series: Series, counts: Float[np.ndarray, "period link"]) -> Float[np.ndarray, "period link"]:
    """What a relative error multiplies. Part of its variance is Poisson-like, so that low readings are not too exact."""
    counts = np.fmax(counts, series.error_base[series.error_base > 0].min())
    level = (counts * series.measured).sum(axis=0) / np.maximum(series.measured.sum(axis=0), 1)
    return np.where(series.error_base > 0, np.sqrt(counts * (counts + level) / 2), 0)


def fit_bias(series: Series) -> Bias:
    """Gauss-Newton steps on the log biases, between EM steps on the weights and the scales.

    Counts that are exact or have a stated sd are taken as unbiased.
    """
    periods, links = series.counts.shape
    seen = series.measured.ravel()
    period, link = np.divmod(np.flatnonzero(seen), links)
    known, rest = series.known_part(series.crossings[np.flatnonzero(seen)])
    read, biased = series.counts.ravel()[seen], series.error_base.ravel()[seen] > 0
    size = np.maximum(read, (np.bincount(link, read) / np.maximum(np.bincount(link), 1))[link]) + series.least_flow
    free = _free_covariance(rest, size)
    stated = series.fixed_sd.ravel()[seen] ** 2 + (_EXACT * size) ** 2
    # Readings that share a probe are too far apart to share a flow, so one solve gives the inverse's diagonal.
    stride = min(2 * int(series.longest_lags.max()) + 1, periods)
    probe, rows = link * stride + period % stride, np.arange(len(link))
    probes = np.eye(links * stride)[probe]
    readings = np.eye(links)[link] * biased[:, None]

    log, spread = np.zeros(links), np.full(links, _USUAL_BIAS**2)
    covariance, weights = np.diag(spread), np.ones(len(link))
    common, errors, scale = _USUAL_ERROR**2, np.full(links, _USUAL_ERROR**2), _USUAL_BIAS**2
    fitted, max_inflation = read, np.full(series.counts.shape, np.inf)
    for _ in range(_MOST_ROUNDS):
        corrected = read * np.exp(-log[link] * biased)
        grid = np.zeros(series.counts.shape)
        grid[period, link] = fitted
        base = error_base(series, grid)[period, link]
        variance = errors[link] * base**2 / weights + stated
        solve = splu(sparse.csc_array(free + sparse.diags_array(variance))).solve
        weighted_misses = solve(corrected - known)
        fitted = np.maximum(corrected - variance * weighted_misses, 0)
        grid[period, link] = fitted
        surveyed = np.diff(rest.indptr) == 0
        steady = _above_noise(grid, series.measured, np.sqrt(errors))[period, link]
        slopes = readings * np.where(surveyed, fitted, steady)[:, None]
        weighted_slopes = solve(slopes)
        covariance = np.linalg.inv(slopes.T @ weighted_slopes + np.diag(1 / spread))
        step = np.clip(covariance @ (slopes.T @ weighted_misses - log / spread), -0.5, 0.5)
        log = log + step

        # The share of each error that can be seen, and its square after this step.
        precision = np.maximum(solve(probes)[rows, probe], 1e-12 / variance)
        visible = np.minimum(variance * precision, 1) * biased
        squares = (variance * (weighted_misses - weighted_slopes @ step) / np.where(biased, base, 1)) ** 2 * biased
        # How far the count's squared miss is beyond two sd of what the others imply, in its usual variances.
        excess = np.maximum((weighted_misses - weighted_slopes @ step) ** 2 / precision - 4, 0) / (
            precision * variance * weights
        )
        max_inflation[period, link] = np.where(visible > _CHECKED, 1 + excess, np.inf)
        weights = (TAIL + visible) / (TAIL + squares / errors[link])
        sums, seen_errors = np.bincount(link, weights * squares, links), np.bincount(link, visible, links)
        before = errors
        common = (_ERROR_WORTH * _USUAL_ERROR**2 + sums.sum()) / (_ERROR_WORTH + seen_errors.sum())
        # Conservation cannot say which of its detectors is the noisy one; only the survey can.
        sums, seen_errors = (np.bincount(link, part * surveyed, links) for part in (weights * squares, visible))
        errors = (_POOLING * common + sums) / (_POOLING + seen_errors)

        told = 1 - np.diag(covariance) / spread
        shrinkage = (TAIL + told) / (TAIL + log**2 / scale)
        scale = (_BIAS_WORTH * _USUAL_BIAS**2 + shrinkage @ log**2) / (_BIAS_WORTH + told.sum())
        spread = scale / shrinkage
        if np.abs(step).max() < 1e-3 and np.abs(np.log(errors / before)).max() < 0.02:
            break
    learned = readings.any(axis=0)
    return Bias(log, covariance * np.outer(learned, learned), np.sqrt(errors / common), max_inflation)


def shared_error(series: Series) -> Float[np.ndarray, " period"]:
    """The relative sd of an error that all of a period's corrected counts share, by time of the season.

    Conservation cannot show it, but a survey can: it is the mean product of two different detectors' errors.
    """
    known, rest = series.known_part(series.crossings)
    known, slots, season = known.reshape(series.counts.shape), series.timeline.slots, series.timeline.season
    checked = (series.error_base > 0) & (np.diff(rest.indptr) == 0).reshape(known.shape)
    periods = np.flatnonzero(checked.sum(axis=1) > 1)
    if not len(periods):
        return np.zeros(len(slots))
    sizes = np.fmax(np.fmax(series.counts, known), series.least_flow)
    errors = np.where(checked, (series.counts - known) / sizes, 0)[periods]
    number = checked[periods].sum(axis=1)
    products = (errors.sum(axis=1) ** 2 - (errors**2).sum(axis=1)) / (number * (number - 1))
    phases, phase = np.unique(slots % season, return_inverse=True)
    apart = around(phases, phases, season)
    totals = np.stack([np.bincount(phase[periods], part, len(phases)) for part in (products, None)], axis=1)

    def smoothed(bandwidth: float) -> Float[np.ndarray, "period 2"]:
        return (np.exp(-apart / bandwidth) @ totals + 0.1 * np.array([products.mean(), 1]))[phase]

    def miss(sums: np.ndarray) -> float:
        return (((sums[periods, 0] - products) / (sums[periods, 1] - 1) - products) ** 2).sum()

    sums = min(map(smoothed, np.geomspace(1, 2 * season, 8)), key=miss)
    return np.sqrt(np.maximum(sums[:, 0] / sums[:, 1], 0))


def _free_covariance(rest: sparse.csr_array, size: Float[np.ndarray, " count"]) -> sparse.csr_array:
    """The covariance of the counts when each unsurveyed flow may be anything."""
    terms = rest.tocoo()
    most = np.full(rest.shape[1], size.max())
    np.minimum.at(most, terms.col, size[terms.row])
    return sparse.csr_array(rest @ sparse.diags_array((_FREE * most) ** 2) @ rest.T)


def _above_noise(
    flows: Float[np.ndarray, "period link"],
    measured: Bool[np.ndarray, "period link"],
    errors: Float[np.ndarray, " link"],
) -> Float[np.ndarray, "period link"]:
    """The flows' components that are well above the largest that noise gives, √periods + √links (Marchenko-Pastur).

    Shares that change between periods tell the detectors of one junction apart, but noise in them only seems to.
    """
    level = np.maximum(flows.sum(axis=0) / np.maximum(measured.sum(axis=0), 1), 1e-300)
    activity = flows.sum(axis=1, keepdims=True) / np.maximum(measured @ level, 1e-300)[:, None]
    noise = np.sqrt((activity + 0.01) * (activity + 1) / 2) * level * errors
    left, sizes, right = np.linalg.svd(np.where(measured, flows, activity * level) / noise, full_matrices=False)
    kept = max((sizes > 2 * (np.sqrt(measured.any(axis=1).sum()) + np.sqrt(measured.any(axis=0).sum()))).sum(), 1)
    return noise * ((left[:, :kept] * sizes[:kept]) @ right[:kept])
