"""Files to a `MatrixProblem`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.source import Source
from jtomo.io.inputs import read_input
from jtomo.io.lines import STOP_COUNTS, ZONE_TOTALS, has_runs, read_lines
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.survey import cost_rows, survey_rows
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.matrix.problem import Lengths, MatrixProblem

LENGTHS = Schema("lengths", [("upper", "trips")])


def read_matrix(
    totals: Input,
    costs: Input | None = None,
    survey: Input | None = None,
    lengths: Input | None = None,
    *,
    line: bool | None = None,
    reading: Reading | None = None,
) -> MatrixProblem:
    """Read the inputs of `jtomo.matrix.estimate`, each from a path or a DataFrame.

    Args:
        totals: `zone, departures, arrivals`, or `stop, boardings, alightings`. An empty total is unknown.
        costs: `origin, destination, cost`, or a grid. An absent pair is forbidden.
        survey: `origin, destination, trips` that were seen, or a grid.
        lengths: `upper, trips`: surveyed trips by cost band.
        line: Whether the totals are of stops in order along lines. Counts by run and `stop_sequence`, as in GTFS-ride
            and TIDES, are so by default.
        reading: Settings for ambiguous files.

    Returns:
        The problem, checked.
    """
    reading = replace(reading or Reading())
    table = read_input(totals, STOP_COUNTS, reading)
    lines = read_lines(table, totals) if line or (line is None and has_runs(table)) else None
    if lines is None:
        if set(table.cells) & set(STOP_COUNTS.optional):
            # Among zones, such columns tell no rows apart.
            reading.notes.clear()
            table = read_input(totals, ZONE_TOTALS, reading)
        ids = table.ids("zone")
        margins = [table.numbers(column, optional=True) for column in ("departures", "arrivals")]
        first = table.first_of_each([ids], margins, "zone {}", amounts=True)
        zones, margins, source = ids[first].tolist(), [side[first] for side in margins], _source(table, ids)
    else:
        stop, stops = pd.factorize(np.array([stop for one in lines for stop in one.stops], object))
        sums = np.hstack([one.totals.sum(axis=0).reshape(2, -1) for one in lines])
        zones, margins, source = stops.tolist(), [np.bincount(stop, side) for side in sums], Source(table.name)
    return MatrixProblem(
        zones,
        zones,
        margins[0],
        margins[1],
        None if costs is None else _square(*cost_rows(costs, reading), zones, table.name, np.inf),
        None if survey is None else _square(*survey_rows(survey, reading), zones, table.name, 0.0),
        None if lengths is None else _read_lengths(lengths, reading),
        reading.notes,
        (source, Source("costs" if costs is None else name_of(costs, "costs"))),
        lines,
    )


def _read_lengths(source: Input, reading: Reading) -> Lengths:
    table = read_input(source, LENGTHS, reading)
    upper = table.numbers("upper", infinite=True)
    trips = table.numbers("trips")
    first = table.first_of_each([upper], [trips], "the band up to {}", amounts=True)
    order = np.argsort(upper[first])
    return Lengths(upper[first][order], trips[first][order], _source(table, upper))


def _square(table: Table, values: np.ndarray, zones: list[str], totals: str, absent: float) -> np.ndarray:
    places = []
    for column in ("origin", "destination"):
        places.append(pd.Index(zones).get_indexer(table.ids(column)))
        remedy = "Correct the id, or add the zone there with 0 departures and 0 arrivals."
        table.refuse(places[-1] < 0, column, f"the {column} {{}} is not a zone of {totals}. {remedy}")
    cells = places[0] * len(zones) + places[1]
    square = np.full(len(zones) ** 2, absent)
    square[cells] = values
    return square.reshape(len(zones), -1)


def _source(table: Table, keys: np.ndarray) -> Source:
    return Source(table.name, dict(zip(keys.tolist(), table.cells.index.tolist(), strict=True)))
