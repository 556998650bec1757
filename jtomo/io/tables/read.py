"""The one table reader: any supported file or DataFrame, to a `Table` with a schema's columns."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing, option
from jtomo.io.reading import Input, Reading, columns_of, name_of
from jtomo.io.tables import grids, selection
from jtomo.io.tables.clocks import dated
from jtomo.io.tables.grids import Grid
from jtomo.io.tables.rows import summed, without_margins
from jtomo.io.tables.schema import EXTRA, Schema, plain
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes

_TOTALS = ("total", "totals", "sum", "grandtotal")
_UNIT = r"(?:veh(?:icles)?|pcu|trips|persons|pax|s|sec(?:onds)?|min(?:utes)?|h(?:r|ours?)?|day|m|km|mi(?:les)?|%)"
# What a row of units holds: a unit, one over another, anything in brackets, or nothing.
_IN_UNITS_ROW = re.compile(rf"(?i){_UNIT}(?: ?/ ?{_UNIT})?|[(\[].*[)\]]|-?")


def read_table(source: Input, schema: Schema, reading: Reading, content: bytes | None = None) -> Table:
    """The format is told from the content, whatever the file is called."""

    def fit(headers: Sequence[str]) -> float:
        return schema.fit(selection.renamed(headers, schema, reading))

    name = name_of(source, schema.role)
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
    headers = grid.headers
    if len(grid.cells):
        grid = schema.arranged(selection.selected(grid, schema, name, reading), name, reading)
    table = Table(name, _columns(grid, schema, name, headers, reading), reading, grid.delimiter, selected=True)
    if not len(table):
        raise InputError(f"{name}: there are no rows under the header. Add the {schema.role}.")
    return summed(without_margins(table, schema), schema)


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


def _columns(grid: Grid, schema: Schema, name: str, written: list[str], reading: Reading) -> pd.DataFrame:
    found = schema.match(grid.headers)
    if (form := schema.form_of(found)) is None:
        nearest = max(schema.forms, key=lambda form: sum(column in found for column in form))
        if schema.wide is not None and _is_wide(grid, schema.wide, found):
            return _stacked(grid, schema.wide, found)
        missing = [column for column in nearest if column not in found]
        absent = [
            choice.typed for choice in columns_of(reading) if choice.key in missing and choice.is_for(schema.role)
        ]
        raise InputError(
            f"{name}, row {max(grid.cells.index.min() - 1, 1) if len(grid.cells) else 1}: there is no column "
            f"{listing(f'`{column}`' for column in missing)}. {selection.headers_found(written)} "
            + (f"That does not fit {listing(absent)}. " if absent else "")
            + f"Say which header holds it with {' and '.join(option('column', f'{column}=HEADER') for column in missing)}, "
            f"or name the columns {schema.describe()}."
        )
    columns = {}
    for column in dict.fromkeys([*form, *(column for column in schema.optional if column in found)]):
        places = found[column]
        names = [plain(grid.headers[place]) for place in places]
        hours = [place for place, header in enumerate(grid.headers) if plain(header) == "hour"]
        if column == "period" and sorted(names) == ["date", "time"]:
            columns[column] = dated([grid.cells[places[names.index(part)]] for part in ("date", "time")])
        elif column == "period" and names == ["date"] and hours:
            columns[column] = dated([grid.cells[places[0]], grid.cells[hours[0]]])
        elif all(grid.cells[place].equals(grid.cells[places[0]]) for place in places[1:]):
            columns[column] = grid.cells[places[0]]
        else:
            candidates = listing(repr(grid.headers[place]) for place in places)
            choosing = option("column", f"{column}={grid.headers[places[0]]}")
            raise InputError(f"{name}: {candidates} could each be the {column}. Choose one, as with {choosing}.")
    columns |= {header: grid.cells[place] for place, header in enumerate(grid.headers) if header.startswith(EXTRA)}
    return pd.DataFrame({column: cells.array for column, cells in columns.items()}, grid.cells.index)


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
