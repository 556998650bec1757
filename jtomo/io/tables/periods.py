"""Periods: whole numbers or time stamps, ordered by value."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jtomo.io.tables import numbers
from jtomo.io.tables.stamps import SPREADSHEET_DAYS, Stamps, is_iso, iso_label, read_stamps
from jtomo.io.tables.table import Table

_SPREADSHEET_1970 = 25_569


class Periods(NamedTuple):
    """Each row's period as a number (microseconds, if `stamped`), and the label that results give each number."""

    values: Int[np.ndarray, " row"]
    labels: dict[int, Any]
    stamped: bool


def read_periods(table: Table, spacing_matters: bool = False) -> Periods:
    if "period" not in table:
        return Periods(np.ones(len(table), np.int64), {1: 1}, False)
    codes, distinct = table.cells["period"].factorize()
    text = pd.Series(distinct, dtype=str)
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
    labels = written.tolist()
    if certain and not stamps.undated.any() and not is_iso(written).all() and (stamps.local == stamps.instant).all():
        labels = iso_label(stamps.local[first])
    return Periods(stamps.instant, dict(zip(values.tolist(), labels, strict=True)), True)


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
