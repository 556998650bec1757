"""The data on the model's timeline. A flow is a cell (period, route), and a count is a sum of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse, special

from jtomo.base.counts import SMALLEST_BASE, Learnable
from jtomo.dynamic.data.timeline import Timeline
from jtomo.dynamic.problem import ALWAYS, DynamicProblem


@dataclass(frozen=True, eq=False)
class Series:
    """Arrays by period and by link, for every link that a route uses.

    Attributes:
        crossings: How often the flow of each (period, route) passes each (period, link).
        fixed_sd: The error of each count that has one stated, and otherwise 0.
        error_base: What the relative error multiplies, or 0 where it does not apply.
    """

    problem: DynamicProblem
    timeline: Timeline
    crossings: sparse.csr_array
    counts: Float[np.ndarray, "period link"]
    fixed_sd: Float[np.ndarray, "period link"]
    error_base: Float[np.ndarray, "period link"]
    survey: Float[np.ndarray, "period route"]
    warnings: list[str]

    @classmethod
    def of(cls, problem: DynamicProblem, season: int | None, count_error: Learnable, forecast: int) -> Self:
        given, links = problem.counts, problem.routes.links
        _, warnings = given.on_routes(problem.routes, given.errors(count_error).exact)
        timeline = Timeline.of(problem.calendar, season, int(problem.lags.lag.max(initial=0)), forecast)
        counts = timeline.spread(given.on(links))
        # Flows may be in any unit, so counts that are all small have a base of their own size.
        errors = given.errors(count_error, min(SMALLEST_BASE, float(np.nanmean(counts)) or 1))
        fixed_sd, base = (np.nan_to_num(timeline.spread(given.on(links, part))) for part in errors)
        survey = timeline.spread(problem.survey)
        warnings = [*problem.notes, *timeline.notes, *warnings]
        return cls(problem, timeline, _crossings(problem, timeline), counts, fixed_sd, base, survey, warnings)

    @cached_property
    def measured(self) -> Bool[np.ndarray, "period link"]:
        return ~np.isnan(self.counts)

    @cached_property
    def exact(self) -> Bool[np.ndarray, "period link"]:
        return self.measured & (self.fixed_sd + self.error_base == 0)

    @cached_property
    def surveyed(self) -> Bool[np.ndarray, "period route"]:
        return ~np.isnan(self.survey)

    @cached_property
    def typical_flow(self) -> float:
        routes_counted = self.crossings.sum(axis=1)[self.measured.ravel()].sum() + self.surveyed.sum()
        return float((np.nansum(self.counts) + np.nansum(self.survey)) / max(routes_counted, 1)) or 1.0

    @cached_property
    def dispersion(self) -> float:
        """A first guess at variance ÷ mean, from the roughness of the quieter series. It is in the units of flow."""
        values = np.c_[self.counts, self.survey]
        bends = np.abs(np.diff(values, 2, axis=0))
        means = (values[2:] + values[1:-1] + values[:-2]) / 3
        ratios = np.ma.masked_invalid(bends**2 / np.where(means > 0, means, np.nan))
        ratios = np.ma.median(ratios, axis=0).compressed() / (6 * special.ndtri(0.75) ** 2) if len(bends) else bends
        ratios = ratios[ratios > 1e-12 * self.typical_flow]
        return float(np.quantile(ratios, 0.25)) if len(ratios) else 0.02 * self.typical_flow

    @cached_property
    def least_flow(self) -> float:
        """What stands for a flow of 0 where its logarithm is needed: half a vehicle, in whatever units."""
        values = np.c_[self.counts, self.survey]
        return float(values[values > 0].min(initial=self.dispersion)) / 2

    def known_part(self, sums: sparse.csr_array) -> tuple[Float[np.ndarray, " sum"], sparse.csr_array]:
        """What the survey contributes to sums of cells, and the sums over the cells that remain."""
        rest = sparse.csr_array(sums @ sparse.diags_array(1.0 * ~self.surveyed.ravel()))
        rest.eliminate_zeros()
        return sums @ np.nan_to_num(self.survey).ravel(), rest


def _crossings(problem: DynamicProblem, timeline: Timeline) -> sparse.csr_array:
    incidence = problem.routes.incidence().tocoo()
    lags = problem.lags
    periods = len(timeline)
    links, routes = incidence.shape
    entry = pd.Index(incidence.row.astype(np.int64) * routes + incidence.col).get_indexer(
        lags.link * routes + lags.route
    )
    lag = np.zeros((periods, incidence.nnz), np.int64)
    always = lags.slot == ALWAYS
    lag[:, entry[always]] = lags.lag[always]
    dated = np.isin(lags.slot, timeline.slots)
    lag[timeline.slots.searchsorted(lags.slot[dated]), entry[dated]] = lags.lag[dated]
    departure = np.arange(periods)[:, None]
    within = departure + lag < periods
    rows = (departure + lag) * links + incidence.row
    columns = departure * routes + incidence.col
    times = np.broadcast_to(incidence.data.astype(float), lag.shape)
    return sparse.csr_array((times[within], (rows[within], columns[within])), shape=(periods * links, periods * routes))
