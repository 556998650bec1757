"""Files to a `DynamicProblem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtomo.base.clock import MICROSECONDS_A_DAY as DAY
from jtomo.base.counts import LARGEST_COUNT, Counts
from jtomo.base.errors import InputError, option
from jtomo.base.routes import Routes
from jtomo.dynamic.data.calendar import Calendar
from jtomo.dynamic.problem import ALWAYS, NO_LAGS, DynamicProblem, Lags
from jtomo.io.counts import read_counts
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.routes import PRIOR, read_prior, read_routes
from jtomo.io.tables.periods import Periods, read_periods
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table

SURVEY = Schema("survey", [("period", "route", "flow")], wide=("period", "route", "flow"))
LAGS = Schema("lags", [("route", "link", "lag")], ("period",))


class _Grid(NamedTuple):
    calendar: Calendar
    values: Int[np.ndarray, " period"]
    uneven: Int[np.ndarray, " stray"]


def read_dynamic(
    routes: Input | Routes,
    counts: Input,
    survey: Input | None = None,
    lags: Input | None = None,
    *,
    prior: Input | None = None,
    network: NetworkInput | None = None,
    reading: Reading | None = None,
) -> DynamicProblem:
    """Read the inputs of `jtomo.dynamic.estimate`, each from a path or a DataFrame.

    Args:
        routes: The routes in use.
        counts: The counts by period.
        survey: Flows that were seen, by period and route. One without periods is read as the prior, with a note.
        lags: How many periods each route takes to reach each link.
        prior: Flows by route or by pair, for no particular period and at any scale.
        network: A network, which lets counts name links by their nodes.
        reading: Settings for ambiguous files.

    Returns:
        A `DynamicProblem`.
    """
    reading = replace(reading or Reading())
    routes = read_routes(routes, reading)
    measured, counted = read_counts(
        counts, reading, series=True, network=None if network is None else read_network(network, reading=reading)
    )
    if measured.uneven:
        measured, counted = _in_longest_periods(measured)
    pattern = None if prior is None else read_prior(prior, routes, reading)
    try:
        table = None if survey is None else read_input(survey, SURVEY, reading)
        surveyed = counted if table is None else _periods_like(table, counted)
    except InputError:
        if survey is None or (undated := _undated(survey, routes, reading)) is None:
            raise
        about = f"{name_of(survey, 'survey')}: this survey has no periods"
        if prior is not None:
            raise InputError(
                f"{about}, and there is a prior already. Add a column `period`, or give only one."
            ) from None
        reading.notes.append(f"{about}, so it was used as {option('prior')}: a pattern for all periods, at any scale.")
        table, surveyed, pattern = None, counted, undated
    calendar, values, uneven = _grid(surveyed.labels | counted.labels, counted.stamped)
    if not counted.stamped and _like_clock_times(values):
        reading.notes.append(
            f"{measured.source.name}: periods such as {values[-1]} were read as numbers, which leaves gaps. "
            "If they are times of day, write them with a colon."
        )
    if len(uneven):
        message = "the period {} is out of step with the others. Periods must be evenly spaced, apart from gaps."
        if table is not None and not np.isin(uneven, counted.values).any():
            table.refuse(np.isin(surveyed.values, uneven), "period", message)
        stray = np.isin(np.unique(counted.values), uneven)
        raise measured.error(stray[:, None] & measured.measured, message.format(measured.periods[int(stray.argmax())]))

    def on_calendar(grid: np.ndarray) -> np.ndarray:
        spread = np.full((len(values), grid.shape[1]), np.nan)
        spread[values.searchsorted(np.unique(counted.values))] = grid
        return spread

    sd = None if measured.sd is None else on_calendar(measured.sd)
    places, totals, shares = values.searchsorted(np.unique(counted.values)), measured.totals, measured.shares
    if totals is not None:
        totals = replace(totals, first=places[totals.first], end=places[totals.end - 1] + 1)
    if shares is not None:
        shares = np.nan_to_num(on_calendar(shares[:, None])[:, 0], nan=1)
    measured = Counts(
        measured.links, calendar.labels, on_calendar(measured.values), sd, measured.source, totals, shares
    )
    flows = np.full((len(values), len(routes)), np.nan)
    if table is not None:
        period = values.searchsorted(surveyed.values)
        route = _places(table, "route", routes.ids)
        flow = table.numbers("flow", optional=True)
        table.refuse(flow > LARGEST_COUNT, "flow", f"a flow of {{}} is impossible. Give 0 to {LARGEST_COUNT:g}.")
        repeated = pd.Index(period * len(routes) + route).duplicated(keep=False)
        table.refuse(repeated, "route", "this period is repeated for route {}. Keep one row for each period and route.")
        flows[period, route] = flow
    delays = NO_LAGS if lags is None else _read_lags(read_input(lags, LAGS, reading), routes, counted, calendar, values)
    return DynamicProblem(routes, measured, calendar, flows, delays, reading.notes, pattern)


def _in_longest_periods(counts: Counts) -> tuple[Counts, Periods]:
    """Spans that overlap may leave no period whole, as rolling hours do. A series steps by its longest one."""
    seconds, starts, clock = counts.timing
    assert seconds is not None and starts is not None
    begins, longest = [starts[period] for period in counts.periods], counts.lengths.max()
    shares = counts.lengths / longest
    counts = replace(counts, shares=None if (shares == 1).all() else shares).with_clock(
        seconds * longest, begins, clock
    )
    stamped = isinstance(counts.periods[0], str)
    values = np.rint(np.multiply(begins, 1e6 if stamped else 1)).astype(np.int64)
    return counts, Periods(values, dict(zip(values.tolist(), counts.periods, strict=True)), stamped)


def _undated(survey: Input, routes: Routes, reading: Reading) -> Float[np.ndarray, " route"] | None:
    """The survey as a prior, if it is one and has no column of periods."""
    try:
        if "period" not in read_input(survey, replace(PRIOR, optional=("period",)), replace(reading)):
            return read_prior(survey, routes, reading)
    except InputError:
        pass
    return None


def _periods_like(table: Table, counted: Periods) -> Periods:
    periods = read_periods(table, True)
    kind = "time stamps" if counted.stamped else "whole numbers"
    message = f"the period {{}} is not like the counts' periods, which are {kind}. Write both files the same way."
    table.refuse(np.full(len(table), periods.stamped != counted.stamped), "period", message)
    return periods


def _grid(labels: dict, stamped: bool) -> _Grid:
    """The even grid that the periods lie on, and those that are off it."""
    values = np.array(sorted(labels), np.int64)
    names = [labels[value] for value in values.tolist()]
    gaps = np.diff(values)
    elapsed = values - values[0]
    if not stamped or not len(gaps):
        step = int(np.gcd.reduce(gaps)) or (DAY if stamped else 1)
        calendar = Calendar(names, elapsed // step, step, "microsecond" if stamped else "number", int(values[0]))
        return _Grid(calendar, values, values[:0])
    months = np.rint(elapsed / (30.44 * DAY)).astype(np.int64)
    if gaps.min() >= 27 * DAY and (np.abs(elapsed / DAY - 30.44 * months) < 4).all() and (gaps != 28 * DAY).any():
        step = int(np.gcd.reduce(months))
        return _Grid(Calendar(names, months // step, step, "month", int(values[0])), values, values[:0])
    days = np.rint(elapsed / DAY).astype(np.int64) * DAY
    if gaps.min() >= DAY * 23 // 24 and (np.abs(elapsed - days) <= DAY // 24).all():
        elapsed, gaps = days, np.diff(days)  # A change of the clocks makes a day an hour longer or shorter.
    lengths, times = np.unique(gaps, return_counts=True)
    finest = lengths[0] == np.gcd.reduce(lengths) and times[0] > 0.2 * len(gaps)
    step = int(lengths[0] if finest else lengths[times.argmax()])
    offsets, times = np.unique(elapsed % step, return_counts=True)
    calendar = Calendar(names, elapsed // step, step, "microsecond", int(values[0]))
    return _Grid(calendar, values, values[elapsed % step != offsets[times.argmax()]])


def _like_clock_times(periods: Int[np.ndarray, " period"]) -> bool:
    """Whether numbers such as 730, 745, 800 are evenly spaced only as hours and minutes."""
    hours, minutes = np.divmod(periods, 100)
    if len(periods) < 3 or hours.min() < 0 or hours.max() > 24 or minutes.max() >= 60:
        return False
    return np.ptp(np.diff(periods)) > 0 and np.ptp(np.diff(60 * hours + minutes)) == 0


def _places(table: Table, column: str, ids: Sequence[str]) -> Int[np.ndarray, " row"]:
    places = pd.Index(ids).get_indexer(table.ids(column))
    table.refuse(places < 0, column, f"{column} {{}} is not in the routes file. Correct the id, or remove the row.")
    return places.astype(np.int64)


def _read_lags(table: Table, routes: Routes, counted: Periods, calendar: Calendar, values: np.ndarray) -> Lags:
    route = _places(table, "route", routes.ids)
    link = _places(table, "link", routes.links)
    lag = table.numbers("lag")
    table.refuse(routes.incidence()[link, route] == 0, "link", "this route does not pass link {}. Correct either id.")
    table.refuse(lag % 1 != 0, "lag", "the lag {} is not a whole number of periods. Round it.")
    message = "the lag {} is as long as the whole series. Give lags in periods, not in seconds or minutes."
    table.refuse(lag > max(len(values) - 1, 0), "lag", message)
    slot = np.full(len(table), ALWAYS)
    if "period" in table and (dated := table.ids("period", required=False) != "").any():
        given = _periods_like(table.only(dated), counted).values
        nearest = np.minimum(values.searchsorted(given), len(values) - 1)
        steps, off = np.divmod(given - values[nearest], calendar.step)
        message = "the period {} is out of step with the counts' periods. Give the period of departure."
        table.only(dated).refuse((off != 0) | ((steps != 0) & (calendar.unit == "month")), "period", message)
        slot[dated] = calendar.slots[nearest] + steps
    first = table.first_of_each([table.ids("route"), table.ids("link"), slot], [lag], "the lag of route {} at link {}")
    return Lags(route[first], link[first], lag[first].astype(np.int64), slot[first])
