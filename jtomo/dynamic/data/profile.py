"""The usual flow of each route in each period: a mean level, a seasonal shape, and the survey's pattern."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jtomo.dynamic.data.pattern import around, fit_pattern
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.data.timeline import Timeline

_SCALINGS = 200
_SURGE = 2.0
# The level of a route that no survey saw may be out by as much as its own size.
_UNSEEN_LEVEL_SD = 1.0
# A prior's flow is out by this share, beyond what the counts show of its error.
_PRIOR_LEVEL_SD = 0.3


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
    return Profile(usual, pattern.variance, np.where(seen, drift, _unseen_level_sd(series, usual)), first)


def with_surges(series: Series, profile: Profile) -> Profile:
    """Raise the usual flows where most counts are over twice as large, towards what those counts imply.

    Normal deviations cannot reach such flows, so a learned count error would grow to explain them away.
    """
    usual_counts = (series.crossings @ profile.usual.ravel()).reshape(series.counts.shape)
    compared = series.measured & (usual_counts > 0)
    ratios = np.divide(series.counts, usual_counts, out=np.full(compared.shape, np.inf), where=compared)
    number = compared.sum(axis=1, keepdims=True)
    median = np.take_along_axis(np.sort(ratios, axis=1), np.maximum(number - 1, 0) // 2, axis=1)
    share = np.where(number > 0, 1 - _SURGE / np.maximum(median, _SURGE), 0)
    return profile._replace(usual=profile.usual + share * profile.first)


def _unseen_level_sd(series: Series, usual: Float[np.ndarray, "period route"]) -> Float[np.ndarray, " route"] | float:
    """A prior that the counts had to bend far is taken to be as wrong in what they cannot show."""
    if (prior := series.problem.prior) is None:
        return _UNSEEN_LEVEL_SD
    given, mean = prior > 0, usual.mean(axis=0)
    bent = np.cov(np.log(mean[given] / prior[given]), aweights=mean[given], ddof=0)
    return np.where(given, min(np.sqrt(_PRIOR_LEVEL_SD**2 + bent), _UNSEEN_LEVEL_SD), _UNSEEN_LEVEL_SD)


def _mean_flows(series: Series) -> Float[np.ndarray, " route"]:
    """The survey's mean. A prior is brought to the data's scale, and counts as one more surveyed period."""
    seen, total = series.surveyed.sum(axis=0), np.nansum(series.survey, axis=0)
    if (prior := series.problem.prior) is None:
        return np.where(seen > 0, np.maximum(total, series.least_flow) / np.maximum(seen, 1), series.typical_flow)
    # A route that the prior lacks must still be able to take traffic.
    prior = np.where(prior > 0, prior, min(prior[prior > 0].min() / 2, 0.05 * prior.mean()))
    counted = (series.crossings @ np.tile(prior, len(series.timeline)))[series.measured.ravel()].sum()
    scale = max(np.nansum(series.counts) + total.sum(), series.least_flow) / (counted + seen @ prior)
    return (total + scale * prior) / (seen + 1)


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
    """The mean flows, scaled towards each period's counts as Furness would, and which cells a count reaches."""
    flows = np.tile(_mean_flows(series), len(series.timeline))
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
