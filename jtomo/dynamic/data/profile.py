"""The usual flow of each route in each period: a mean level, a seasonal shape, and the survey's pattern."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jtomo.dynamic.data.pattern import around, fit_pattern
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.data.timeline import Timeline

_SCALINGS = 200
# The level of a route that no survey saw may be out by as much as its own size.
_UNSEEN_LEVEL_SD = 1.0


class Profile(NamedTuple):
    """What is known of the flows before the filter runs.

    Attributes:
        usual: The usual flows. `variance` is the relative variance of their error from period to period.
        level_sd: The relative sd of an error that lasts through all the periods that were not surveyed.
        first: A first guess at each flow's size, which also heeds its own period's counts.
    """

    usual: Float[np.ndarray, "period route"]
    variance: Float[np.ndarray, "period route"]
    level_sd: Float[np.ndarray, " route"]
    first: Float[np.ndarray, "period route"]


def fit_profile(series: Series) -> Profile:
    expected, informed = _scaled_to_counts(series)
    pattern = fit_pattern(series, expected)
    shape = _seasonal_mean(np.log(expected), informed, series.timeline)
    usual = np.exp(shape) * pattern.ratio
    seen = series.surveyed.any(axis=0)
    drift = _drift(np.log(expected) - shape, informed & series.surveyed, informed & ~series.surveyed)
    # A count of 0 does not mean that the flow had no variance, so the usual flow has a share in each size.
    first = np.sqrt(0.8 * np.where(informed, expected * pattern.ratio, usual) ** 2 + 0.2 * usual**2)
    return Profile(usual, pattern.variance, np.where(seen, drift, _UNSEEN_LEVEL_SD), first)


def _drift(
    values: Float[np.ndarray, "period route"],
    during: Bool[np.ndarray, "period route"],
    other: Bool[np.ndarray, "period route"],
) -> float:
    """How much routes differ in their change since the survey, as far as the counts show it.

    The part of the pattern that the counts cannot show is taken to have changed as much.
    """
    both = during.any(axis=0) & other.any(axis=0)
    if not both.any():
        return 0.0
    means = [np.average(values[:, both], axis=0, weights=periods[:, both]) for periods in (during, other)]
    return float(np.std(means[0] - means[1]))


def historical_flows(series: Series, profile: Profile) -> Float[np.ndarray, "period route"]:
    """The x̄ of equation 26: the survey's mean at each time of the season, or the profile where it has none."""
    phase = np.unique(series.timeline.slots % series.timeline.season, return_inverse=True)[1]
    sums, seen = np.zeros((2, phase.max() + 1, series.survey.shape[1]))
    np.add.at(sums, phase, np.nan_to_num(series.survey))
    np.add.at(seen, phase, series.surveyed)
    return np.where(seen[phase] > 0, np.maximum(sums / np.maximum(seen, 1), series.least_flow)[phase], profile.usual)


def _scaled_to_counts(series: Series) -> tuple[Float[np.ndarray, "period route"], Bool[np.ndarray, "period route"]]:
    """The survey's mean, scaled towards each period's counts as Furness would, and which cells a count reaches."""
    seen = series.surveyed.sum(axis=0)
    mean = np.maximum(np.nansum(series.survey, axis=0), series.least_flow) / np.maximum(seen, 1)
    flows = np.tile(np.where(seen > 0, mean, series.typical_flow), len(series.timeline))
    # A survey stands in for the counters in periods when they were not running.
    implied, rest = series.known_part(series.crossings)
    complete = (np.diff(rest.indptr) == 0) & np.tile(series.measured.any(axis=0), len(series.timeline))
    counts = np.where(complete, implied, series.counts.ravel())
    rows = np.flatnonzero(~np.isnan(counts) & (np.diff(series.crossings.indptr) > 0))
    matrix = series.crossings[rows]
    counts = np.maximum(counts[rows], series.least_flow)
    back, crossed = matrix.T.tocsr(), matrix.sum(axis=0)
    for _ in range(_SCALINGS):
        change = back @ np.log(counts / (matrix @ flows)) / np.maximum(crossed, 1)
        flows = np.maximum(flows * np.exp(change), 1e-3 * series.least_flow)
        if np.abs(change).max() < 1e-4:
            break
    return flows.reshape(series.survey.shape), (crossed > 0).reshape(series.survey.shape)


def _seasonal_mean(
    values: Float[np.ndarray, "period route"], informed: Bool[np.ndarray, "period route"], timeline: Timeline
) -> Float[np.ndarray, "period route"]:
    """Each period's mean over like times of the other seasons, with the bandwidth that predicts best.

    Leaving its own season out keeps a period's deviation from the mean as large as a new period's would be.
    """
    weights = informed + 1e-9 * ~informed.any(axis=0)
    level = np.average(values, axis=0, weights=weights)
    if timeline.season == 1:
        return np.broadcast_to(level, values.shape)
    slots = timeline.slots
    season = timeline.season
    weighted = weights * (values - level)
    phases, phase = np.unique(slots % season, return_inverse=True)
    totals = np.zeros((len(phases), 2 * values.shape[1]))
    np.add.at(totals, phase, np.c_[weighted, weights])
    repeats = np.ptp(slots[informed.any(axis=1)]) >= 1.5 * season if informed.any() else False
    folds = slots // season if repeats else np.arange(len(slots))
    members = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]

    def predicted(bandwidth: float) -> np.ndarray:
        kernel = np.exp(-around(phases, phases, season) / bandwidth)
        sums = (kernel @ totals)[phase]
        for own in members:
            sums[own] -= kernel[np.ix_(phase[own], phase[own])] @ np.c_[weighted[own], weights[own]]
        top, bottom = np.split(sums, 2, axis=1)
        return level + top / (bottom + 1e-6)

    importance = weights * np.exp(level - level.max())
    return min(
        map(predicted, np.geomspace(0.2, season, 10)), key=lambda mean: (importance * (values - mean) ** 2).sum()
    )
