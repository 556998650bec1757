"""What the state holds, and which observations each step of the filter takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jtomo.dynamic.data.series import Series

# Above these numbers of routes, a state for each one's deviation or level costs more than it gains.
MOST_DEVIATIONS, _MOST_LEVELS, _MOST_FACTORS = 160, 64, 400
# Exact counts get this relative error, so that one that others imply adds only a constant to the likelihood.
EXACTNESS = 1e-5


class Sizes(NamedTuple):
    """The blocks of the state, in order. The last two exist only with lags, which spread one flow over periods."""

    deviations: int
    levels: int
    factors: int
    noises: int
    carried: int


@dataclass(frozen=True, eq=False)
class StateLayout:
    """The state's blocks.

    Attributes:
        loading: The deviation and the factors that add up to each route's relative change.
        factor_kinds: 0 for the factor that all routes share, 1 for an origin's and 2 for a destination's.
        first_carried: The state of each route's flow one period ago. Older ones follow it.
    """

    sizes: Sizes
    loading: sparse.csr_array
    factor_kinds: Int[np.ndarray, " factor"]
    first_carried: Int[np.ndarray, " route"]
    longest_lags: Int[np.ndarray, " route"]

    @classmethod
    def of(cls, series: Series, relative: bool, needs_deviations: bool) -> Self:
        routes, longest = series.problem.routes, series.longest_lags
        count = len(routes)
        most_levels = _MOST_LEVELS if series.surveyed.any(axis=0).all() else MOST_DEVIATIONS
        deviations = count * (needs_deviations or count <= MOST_DEVIATIONS)
        levels = count * (relative and count <= most_levels)
        shared = [sparse.csr_array(np.ones((count, 1))), _members(routes.origins), _members(routes.destinations)]
        shared = shared[: 0 if not relative else 3 if sum(part.shape[1] for part in shared) <= _MOST_FACTORS else 1]
        kinds = np.repeat(np.arange(len(shared)), [part.shape[1] for part in shared] or 0)
        sizes = Sizes(deviations, levels, len(kinds), count * bool(relative and longest.any()), int(longest.sum()))
        own = sparse.eye_array(count, deviations), sparse.csr_array((count, levels))
        loading = sparse.hstack([*own, *shared, sparse.csr_array((count, sizes.noises + sizes.carried))], format="csr")
        return cls(sizes, loading, kinds, sum(sizes[:4]) + longest.cumsum() - longest, longest)


def _members(zones: object) -> sparse.csr_array:
    """Routes by zone, for the zones that have more than one route but not all of them."""
    zone = pd.Series(zones).factorize()[0]
    members = sparse.csr_array((np.ones(len(zone)), (np.arange(len(zone)), zone)))
    size = np.bincount(zone)
    return members[:, (size > 1) & (size < len(zone))]


@dataclass(frozen=True, eq=False)
class Steps:
    """Observations in steps of equal width: a period's counts first, then its survey in as many steps as it needs.

    Surveyed flows are taken out of the counts, which makes the noise of different steps independent.
    `count_places` says where each count lies among all the steps' values, and is −1 for one that is not among them.
    """

    period: Int[np.ndarray, " step"]
    sums: sparse.csr_array
    values: Float[np.ndarray, "step width"]
    variance: Float[np.ndarray, "step width"]
    error_base: Float[np.ndarray, "step width"]
    count_places: Int[np.ndarray, "period link"]

    @classmethod
    def of(cls, series: Series, layout: StateLayout) -> Self:
        periods, links = series.counts.shape
        routes = series.survey.shape[1]
        known, rest = series.known_part(series.crossings)
        counted = series.measured & ((np.diff(rest.indptr) > 0).reshape(periods, links) | ~series.exact)
        width = _cheapest_width(counted.sum(axis=1), series.surveyed.sum(axis=1), sum(layout.sizes))
        surveyed = series.surveyed
        if not layout.sizes.deviations:
            # With no state for a route, its survey can inform only the shared scales, and a sample does for that.
            every = np.maximum(-(-surveyed.sum(axis=1, keepdims=True) // (2 * width)), 1)
            surveyed = surveyed & ((surveyed.cumsum(axis=1) + np.arange(periods)[:, None]) % every == 0)
        counting = counted.any(axis=1)
        steps = np.maximum(counting - (-surveyed.sum(axis=1) // width), 1)
        first = (steps.cumsum() - steps)[:, None] * width - 1
        count_places = (first + counted.cumsum(axis=1))[counted]
        survey_places = (first + width * counting[:, None] + surveyed.cumsum(axis=1))[surveyed]
        places = np.r_[count_places, survey_places]
        size = steps.sum() * width

        def placed(of_counts: np.ndarray, of_survey: np.ndarray, empty: float) -> np.ndarray:
            values = np.full(size, empty)
            values[places] = np.r_[of_counts[counted], of_survey[surveyed]]
            return values.reshape(-1, width)

        cells = sparse.eye_array(periods * routes, format="csr")[np.flatnonzero(surveyed)]
        placing = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), shape=(size, len(places)))
        count_floor, survey_floor = (_floor(values, series.least_flow) for values in (series.counts, series.survey))
        return cls(
            np.repeat(np.arange(periods), steps),
            placing @ sparse.vstack([rest[np.flatnonzero(counted)], cells], format="csr"),
            placed(series.counts - known.reshape(periods, links), series.survey, np.nan),
            placed(np.where(series.error_base > 0, 0, series.fixed_sd**2 + count_floor), survey_floor, 1.0),
            placed(series.error_base, np.zeros(surveyed.shape), 0.0),
            np.where(counted, first + counted.cumsum(axis=1), -1),
        )


def pass_cost(steps: Any, width: Any, states: int) -> Any:
    """About how many multiplications a filter with a diagonal transition takes, with each step's overhead."""
    return steps * ((states + width) ** 2 * (width + 8) + 10_000)


def _cheapest_width(counted: Int[np.ndarray, " period"], surveyed: Int[np.ndarray, " period"], states: int) -> int:
    widths = max(counted.max(), 1) + np.arange(32)
    steps = np.maximum((counted > 0) - (-surveyed // widths[:, None]), 1).sum(axis=1)
    return int(widths[pass_cost(steps, widths, states).argmin()])


def _floor(values: Float[np.ndarray, "period column"], least: float) -> Float[np.ndarray, "period column"]:
    mean = np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
    return (EXACTNESS * np.fmax(values, np.maximum(mean, least))) ** 2
