"""Files to a `TimeProblem`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jtomo.base.errors import listing, option
from jtomo.base.routes import Routes
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading
from jtomo.io.routes import read_routes
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.times_durations import Fault, read_durations
from jtomo.times.problem import TimeProblem

TRIPS = Schema(
    "trips",
    [("origin", "destination", "entry", "exit"), ("origin", "destination", "duration")],
    optional=("route", "entry", "duration"),
)


def read_times(
    routes: Input | Routes,
    trips: Input,
    *,
    skip_invalid: bool = False,
    allow_zero: bool = True,
    reading: Reading | None = None,
) -> TimeProblem:
    """Read the inputs of `jtomo.times.estimate`, each from a path or a DataFrame.

    `skip_invalid` drops and counts the trips that would otherwise be refused. Without `allow_zero`, that includes
    trips that take no time, which log-normal link times cannot explain.
    """
    reading = replace(reading or Reading())
    routes = read_routes(routes, reading)
    table = read_input(trips, TRIPS, reading)
    route_of, pair_of, faults = _place(table, routes)
    durations = read_durations(table)
    instant = Fault(
        (durations.values == 0) & (not allow_zero), "the trip takes no time", "Correct it, or use normal times"
    )
    valid = _valid(table, [*faults, *durations.faults, instant], skip_invalid)
    return TimeProblem(
        routes,
        durations.values[valid],
        route_of[valid],
        pair_of[valid],
        table.cells.index.to_numpy()[valid],
        None if durations.hours is None else durations.hours[valid],
        table.name,
        int((~valid).sum()),
        reading.notes,
    )


def _place(table: Table, routes: Routes) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"], list[Fault]]:
    """Each trip's route and pair, or -1."""
    zones = pd.Index(pd.unique(routes.pairs.to_numpy(object).ravel()), dtype=object)
    origin, destination = (zones.get_indexer(pd.Index(table.ids(end, False), dtype=object)) for end in routes.pairs)
    codes = zones.get_indexer(routes.pairs["origin"]) * len(zones) + zones.get_indexer(routes.pairs["destination"])
    pair_of = pd.Index(codes).get_indexer(
        np.where((origin < 0) | (destination < 0), -1, origin * len(zones) + destination)
    )
    ids = table.ids("route", required=False) if "route" in table else np.full(len(table), "", object)
    route_of = pd.Index(routes.ids, dtype=object).get_indexer(pd.Index(ids, dtype=object))
    named = ids != ""
    ends = "{origin} to {destination}"
    faults = [
        Fault((table.cells[end] == "").to_numpy(), f"the {end} is empty", "Fill it in") for end in routes.pairs
    ] + [
        Fault(named & (route_of < 0), "route {route} is not among the routes", "Correct it, or empty it if unknown"),
        Fault(
            named & (routes.pair_of[route_of] != pair_of), f"route {{route}} does not join {ends}", "Correct the ids"
        ),
        Fault(pair_of < 0, f"no route joins {ends}", "Correct the ids, or add a route for that pair"),
    ]
    return route_of, pair_of, faults


def _valid(table: Table, faults: list[Fault], skip_invalid: bool) -> Bool[np.ndarray, " row"]:
    """The rows without a fault. Each other row is put down to its first."""
    valid, found = np.ones(len(table), bool), []
    for fault in faults:
        if (where := fault.where & valid).any():
            values = {name: repr(str(value)[:60]) for name, value in table.cells.iloc[where.argmax()].items()}
            found.append(fault._replace(where=where, cause=fault.cause.format(**values)))
            valid &= ~where
    if not found:
        return valid
    causes = [f"row {listing(table.cells.index[fault.where], 5)} ({fault.cause})" for fault in found]
    if not (skip_invalid and valid.any()):
        others = f" Also invalid: {'; '.join(causes[1:])}." if causes[1:] else ""
        skipping = (
            f" {option('skip_invalid', True)} drops such rows, here {(~valid).sum():,}."
            if valid.any()
            else " No row is valid."
        )
        raise table.error(found[0].where, f"{found[0].cause}. {found[0].remedy}.{others}{skipping}")
    table.reading.notes.append(
        f"{table.name}: skipped {(~valid).sum():,} invalid of {len(table):,} rows: {'; '.join(causes)}."
    )
    return valid
