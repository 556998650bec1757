"""Rows that are sums of others, and rows that the user asked to have summed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.errors import counted
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table

# The names that spreadsheets and pandas give to a margin.
MARGINS = r"(?i)all|totals?|sum|grand ?total|sub ?-?total"
_AMOUNTS = "flow", "trips", "departures", "arrivals"
_OF_AMOUNTS = "prior", "demand", "survey", "totals", "lengths"


def without_margins(table: Table, schema: Schema) -> Table:
    """A zone with a margin's name is left out if it holds the sum of the others, and is otherwise kept with a note."""
    if schema.role not in (*_OF_AMOUNTS, "costs"):
        return table
    keys = [key for key in ("zone", "origin", "destination", "route") if key in table]
    marks = {key: table.cells[key].str.fullmatch(MARGINS).to_numpy(bool) for key in keys}
    margins = np.sum([np.zeros(len(table)), *marks.values()], axis=0)
    if not margins.any() or margins.all():
        return table
    quiet = replace(table, reading=replace(table.reading))
    amounts = [np.nan_to_num(quiet.numbers(name, optional=True)) for name in _AMOUNTS if name in table]
    sides = [side for mark in marks.values() if (side := mark & (margins == 1)).any()] or [margins > 0]
    is_sum = not amounts or any(
        np.isclose(values[side].sum(), values[margins == 0].sum(), rtol=0.02) for values in amounts for side in sides
    )
    label = next(table.cells[key][mark].iloc[0] for key, mark in marks.items() if mark.any())
    note = (
        f"{label!r} was left out as a margin of totals."
        if is_sum
        else f"{label!r} is not the sum of the others, so it was read as an id. If it is a margin, remove it."
    )
    table.reading.notes.append(str(table.error(margins > 0, note)))
    return table.only(margins == 0) if is_sum else table


def summed(table: Table, schema: Schema) -> Table:
    """With `sum_rows`, one row for each key. Costs and times are no amounts, and counts have rules of their own."""
    amounts = [name for name in _AMOUNTS if name in table]
    if not (table.reading.sum_rows and schema.role in _OF_AMOUNTS and amounts):
        return table
    names = [name for name in ("period", "route", "origin", "destination", "links", "zone", "upper") if name in table]
    keys = pd.MultiIndex.from_arrays([table.ids(name, required=False) for name in names]).factorize()[0]
    first = ~pd.Index(keys).duplicated()
    if first.all():
        return table
    sums = {name: np.bincount(keys, table.numbers(name, optional=True)) for name in amounts}
    table.reading.notes.append(f"{table.name}: added {counted(len(table), 'row')} up to {first.sum():,}.")
    return replace(table, cells=table.cells[first].assign(**sums))
