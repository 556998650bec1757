"""Files to a `MatrixProblem`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.source import Source
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.survey import cost_rows, survey_rows
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.matrix.problem import Lengths, MatrixProblem

TOTALS = Schema("totals", [("zone", "departures", "arrivals")])
LENGTHS = Schema("lengths", [("upper", "trips")])


def read_matrix(
    totals: Input,
    costs: Input | None = None,
    survey: Input | None = None,
    lengths: Input | None = None,
    *,
    reading: Reading | None = None,
) -> MatrixProblem:
    """Read the inputs of `jtomo.matrix.estimate`, each from a path or a DataFrame."""
    reading = replace(reading or Reading())
    table = read_input(totals, TOTALS, reading)
    ids = table.ids("zone")
    margins = [table.numbers(column) for column in ("departures", "arrivals")]
    first = table.first_of_each([ids], margins, "zone {}", amounts=True)
    zones = ids[first].tolist()
    return MatrixProblem(
        zones,
        zones,
        margins[0][first],
        margins[1][first],
        None if costs is None else _square(*cost_rows(costs, reading), zones, table.name, np.inf),
        None if survey is None else _square(*survey_rows(survey, reading), zones, table.name, 0.0),
        None if lengths is None else _read_lengths(lengths, reading),
        reading.notes,
        (_source(table, ids), Source("costs" if costs is None else name_of(costs, "costs"))),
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
