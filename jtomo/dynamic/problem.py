"""The data of the dynamic job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jtomo.base.arrays import check_same_order
from jtomo.base.counts import LARGEST_COUNT, Counts
from jtomo.base.errors import InputError
from jtomo.base.pytree import register
from jtomo.base.routes import Routes
from jtomo.dynamic.data.calendar import Calendar

ALWAYS = np.iinfo(np.int64).min


class Lags(NamedTuple):
    """Periods from departure to passing a link. Each entry holds for departures in one slot, or `ALWAYS`."""

    route: Int[np.ndarray, " entry"]
    link: Int[np.ndarray, " entry"]
    lag: Int[np.ndarray, " entry"]
    slot: Int[np.ndarray, " entry"]

    def equals(self, other: "Lags") -> bool:
        return all(map(np.array_equal, self, other))


NO_LAGS = Lags(*np.zeros((4, 0), np.int64))


@dataclass(frozen=True, eq=False)
class DynamicProblem:
    """Counts y_t = Σ_lag A_lag x_{t−lag} of unknown route flows x, some of which a survey may have seen.

    `counts` and `survey` have a row for each period of the `calendar`, with NaN for "not measured". `lags` number
    the links as `routes.links` does. `notes` are warnings from reading the data, which every result repeats.
    `prior` has each route's flow in no particular period, at any scale.

    It is a pytree. The counts, the survey and the prior are its leaves; the routes, calendar and lags are static.
    """

    routes: Routes
    counts: Counts
    calendar: Calendar
    survey: Float[np.ndarray, "period route"]
    lags: Lags = NO_LAGS
    notes: Sequence[str] = ()
    prior: Float[np.ndarray, " route"] | None = None

    def __post_init__(self) -> None:
        shape = len(self.counts.periods), len(self.routes)
        if self.survey.shape != shape:
            raise InputError(f"The survey needs a period and a route: expected shape {shape}, got {self.survey.shape}.")
        if ((self.survey < 0) | (self.survey > LARGEST_COUNT)).any():
            raise InputError(f"A surveyed flow is impossible. Give 0 to {LARGEST_COUNT:g}, or NaN if it was not seen.")
        if self.prior is not None:
            if self.prior.shape != shape[1:]:
                raise InputError(
                    f"The prior needs a flow for each route: expected {shape[1:]}, got {self.prior.shape}."
                )
            if not (np.isfinite(self.prior).all() and self.prior.min() >= 0 and self.prior.any()):
                raise InputError("The prior gives no pattern. Give flows of 0 or more, and some above 0.")

    @classmethod
    def from_arrays(
        cls, incidence: Any, counts: Any, survey: Any = None, lags: Any = None, sd: Any = None, prior: Any = None
    ) -> Self:
        """A problem from arrays, in which NaN means "not measured".

        Args:
            incidence: Shaped (link, route), dense or sparse.
            counts: Shaped (period, link).
            survey: Flows seen directly, shaped (period, route). One shorter than the counts covers their first periods.
            lags: Whole periods from departure to passing, shaped (link, route).
            sd: The standard deviation of the counts' errors, in any shape that broadcasts to theirs.
            prior: Each route's flow in no particular period, at any scale, shaped (route,).

        Returns:
            The problem, with links numbered from 0 and periods from 1.
        """
        check_same_order(incidence, counts, survey, lags, sd)
        measured = Counts.from_array(counts, sd)
        routes = Routes.from_incidence(incidence)
        if np.shape(incidence)[0] != len(measured.links):
            raise InputError(f"The incidence matrix needs a row for each of {len(measured.links)} counted links.")
        periods = len(measured.periods)
        seen = np.zeros((0, len(routes))) if survey is None else np.atleast_2d(np.asarray(survey, float))
        seen = np.pad(seen, ((0, max(periods - len(seen), 0)), (0, 0)), constant_values=np.nan)
        calendar = Calendar(measured.periods, np.arange(periods))
        prior = None if prior is None else np.asarray(prior, float)
        if lags is None:
            return cls(routes, measured, calendar, seen, prior=prior)
        lags = np.asarray(lags, float)
        if lags.shape != np.shape(incidence) or not ((lags >= 0) & (lags < periods) & (lags == lags.round())).all():
            raise InputError(f"Lags need the incidence matrix's shape, and whole numbers from 0 to {periods - 1}.")
        link, route = routes.incidence().nonzero()
        lag = lags[np.array(routes.links, int)[link], route].astype(np.int64)
        return cls(routes, measured, calendar, seen, Lags(route, link, lag, np.full(len(lag), ALWAYS)), prior=prior)


register(DynamicProblem, leaves=("counts", "survey", "prior"))
