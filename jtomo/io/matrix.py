"""Files to a `MatrixProblem`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.source import Source
from jtomo.io.formats.detect import read_any
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.matrix.problem import Lengths, MatrixProblem

TOTALS = Schema("totals", [("zone", "departures", "arrivals")])
COSTS = Schema("costs", [("origin", "destination", "cost")], wide=("origin", "destination", "cost"))
SURVEY = Schema("survey", [("origin", "destination", "trips")], wide=("origin", "destination", "trips"))
LENGTHS = Schema("lengths", [("upper", "trips")])
# A cost this many times the usual one is more likely a code for "no route" than a journey.
_OUTLANDISH = 100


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
    table = read_any(totals, TOTALS, reading)
    ids = table.ids("zone")
    margins = [table.numbers(column) for column in ("departures", "arrivals")]
    first = table.first_of_each([ids], margins, "zone {}")
    zones = ids[first].tolist()
    return MatrixProblem(
        zones,
        zones,
        margins[0][first],
        margins[1][first],
        None if costs is None else _read_costs(costs, zones, table.name, reading),
        None if survey is None else _read_survey(survey, zones, table.name, reading),
        None if lengths is None else _read_lengths(lengths, reading),
        reading.notes,
        (_source(table, ids), Source("costs" if costs is None else name_of(costs, "costs"))),
    )


def _read_costs(source: Input, zones: list[str], totals: str, reading: Reading) -> Float[np.ndarray, "zone zone"]:
    table = read_any(source, COSTS, reading)
    costs = _square(table, table.numbers("cost", infinite=True), zones, totals, np.inf)
    usual = costs[np.isfinite(costs) & (costs > 0)]
    if len(usual) and usual.max() > _OUTLANDISH * np.median(usual):
        reading.notes.append(
            f"{table.name}: a cost of {usual.max():g} is far above the median of {np.median(usual):g}. If it stands "
            "for no route, write inf or leave the pair out."
        )
    return costs


def _read_survey(source: Input, zones: list[str], totals: str, reading: Reading) -> Float[np.ndarray, "zone zone"]:
    table = read_any(source, SURVEY, reading)
    return _square(table, table.numbers("trips"), zones, totals, 0.0)


def _read_lengths(source: Input, reading: Reading) -> Lengths:
    table = read_any(source, LENGTHS, reading)
    upper = table.numbers("upper", infinite=True)
    trips = table.numbers("trips")
    first = table.first_of_each([upper], [trips], "the band up to {}")
    order = np.argsort(upper[first])
    return Lengths(upper[first][order], trips[first][order], _source(table, upper))


def _square(table: Table, values: np.ndarray, zones: list[str], totals: str, absent: float) -> np.ndarray:
    places = []
    for column in ("origin", "destination"):
        places.append(pd.Index(zones).get_indexer(table.ids(column)))
        remedy = "Correct the id, or add the zone there with 0 departures and 0 arrivals."
        table.refuse(places[-1] < 0, column, f"the {column} {{}} is not a zone of {totals}. {remedy}")
    cells = places[0] * len(zones) + places[1]
    if np.bincount(cells).max() > 1:
        table.first_of_each([table.ids("origin"), table.ids("destination")], [values], "the pair from {} to {}")
        repeats = len(cells) - len(np.unique(cells))
        table.reading.notes.append(f"{table.name}: {repeats:,} rows repeat an earlier one, and were not added to it.")
    square = np.full(len(zones) ** 2, absent)
    square[cells] = values
    return square.reshape(len(zones), -1)


def _source(table: Table, keys: np.ndarray) -> Source:
    return Source(table.name, dict(zip(keys.tolist(), table.cells.index.tolist(), strict=True)))
