"""Periods: whole numbers or time stamps, ordered by value."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jtomo.io import numbers
from jtomo.io.stamps import Stamps, is_iso, iso_label, read_stamps
from jtomo.io.table import Table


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
