"""Files to a `TimeProblem`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jtomo.base.errors import InputError, counted, option
from jtomo.base.routes import Routes
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading
from jtomo.io.routes import read_routes
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.times_durations import Fault, numbers_of, read_durations, valid_rows
from jtomo.io.times_network import routes_on
from jtomo.io.times_reads import READS, match_reads
from jtomo.network.graph import Network
from jtomo.times.problem import TimeProblem

TRIPS = Schema(
    "trips",
    [("origin", "destination", "entry", "exit"), ("origin", "destination", "duration")],
    optional=("route", "entry", "duration", "vehicles"),
    synonyms={"vehicles": "matches matched n_vehicles vehicle_count sample_size samples observations"},
)


def read_times(
    routes: Input | Routes | Network,
    trips: Input | None = None,
    *,
    reads: Input | None = None,
    skip_invalid: bool = False,
    allow_zero: bool = True,
    per_pair: int = 1,
    max_gap: float = 120.0,
    reading: Reading | None = None,
) -> TimeProblem:
    """Read the inputs of `jtomo.times.estimate`, each from a path or a DataFrame.

    Args:
        routes: The candidate routes, or a network from `jtomo.read_network` on which to find them.
        trips: `origin, destination, [route], [vehicles]`, and `entry, exit` or `duration`.
        reads: Sightings `vehicle, place, time` in place of `trips`, which are matched into trips.
        skip_invalid: Drop and count the rows that would otherwise be refused.
        allow_zero: Whether a trip may take no time, which log-normal link times cannot explain. Between stamps that
            are rounded to the minute it always may.
        per_pair: The most routes to find for a pair on a network.
        max_gap: The most minutes between two sightings of one journey.
        reading: Settings that settle an ambiguous file.

    Returns:
        The problem, which holds no vehicle's or card's id.
    """
    reading = replace(reading or Reading())
    if not isinstance(routes, Network):
        routes = read_routes(routes, reading)
    if trips is not None and reads is None:
        table = _trips_or_reads(trips, reading)
    elif reads is not None and trips is None:
        table = read_input(reads, READS, reading)
    else:
        raise InputError(f"Give either {option('trips')} or {option('reads')}.")
    if "place" in table:
        return match_reads(
            table, routes, skip_invalid=skip_invalid, allow_zero=allow_zero, per_pair=per_pair, max_gap=max_gap
        )
    if isinstance(routes, Network):
        routes = routes_on(routes, table, table.ids("origin", False), table.ids("destination", False), per_pair)
    route_of, pair_of, faults = _place(table, routes)
    durations = read_durations(table)
    instant = Fault(
        (durations.values == 0) & (not allow_zero and durations.resolution is None),
        "the trip takes no time",
        "Correct it, or use normal times",
    )
    faults += [*durations.faults, instant]
    vehicles = None
    if "vehicles" in table:
        vehicles, found = _vehicles(table, (route_of < 0) & (np.bincount(routes.pair_of)[pair_of] > 1))
        faults = [fault._replace(where=fault.where & (vehicles != 0)) for fault in (*faults, *found)]
    valid = valid_rows(table, faults, skip_invalid)
    skipped = int((~valid).sum())
    if vehicles is not None:
        valid &= vehicles != 0
    return TimeProblem(
        routes,
        durations.values[valid],
        route_of[valid],
        pair_of[valid],
        table.cells.index.to_numpy()[valid],
        None if durations.hours is None else durations.hours[valid],
        table.name,
        skipped,
        reading.notes,
        None if vehicles is None or (vehicles[valid] == 1).all() else vehicles[valid],
        durations.resolution,
    )


def _trips_or_reads(source: Input, reading: Reading) -> Table:
    try:
        return read_input(source, TRIPS, reading)
    except InputError as error:
        try:
            return read_input(source, READS, reading)
        except InputError:
            raise error from None


def _vehicles(table: Table, open_route: Bool[np.ndarray, " row"]) -> tuple[np.ndarray, list[Fault]]:
    """An empty cell is one vehicle. A row of none, as a feed writes for a quiet hour, says nothing."""
    cells = table.cells["vehicles"]
    vehicles = np.where(cells.isna() | (cells == ""), 1, numbers_of(table, "vehicles"))
    if empty := int((vehicles == 0).sum()):
        table.reading.notes.append(f"{table.name}: left out {counted(empty, 'row')} of no vehicles.")
    return vehicles, [
        Fault(~((vehicles >= 1) & np.isfinite(vehicles)), "the vehicles are not a number from 1 up", "Correct it"),
        Fault((vehicles > 1) & open_route, "the row is an average, and its pair has several routes", "Name its route"),
    ]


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
