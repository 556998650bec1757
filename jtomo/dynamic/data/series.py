"""The data on the model's timeline. A flow is a cell (period, route), and a count is a sum of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse, special

from jtomo.base.counts import SMALLEST_BASE, Counts, Learnable
from jtomo.dynamic.data.timeline import Timeline
from jtomo.dynamic.problem import ALWAYS, DynamicProblem


@dataclass(frozen=True, eq=False)
class Series:
    """Arrays by period and by link, for every link that a route uses, and then every turn or sum that was counted.

    Counts of several periods follow in further columns, one for each link and length. Each lies in its last period.

    Attributes:
        links: The link, turn or sum of each column, up to those of the counts of several periods.
        total_links: The same for those columns.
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
    links: list[str]
    total_links: list[str]

    @classmethod
    def of(cls, problem: DynamicProblem, season: int | None, count_error: Learnable, forecast: int) -> Self:
        given, routes = problem.counts, problem.routes
        _, warnings = given.on_routes(routes, given.errors(count_error).exact, count_error)
        given = given.only(routes.passed(given.links))
        links = list(dict.fromkeys([*routes.links, *given.links]))
        timeline = Timeline.of(problem.calendar, season, int(problem.lags.lag.max(initial=0)), forecast)
        sd = np.full(given.values.shape, np.nan) if given.sd is None else given.sd
        counts, sd = (timeline.spread(given.on(links, part)) for part in (given.values, sd))
        crossings, total_links = _crossings(problem, timeline, links), []
        if (totals := given.totals) is not None:
            column, kinds = pd.MultiIndex.from_arrays([totals.links, totals.end - totals.first]).factorize()
            total_links, width = kinds.get_level_values(0).tolist(), len(links) + len(kinds)
            period_of = timeline.slots.searchsorted(problem.calendar.slots)
            last, more = period_of[totals.end - 1], np.full((2, len(timeline), len(kinds)), np.nan)
            more[:, last, column] = totals.values, totals.sd
            counts, sd = np.c_[counts, more[0]], np.c_[sd, more[1]]
            total, period = totals.cover(len(period_of)).nonzero()
            cells = np.arange(crossings.shape[0])
            rows = np.r_[cells // len(links) * width + cells % len(links), (last * width + len(links) + column)[total]]
            summed = np.r_[cells, period_of[period] * len(links) + pd.Index(links).get_indexer(totals.links)[total]]
            crossings = sparse.csr_array((np.ones(len(rows)), (rows, summed)), (counts.size, len(cells))) @ crossings
        # Flows may be in any unit, so counts that are all small have a base of their own size.
        smallest = min(SMALLEST_BASE, float(np.nanmean(counts)) or 1)
        fixed_sd, base = Counts.from_array(counts, sd).errors(count_error, smallest)
        survey = timeline.spread(problem.survey)
        warnings = [*problem.notes, *timeline.notes, *warnings]
        return cls(problem, timeline, crossings, counts, fixed_sd, base, survey, warnings, links, total_links)

    @cached_property
    def longest_lags(self) -> Int[np.ndarray, " route"]:
        """For how many periods after it sets out each route's flow may be counted."""
        lags, routes = self.problem.lags, len(self.problem.routes)
        longest = np.zeros(routes, np.int64)
        np.maximum.at(longest, lags.route, lags.lag)
        if self.total_links:
            row, cell = self.crossings.nonzero()
            np.maximum.at(longest, cell % routes, row // self.counts.shape[1] - cell // routes)
        return longest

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


def _crossings(problem: DynamicProblem, timeline: Timeline, names: list[str]) -> sparse.csr_array:
    incidence = problem.routes.incidence().tocoo()
    lags = problem.lags
    periods = len(timeline)
    links, routes = incidence.shape
    entries = pd.Index(incidence.row.astype(np.int64) * routes + incidence.col)
    entry = entries.get_indexer(lags.link * routes + lags.route)
    lag = np.zeros((periods, incidence.nnz), np.int64)
    always = lags.slot == ALWAYS
    lag[:, entry[always]] = lags.lag[always]
    dated = np.isin(lags.slot, timeline.slots)
    lag[timeline.slots.searchsorted(lags.slot[dated]), entry[dated]] = lags.lag[dated]
    row, route, times = incidence.row, incidence.col, incidence.data
    if len(names) > links:
        # A turn or a trip's end is counted when its last link is, and a trip's start when it sets out.
        terms = [
            (n, term) for n in range(links, len(names)) for term in problem.routes.vocabulary.terms(names[n]) or ()
        ]
        passages = [problem.routes.journeys.passages(term) for _, term in terms]
        passing, at = map(np.concatenate, zip(*passages, strict=True))
        lag = np.c_[lag, np.c_[lag, np.zeros(periods, np.int64)][:, entries.get_indexer(at * routes + passing)]]
        row = np.r_[row, np.repeat([n for n, _ in terms], [len(own) for own, _ in passages])]
        route, times, links = np.r_[route, passing], np.r_[times, np.ones(len(passing))], len(names)
    departure = np.arange(periods)[:, None]
    within = departure + lag < periods
    rows = (departure + lag) * links + row
    columns = departure * routes + route
    times = np.broadcast_to(times.astype(float), lag.shape)
    return sparse.csr_array((times[within], (rows[within], columns[within])), shape=(periods * links, periods * routes))
