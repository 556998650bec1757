"""From CSV text, a workbook, Parquet or a DataFrame to a grid of text cells, indexed by row number."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing, option
from jtomo.io import reading as limits
from jtomo.io.reading import Reading
from jtomo.io.tables.packed import check_parquet, check_unpacked

_DELIMITERS = ",;\t|"
_LINES_SEARCHED = 60


class Grid(NamedTuple):
    """A header and the rows under it. `delimiter` is empty where cells had types of their own."""

    headers: list[str]
    cells: pd.DataFrame
    delimiter: str = ""


def from_text(text: str, name: str, fit: Callable[[Sequence[str]], float]) -> Grid:
    """The header is the early line, split in whichever way, that has the greatest `fit`."""
    if text.startswith("```"):
        text = re.sub(r"(?m)^```.*$", "", text)
    lines = text[: 2**22].split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    try:
        splits = [
            (number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), []))
            for number, line in enumerate(lines)
            for delimiter in (declared[1] if declared else f"{_DELIMITERS} ")
            if not (declared and number == 0)
        ]
    except csv.Error as error:
        raise InputError(f"{name}: not a table ({error}). Save it as CSV.") from error
    # A space separates columns only where nothing else does, since titles and lists of links hold spaces too.
    splits = [
        s
        for s in splits
        if s[1] != " " or (fit(s[2]) >= 1 and not re.search(f"[{_DELIMITERS}]", "".join(lines[s[0] :])))
    ]
    if not splits or not text.strip():
        raise InputError(f"{name}: the file is empty. Give a table with a header row.")
    number, delimiter, headers = splits[_header_row([split[2] for split in splits], fit)]
    _check_size(name, text.count("\n"), len(headers))
    body = "".join(text.split("\n", number + 1)[number + 1 :])
    width = max([len(headers) + 1] + [len(cells) for _, used, cells in splits if used == delimiter])
    try:
        cells = pd.read_csv(
            # A first row of the full width stops pandas from taking a long row's first cell as an index.
            io.StringIO((" ".join("x" * width) if delimiter == " " else delimiter * (width - 1)) + "\n" + body),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        long = re.search(r"fields in line (\d+)", str(error))
        unclosed = re.search(r"starting at row (\d+)", str(error))
        if long:
            raise too_many_cells(name, int(long[1]) + number) from error
        row = f", row {int(unclosed[1]) + number + 1}" if unclosed else ""
        raise InputError(f"{name}{row}: a quotation mark is never closed. Close it, or remove it.") from error
    return Grid(headers, cells.set_axis(cells.index + number + 1).fillna(""), delimiter)


def too_many_cells(name: str, row: int) -> InputError:
    return InputError(
        f"{name}, row {row}: more cells than the header has names. Put quotes round values that hold the separator, "
        "such as 1,234, or name the extra column."
    )


def from_workbook(
    content: bytes, path: Path, fit: Callable[[Sequence[str]], float], role: str, reading: Reading
) -> Grid:
    """The one sheet that holds such a table, or else the one that is named for the role or by `reading.sheet`."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            # A formula that was never calculated has no value, and would otherwise pass for an empty cell.
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), True, data_only=only) for only in (True, False)
            )
            sheets = [sheet for sheet in book.worksheets if sheet.title == reading.sheet] or book.worksheets
            grids = {
                sheet.title: _sheet_grid(sheet, formulas[sheet.title], path, len(content), fit) for sheet in sheets
            }
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: not an xlsx workbook that can be read ({error}). Save it as xlsx or CSV.") from error
    grids = {title: grid for title, grid in grids.items() if any(grid.headers)} or {"": Grid([], pd.DataFrame())}
    best = max(min(fit(grid.headers), 1) for grid in grids.values())
    titles = [title for title, grid in grids.items() if min(fit(grid.headers), 1) == best]
    titles = [title for title in titles if title.casefold() == role] or titles
    if len(titles) > 1:
        raise InputError(
            f"{path}: the sheets {listing(titles)} could each be the {role}. Choose one with {option('sheet')}."
        )
    return grids[titles[0]]


def from_parquet(content: bytes, path: Path) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        _check_size(str(path), about.num_rows, about.num_columns)
        check_parquet(content, about, path)
        return from_frame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: not a Parquet file that can be read ({error}). Write it again.") from error


def from_frame(frame: pd.DataFrame) -> Grid:
    if any(name is not None for name in frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    elif isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(names="timestamp", allow_duplicates=True)
    elif frame.index.nlevels == 1 and frame.columns.isin(frame.index).mean() > 0.5:
        frame = frame.reset_index(names="", allow_duplicates=True)  # A square matrix, labelled on both axes.
    cells = pd.DataFrame({place: _column_text(frame.iloc[:, place]).array for place in range(frame.shape[1])})
    return Grid([str(header) for header in frame.columns], cells.set_axis(cells.index + 1))


def _header_row(rows: Sequence[Sequence[str]], fit: Callable[[Sequence[str]], float]) -> int:
    """The first row with the best fit, or where none fits at all, the first of the widest."""
    fits = [fit(row) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if max(fits) >= 1:
        return int(np.argmax(np.array(fits) >= 1))
    wide = np.array(filled) >= max(filled) - 1
    return int(np.argmax(np.where(wide & (np.array(filled) >= min(max(filled), 2)), 1, 0)))


def _sheet_grid(sheet: Any, formulas: Any, path: Path, packed: int, fit: Callable[[Sequence[str]], float]) -> Grid:
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    rows, size, widest, letters = [], 0, 0, 0
    for values, written in zip(sheet.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True):
        widest = max(widest, len(values))
        _check_size(str(path), len(rows) + 1, widest)
        row = [
            "" if value is None and given is None else _cell_text(given if value is None else value)
            for value, given in zip(values, written, strict=True)
        ]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        # A workbook stores a repeated text once, and an empty cell not at all.
        size, letters = max(size, len(row)), letters + sum(map(len, row))
        check_unpacked(path, packed, letters + 4 * size * len(rows))
    number = _header_row(rows[:_LINES_SEARCHED] or [[]], fit)
    cells = pd.DataFrame(rows[number + 1 :], dtype=str).reindex(columns=range(size)).fillna("").astype(str)
    headers = rows[number] if rows else []
    return Grid(headers + [""] * (size - len(headers)), cells.set_axis(cells.index + number + 2))


def _cell_text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_cell_text, value))
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return _cell_text(value.total_seconds())
    return str(value)


def _column_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iuM" or isinstance(column.dtype, pd.StringDtype):
        return column.astype(str).where(column.notna(), "")
    return column.astype(object).map(_cell_text).astype(str)


def _check_size(name: str, rows: int, columns: int) -> None:
    if rows > limits.MOST_ROWS or columns > limits.MOST_COLUMNS or rows * columns > limits.MOST_CELLS:
        raise InputError(
            f"{name}: {rows:,} rows of {columns:,} columns pass the limit of {limits.MOST_ROWS:,} rows, "
            f"{limits.MOST_COLUMNS:,} columns or {limits.MOST_CELLS:,} cells. Split the file."
        )
