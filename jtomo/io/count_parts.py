"""Several rows for one link and time: parts that are added, repeats that are read once, or a doubt that is refused."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.base.errors import InputError, listing, option
from jtomo.io.tables.rows import MARGINS
from jtomo.io.tables.schema import EXTRA, plain
from jtomo.io.tables.table import Table

_PARTS = "lane", "class"
# Columns that differ between rows even where one repeats another.
_SERIALS = "", "id", "row", "index", "unnamed0", "measurementid", "recordid", "objectid", "fid"

Values = Float[np.ndarray, " row"]


def one_row_each(
    table: Table, when: Any, labels: Any, values: Values, sd: Values, series: bool
) -> tuple[Bool[np.ndarray, " row"], Values, Values]:
    """The row that stands for each link and time, and the counts and sds with each such row's parts added to it."""
    links = table.ids("link")
    key = _groups(links, when)
    if key.max() + 1 == len(key):
        return np.ones(len(key), bool), values, sd
    kinds = [name for name in _PARTS if name in table and _differs(table.cells[name], key).any()]
    live = _without_double_counting(table, kinds, key, ~np.isnan(values))
    part = _groups(key, *(table.cells[name].to_numpy() for name in kinds))
    given = live & ~np.isnan(values)
    if not table.reading.sum_rows:
        _refuse_unclear(table.only(given), part[given])
        what = "the count on link {1}" + (" in period {2}" if "period" in table or "start" in table else "")
        keys, measured = [part[given], links[given], labels[given]], table.only(given)
        first = measured.first_of_each(keys, [values[given], sd[given]], what, amounts=True)
        if series:
            remedy = f"Keep one row for each period and link, or add them with {option('sum_rows', True)}."
            measured.refuse(~first, "link", f"this period is repeated for link {{}}. {remedy}")
        live[np.flatnonzero(given)[~first]] = False
        live &= given | ~np.isin(part, part[given])  # An empty repeat takes nothing from a count.
    sums = np.bincount(key[live], values[live], key.max() + 1)
    variances = np.bincount(key[live], sd[live] ** 2, key.max() + 1)
    if "lane" in kinds:
        rows = live & ~table.cells["lane"].str.fullmatch(MARGINS).to_numpy(bool)
        lanes = table.cells["lane"][rows]
        now, ever = (lanes.groupby(by[rows]).transform("nunique").to_numpy() for by in (key, links))
        sums[key[rows][now < ever]] = np.nan
    if (partial := live & given & np.isnan(sums[key])).any():
        note = "another part of this count is missing, so the sum was taken as not measured. Write 0 where none passed."
        table.reading.notes.append(str(table.error(partial, note)))
    if (np.bincount(key[live]) > 1).any():
        by = [f"{name} ({listing(table.cells[name][live].unique())})" for name in kinds]
        one = f" To keep one, give {option('where', 'HEADER=VALUE')}." if by else ""
        which = f"by {' and '.join(by)}" if by else "of the same link and period"
        table.reading.notes.append(f"{table.name}: the rows {which} were summed.{one}")
    first = np.zeros(len(key), bool)
    first[np.flatnonzero(live)[np.unique(key[live], return_index=True)[1]]] = True
    alone = np.bincount(key[live], minlength=len(sums))[key] == 1
    return first, sums[key], np.where(alone, sd, np.sqrt(variances[key]))


def _groups(*columns: Any) -> Int[np.ndarray, " row"]:
    return pd.MultiIndex.from_arrays(list(columns)).factorize()[0]


def _differs(column: pd.Series, key: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    return column.groupby(key).transform("nunique").to_numpy() > 1


def _without_double_counting(
    table: Table, kinds: list[str], key: Int[np.ndarray, " row"], given: Bool[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    """Where a row holds all the lanes or classes, the rows of each are left out."""
    live = np.ones(len(table), bool)
    for name in kinds:
        text = table.cells[name].astype(str)
        whole = text.str.fullmatch(rf"{MARGINS}|(?:all|total)[ _]?(?:lanes|classes|(?:motor[ _]?)?vehicles)").to_numpy(
            bool
        )
        doubtful = ~whole & text.str.contains(r"(?i)^$|(?:^|[ _])(?:all|total)(?:$|[ _])").to_numpy(bool)
        covered = np.isin(key, key[whole & given & live])
        if not table.reading.sum_rows:
            table.refuse(
                doubtful & given & ~covered & _differs(text, key),
                name,
                f"the {name} {{}} may include the other rows of its link. Choose rows with "
                f"{option('where', 'HEADER=VALUE')}, or add them all with {option('sum_rows', True)}.",
            )
        if (covered & ~whole).any():
            table.reading.notes.append(f"{table.name}: used the {name} {text[whole].iloc[0]!r}, and not its parts.")
        live &= np.where(covered, whole, ~whole | ~np.isin(key, key[~whole]))
    return live


def _refuse_unclear(table: Table, key: Int[np.ndarray, " row"]) -> None:
    """Rows that differ in a column of unknown meaning may be parts, other links, or other times."""
    if not pd.Index(key).has_duplicates:
        return
    for column in table.cells:
        header = column.removeprefix(EXTRA)
        if (column != "direction" and header == column) or plain(header) in _SERIALS or header.isdigit():
            continue
        if (unclear := _differs(table.cells[column], key)).any():
            raise _unclear(table, key == key[unclear.argmax()], column, header)


def _unclear(table: Table, rows: Bool[np.ndarray, " row"], column: str, header: str) -> InputError:
    link, value = (table.cells[name][rows].iloc[0] for name in ("link", column))
    return table.error(
        rows,
        f"the count on link {link} is given twice, in rows that differ in `{header}`. Add them with "
        f"{option('sum_rows', True)}, keep some with {option('where', f'{header}={value}')}, or tell them apart with "
        f"{option('column', f'link=HEADER+{header}')} or {option('column', f'period=HEADER+{header}')}.",
    )
