"""The rows and columns that the user chose, with `where` and `column`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jtomo.base.errors import InputError, listing, option
from jtomo.io.choices import Choice
from jtomo.io.reading import Reading, columns_of, filters_of
from jtomo.io.tables.clocks import dated, unquoted
from jtomo.io.tables.grids import Grid
from jtomo.io.tables.schema import Schema, plain
from jtomo.io.tables.table import Table

_ADDED = "count flow trips departures arrivals cost duration vehicles capacity time length lag free_flow_time"
_STAMPS = "period", "start", "end", "entry", "exit"
# Only one table has each of these, so there is no other in which to look for the header.
_OF_ONE_TABLE = "count", "sd", "departures", "arrivals", "cost", "upper", "lag", "entry", "exit", "duration"
_MOST_HEADERS = 60


def headers_found(headers: Sequence[str]) -> str:
    return f"The header has: {listing(map(repr, headers), _MOST_HEADERS)}."


def renamed(headers: Sequence[str], schema: Schema, reading: Reading) -> list[str]:
    """The headers as they will be once the user's columns are chosen."""
    sources = _sources(headers, schema, reading)
    return [*(headers[place] for place in _untouched(headers, sources)), *sources]


def selected(grid: Grid, schema: Schema, name: str, reading: Reading) -> Grid:
    """The wanted rows, with each chosen column under the schema's name for it."""
    if not columns_of(reading) and not filters_of(reading):
        return grid
    cells = grid.cells[wanted(grid, schema, name, reading)]
    sources = _sources(grid.headers, schema, reading)
    for choice in columns_of(reading):
        matched = any(choice is source for source, _ in sources.values())
        choice.record(schema.role, matched)
        column = _column_of(choice, schema)
        if choice.table and choice.is_for(schema.role) and column is None:
            names = listing((f"`{own}`" for own in schema.columns if not own.startswith("other ")), _MOST_HEADERS)
            raise InputError(f"{name}: {choice.typed} names no column of the {schema.role}. Choose among {names}.")
        if column and column not in sources and (choice.table or column in _OF_ONE_TABLE):
            raise InputError(f"{name}: {choice.typed} names a header that is not there. {headers_found(grid.headers)}")
    # A column that only chose the rows would pass for a link or a zone in a wide table.
    known = {place for places in schema.match(grid.headers).values() for place in places}
    spent = {_place(grid.headers, choice.key) for choice in filters_of(reading) if choice.is_for(schema.role)} - known
    kept = [place for place in _untouched(grid.headers, sources) if place not in spent]
    columns = [cells[place] for place in kept] + [
        _joined(column, [cells[place] for place in places], Table(name, cells, reading, grid.delimiter))
        for column, (_, places) in sources.items()
    ]
    frame = pd.DataFrame({place: column.array for place, column in enumerate(columns)}, cells.index)
    return Grid([*(grid.headers[place] for place in kept), *sources], frame, grid.delimiter)


def wanted(
    grid: Grid, schema: Schema, name: str, reading: Reading, converted: bool = False
) -> Bool[np.ndarray, " row"]:
    """The rows that have one of the values given for each header. A `converted` table has lost its file's headers."""
    by_place: dict[int, list[Choice]] = defaultdict(list)
    for choice in filters_of(reading):
        place = _place(grid.headers, choice.key)
        if place is None:
            place = schema.match(grid.headers).get(choice.key, [None])[0]
        if converted and place is None and choice.used:
            continue
        choice.record(schema.role, choice.is_for(schema.role) and place is not None)
        if choice.is_for(schema.role) and place is not None:
            by_place[place].append(choice)
        elif choice.is_for(schema.role) and choice.table:
            raise InputError(f"{name}: {choice.typed} names a header that is not there. {headers_found(grid.headers)}")
    keep = np.ones(len(grid.cells), bool)
    for place, choices in by_place.items():
        keep &= np.any([_holds(grid.cells[place], choice, name) for choice in choices], axis=0)
    if by_place and not keep.any():
        typed = " and ".join(choice.typed for choices in by_place.values() for choice in choices)
        raise InputError(f"{name}: no row meets {typed} at once. Leave one out.")
    return keep


def _holds(column: pd.Series, choice: Choice, name: str) -> Bool[np.ndarray, " row"]:
    """The value as it is written, or failing that in another case or as the same number or day."""
    text = unquoted(column.astype(str))
    if (exact := text == choice.value).any():
        return exact.to_numpy()
    loose = text.str.casefold().str.replace(r"(?:\.0+| 00:00:00)$", "", regex=True) == choice.value.casefold()
    if not loose.any():
        raise InputError(f"{name}: no row meets {choice.typed}. That column has: {listing(map(repr, text.unique()))}.")
    return loose.to_numpy()


def _column_of(choice: Choice, schema: Schema) -> str | None:
    names = {plain(column): column for column in schema.columns}
    return names.get(plain(choice.key)) if choice.is_for(schema.role) else None


def _sources(headers: Sequence[str], schema: Schema, reading: Reading) -> dict[str, tuple[Choice, list[int]]]:
    """The places that make each chosen column. A choice that names its table wins."""
    sources = {}
    for choice in sorted(columns_of(reading), key=lambda choice: choice.table is not None):
        if (column := _column_of(choice, schema)) is None:
            continue
        parts = [choice.value] if choice.value in map(str.strip, headers) else choice.value.split("+")
        places = [place for part in parts if (place := _place(headers, part)) is not None]
        if len(places) == len(parts):
            sources[column] = choice, places
    return sources


def _place(headers: Sequence[str], header: str) -> int | None:
    for spell in (str.strip, lambda text: text.strip().casefold(), plain):
        places = [place for place, name in enumerate(headers) if spell(name) == spell(header) != ""]
        if len(places) == 1:
            return places[0]
    return None


def _untouched(headers: Sequence[str], sources: dict[str, tuple[Choice, list[int]]]) -> list[int]:
    taken, names = {place for _, places in sources.values() for place in places}, set(map(plain, sources))
    return [place for place, header in enumerate(headers) if place not in taken and plain(header) not in names]


def _joined(column: str, parts: list[pd.Series], table: Table) -> pd.Series:
    """Amounts are added and ids are joined, even ids that are numbers."""
    if len(parts) == 1:
        return parts[0]
    if column in _ADDED.split():
        tables = (Table(table.name, part.to_frame(column), table.reading, table.delimiter) for part in parts)
        amounts = np.array([part.numbers(column, optional=True) for part in tables])
        gaps = np.isnan(amounts)
        if (partial := gaps.any(axis=0) & ~gaps.all(axis=0)).any():
            note = f"a part of the {column} is empty, so their sum is unknown. Write 0 where there was none."
            table.reading.notes.append(str(table.error(partial, note)))
        return pd.Series(amounts.sum(axis=0), parts[0].index)
    if column == "sd":
        raise InputError(f"{table.name}: sds do not add. Name one header, as {option('column', 'sd=HEADER')}.")
    if column in _STAMPS:
        return dated(parts)
    first, *rest = map(unquoted, parts)
    for part in rest:
        first = first + (" " if column == "links" else "") + part
    return first
