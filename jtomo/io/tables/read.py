"""The one table reader: any supported file or DataFrame, to a `Table` with a schema's columns."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.tables import grids
from jtomo.io.tables.grids import Grid
from jtomo.io.tables.schema import Schema, plain
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes

_TOTALS = ("total", "totals", "sum", "grandtotal")
_UNIT = r"(?:veh(?:icles)?|pcu|trips|persons|pax|s|sec(?:onds)?|min(?:utes)?|h(?:r|ours?)?|day|m|km|mi(?:les)?|%)"
# What a row of units holds: a unit, one over another, anything in brackets, or nothing.
_IN_UNITS_ROW = re.compile(rf"(?i){_UNIT}(?: ?/ ?{_UNIT})?|[(\[].*[)\]]|-?")


def read_table(source: Input, schema: Schema, reading: Reading, content: bytes | None = None) -> Table:
    """The format is told from the content, whatever the file is called."""
    name, fit = name_of(source, schema.role), partial(_fit, schema)
    path = Path(name)
    if isinstance(source, pd.DataFrame):
        grid = grids.from_frame(source)
    elif (content := read_bytes(path) if content is None else content).startswith(b"PK\x03\x04"):
        grid = grids.from_workbook(content, path, fit, schema.role, reading)
    elif content.startswith(b"PAR1"):
        grid = grids.from_parquet(content, path)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an old xls workbook. Save it as xlsx or CSV.")
    else:
        grid = grids.from_text(decode(content, path, reading), name, fit)
    grid = _without_clutter(grid, name, reading)
    table = Table(name, _columns(grid, schema, name), reading, grid.delimiter)
    if not len(table):
        raise InputError(f"{name}: there are no rows under the header. Add the {schema.role}.")
    return table


def _fit(schema: Schema, headers: Sequence[str]) -> float:
    """1 if the headers hold one of the schema's forms, and otherwise the largest share of one."""
    found = schema.match(headers)
    return max(sum(column in found for column in form) / len(form) for form in schema.forms)


def _without_clutter(grid: Grid, name: str, reading: Reading) -> Grid:
    """Drop spaces round cells, empty rows and columns, repeats of the header, a row of units, and a last row of totals."""
    headers = [header.strip() for header in grid.headers]
    cells = pd.DataFrame({place: grid.cells[place].str.strip() for place in grid.cells})
    filled = (cells != "").to_numpy()
    if (overflow := filled[:, len(headers) :].any(axis=1)).any():
        raise grids.too_many_cells(name, cells.index[overflow][0])
    used = [place for place, header in enumerate(headers) if header or filled[:, place].any()]
    if not used:
        raise InputError(f"{name}: the file is empty. Give a table with a header row.")
    if grid.delimiter == "," and not headers[used[-1]]:
        raise grids.too_many_cells(name, cells.index[filled[:, used[-1]]][0])
    headers = [headers[place] for place in used]
    cells = cells[used].set_axis(range(len(used)), axis=1)
    repeats = np.all([(cells[place] == header).to_numpy() for place, header in enumerate(headers)], axis=0)
    cells = cells[filled.any(axis=1) & ~repeats]
    if len(cells) > 1 and _holds_units(cells.iloc[0].tolist()):
        reading.notes.append(f"{name}, row {cells.index[0]}: left out as a row of units. No value was converted.")
        cells = cells.iloc[1:]
    if len(cells) > 1 and plain(cells.iloc[-1, 0]) in _TOTALS:
        reading.notes.append(f"{name}, row {cells.index[-1]}: left out as a row of totals.")
        cells = cells.iloc[:-1]
    return Grid(headers, cells, grid.delimiter)


def _holds_units(row: list[str]) -> bool:
    """A full row of words such as `m` and `s` may be a route, so it is kept."""
    return all(_IN_UNITS_ROW.fullmatch(cell) for cell in row) and not all(cell.isalpha() for cell in row)


def _columns(grid: Grid, schema: Schema, name: str) -> pd.DataFrame:
    found = schema.match(grid.headers)
    if (form := schema.form_of(found)) is None:
        nearest = max(schema.forms, key=lambda form: sum(column in found for column in form))
        if schema.wide is not None and _is_wide(grid, schema.wide, found):
            return _stacked(grid, schema.wide, found)
        missing = listing(f"`{column}`" for column in nearest if column not in found)
        raise InputError(
            f"{name}, row {max(grid.cells.index.min() - 1, 1) if len(grid.cells) else 1}: there is no column {missing}. "
            f"The header has: {listing(map(repr, grid.headers))}. Name the columns {schema.describe()}."
        )
    columns = {}
    for column in dict.fromkeys([*form, *(column for column in schema.optional if column in found)]):
        places = found[column]
        names = [plain(grid.headers[place]) for place in places]
        if column == "period" and sorted(names) == ["date", "time"]:
            columns[column] = grid.cells[places[names.index("date")]] + " " + grid.cells[places[names.index("time")]]
        elif all(grid.cells[place].equals(grid.cells[places[0]]) for place in places[1:]):
            columns[column] = grid.cells[places[0]]
        else:
            candidates = listing(repr(grid.headers[place]) for place in places)
            raise InputError(f"{name}: {candidates} could each be the {column}. Name just one of them `{column}`.")
    return pd.DataFrame(columns)


def _is_wide(grid: Grid, wide: tuple[str, str, str], found: dict[str, list[int]]) -> bool:
    """Whether the headers after the first are ids. A table that merely lacks a column has other known names there."""
    if set(found) - {wide[0]} or len(grid.headers) < 2:
        return False
    return wide[0] == "period" or wide[0] in found or bool(set(grid.headers[1:]) & set(grid.cells[0]))


def _stacked(grid: Grid, wide: tuple[str, str, str], found: dict[str, list[int]]) -> pd.DataFrame:
    """One row for each cell. A grid of counts that has no period column has a period on each row."""
    labels = found.get(wide[0], [] if wide[0] == "period" and grid.headers[0] else [0])
    places = [p for p, header in enumerate(grid.headers) if p not in labels and plain(header) not in _TOTALS]
    rows = (
        grid.cells[labels].agg(" ".join, axis=1).to_numpy() if labels else np.arange(1, len(grid.cells) + 1).astype(str)
    )
    stacked = {
        wide[0]: rows.repeat(len(places)),
        wide[1]: np.tile(np.array(grid.headers, object)[places], len(rows)),
        wide[2]: grid.cells[places].to_numpy().ravel(),
    }
    cells = pd.DataFrame(stacked, index=grid.cells.index.repeat(len(places)), dtype=str)
    return cells if wide[0] == "period" else cells[cells[wide[2]] != ""]
