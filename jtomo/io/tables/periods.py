"""Periods: whole numbers or time stamps, ordered by value."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jtomo.io.tables import numbers
from jtomo.io.tables.clocks import unquoted
from jtomo.io.tables.stamps import SPREADSHEET_DAYS, Stamps, is_iso, iso_label, read_stamps
from jtomo.io.tables.table import Table

_SPREADSHEET_1970 = 25_569
_COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"


class Periods(NamedTuple):
    """Each row's period as a number (microseconds, if `stamped`), and the label that results give each number.

    `offset` takes the first stamp to its local clock, and `whole_days` marks the dates that have no time of day.
    """

    values: Int[np.ndarray, " row"]
    labels: dict[int, Any]
    stamped: bool
    dated: bool = False
    offset: int = 0
    whole_days: Bool[np.ndarray, " row"] | None = None


def read_periods(table: Table, spacing_matters: bool = False, compact: bool = False) -> Periods:
    """Dates such as 20250602 stay numbers, in the same order, unless spacing matters or `compact` is set."""
    if "period" not in table:
        return Periods(np.ones(len(table), np.int64), {1: 1}, False)
    codes, distinct = table.cells["period"].factorize()
    text = unquoted(pd.Series(distinct, dtype=str))
    text = _compact_stamps(text, spacing_matters or compact)
    table = replace(table, cells=table.cells.assign(period=text[codes].array))
    if (days := _spreadsheet_days(text)) is not None:
        table.reading.notes.append(
            f"{table.name}: read the periods as a spreadsheet's days, so {text[0]} is {days[0]}."
        )
        table, text = replace(table, cells=table.cells.assign(period=days[codes].array)), days
    whole = text.str.fullmatch(r"[+-]?\d{1,15}(?:[.,]0{1,2})?").to_numpy(bool)
    remedy = "Give whole numbers throughout, or time stamps such as 2025-08-11 06:00 throughout."
    if whole[codes].mean() >= 0.5:
        table.refuse(~whole[codes], "period", f"the period {{}} cannot be read. {remedy}")
        values = numbers.parse(text.str.replace(",", "."), ".").astype(np.int64)
        return Periods(values[codes], {value: value for value in values.tolist()}, False)

    def meaning(columns: list[Stamps]) -> np.ndarray:
        instant = columns[0].instant
        return instant - instant[0] if spacing_matters else np.unique(instant, return_inverse=True)[1]

    (stamps,), certain = read_stamps(table, ["period"], meaning)
    mixed = stamps.undated != (stamps.undated.mean() > 0.5)
    table.refuse(stamps.unreadable | mixed, "period", f"the period {{}} cannot be read. {remedy}")
    values, first = np.unique(stamps.instant, return_index=True)
    written = table.cells["period"].iloc[first]
    whole_days = ~text.str.contains(r":|\dh\d|^\d{8}[T _]?\d{4}").to_numpy(bool)[codes]
    labels = written.tolist()
    if certain and not stamps.undated.any() and not is_iso(written).all() and (stamps.local == stamps.instant).all():
        labels = iso_label(stamps.local[first])
    return Periods(
        stamps.instant,
        dict(zip(values.tolist(), labels, strict=True)),
        True,
        not stamps.undated.any(),
        int(stamps.local[first[0]] - values[0]),
        whole_days,
    )


def _compact_stamps(text: pd.Series, dates_too: bool) -> pd.Series:
    """Stamps for 202506020745, for 0745, and perhaps for 20250602. Anything else is left as it is."""
    if text.str.fullmatch(r"(?:[01]\d|2[0-4])[0-5][05]").all() and text.str.match(r"0[1-9]").any():
        return text.str[:2] + ":" + text.str[2:]
    if not text.str.fullmatch(_COMPACT).all() or not (dates_too or (text.str.len() > 8).any()):
        return text
    year, month, day, hour, minute, second = (part for _, part in text.str.extract(_COMPACT).items())
    time = " " + hour + ":" + minute.fillna("00") + (":" + second).fillna("")
    return year + "-" + month + "-" + day + time.fillna("")


def _spreadsheet_days(text: pd.Series) -> pd.Series | None:
    """ISO stamps for dates that were saved as numbers, such as 45733.375. Whole numbers alone stay what they are."""
    if not text.str.fullmatch(r"\d{5}(?:[.,]\d+)?").all():
        return None
    days = numbers.parse(text.str.replace(",", "."), ".")
    if not (days % 1).any() or not all(
        SPREADSHEET_DAYS[0] < day < SPREADSHEET_DAYS[1] for day in (days.min(), days.max())
    ):
        return None
    seconds = np.rint((days - _SPREADSHEET_1970) * 86_400).astype(np.int64)
    return pd.Series(iso_label(seconds * 1_000_000), dtype=str)
