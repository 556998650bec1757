"""How long each trip took, from its stamps or from a column of durations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.base.clock import MICROSECONDS_A_DAY
from jtomo.base.errors import option
from jtomo.io.tables import numbers
from jtomo.io.tables.stamps import SPREADSHEET_DAYS, Stamps, read_stamps
from jtomo.io.tables.table import Table
from jtomo.times.problem import LONGEST

_SPAN = r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)"
_COMPACT_STAMP = r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(?:[0-5]\d)?"
_STAMP_REMEDY = "Write it as 2025-08-11 06:00:00, at a time that the clock showed"


class Fault(NamedTuple):
    """Rows that cannot be used. In `cause`, a column's name in braces stands for the first such row's value."""

    where: Bool[np.ndarray, " row"]
    cause: str
    remedy: str


class Durations(NamedTuple):
    """Each trip's duration, and where stamps tell it the hour of the day at which it began."""

    values: Float[np.ndarray, " row"]
    hours: Float[np.ndarray, " row"] | None
    faults: list[Fault]


def read_durations(table: Table) -> Durations:
    """Stamps are preferred. The `duration` column serves the rows that lack one."""
    stamped = np.full(len(table), "entry" in table and "exit" in table)
    if stamped.any() and "duration" in table:
        stamped = (
            (table.cells["entry"] != "") & (table.cells["exit"] != "") | (table.cells["duration"] == "")
        ).to_numpy()
    if stamped.any() and not stamped.all():
        table.reading.notes.append(
            f"{table.name}: {(~stamped).sum():,} trips lack a stamp. Read their durations as seconds."
        )
    values = np.full(len(table), np.nan)
    hours = np.full(len(table), np.nan)
    faults = []
    for rows, read in ((stamped, _from_stamps), (~stamped, _from_column)):
        if rows.any():
            part = read(table if rows.all() else table.only(rows))
            values[rows] = part.values
            hours[rows] = np.nan if part.hours is None else part.hours
            for fault in part.faults:
                faults.append(fault._replace(where=rows.copy()))
                faults[-1].where[rows] = fault.where
    return Durations(values, None if np.isnan(hours).all() else hours, faults)


def _from_column(table: Table) -> Durations:
    values = _numbers(table, "duration")
    if (unread := np.isnan(values)).any():
        text = table.cells["duration"][unread].astype(str)
        parts = text.str.extract(f"^{_SPAN}$").fillna({0: "0"}).replace(",", ".", regex=True).astype(float)
        values[unread] = parts.to_numpy() @ [86_400, 3600, 60, 1]
    faults = [
        Fault(~(values <= LONGEST), "the duration {duration} cannot be read", "Give a number, or h:mm:ss"),
        Fault(values < 0, "the duration {duration} is negative", "Correct it"),
    ]
    if "entry" not in table:
        return Durations(values, None, faults)
    (entry,) = _instants(table, ["entry"])
    return Durations(values, _hours(entry), faults)


def _from_stamps(table: Table) -> Durations:
    entry, exit_ = stamps = _instants(table, ["entry", "exit"])
    elapsed = _elapsed(stamps)
    readable = ~entry.unreadable & ~exit_.unreadable
    faults = [
        Fault(entry.unreadable, "the entry {entry} cannot be read", _STAMP_REMEDY),
        Fault(exit_.unreadable, "the exit {exit} cannot be read", _STAMP_REMEDY),
        Fault(entry.undated != exit_.undated, "only one of the entry and the exit {exit} has a date", "Date both"),
        Fault(
            elapsed < 0,
            "the exit {exit} is before its entry",
            f"Correct the stamps (if the clocks went back, name their zone with {option('timezone')})",
        ),
    ]
    if readable.any() and not ((entry.local % MICROSECONDS_A_DAY) | (exit_.local % MICROSECONDS_A_DAY)).any():
        table.refuse(
            readable, "entry", "the entry {} has no time of day, nor has any stamp. Join each date to its time."
        )
    if repeated := int(((entry.repeat + exit_.repeat > 0) & readable).sum()):
        table.reading.notes.append(
            f"{table.name}: {repeated:,} trips have a stamp in the hour that the clock repeats. "
            "Each was given the shortest duration that its stamps allow."
        )
    return Durations(elapsed / 1e6, _hours(entry), faults)


def _elapsed(stamps: list[Stamps]) -> Int[np.ndarray, " row"]:
    entry, exit_ = stamps[0], stamps[-1]
    elapsed = exit_.instant - entry.instant
    # Times of day without a date may cross midnight. Half a day or more is likelier to be stamps in the wrong order.
    elapsed += MICROSECONDS_A_DAY * (entry.undated & (elapsed < -MICROSECONDS_A_DAY // 2))
    elapsed = np.where(elapsed >= entry.repeat, elapsed - entry.repeat, elapsed)
    elapsed = np.where(elapsed < 0, elapsed + exit_.repeat, elapsed)
    return np.where(entry.unreadable | exit_.unreadable, 0, elapsed)


def _hours(entry: Stamps) -> Float[np.ndarray, " row"]:
    return np.where(entry.unreadable, np.nan, entry.local % MICROSECONDS_A_DAY / 3.6e9)


def _instants(table: Table, columns: list[str]) -> list[Stamps]:
    """Stamps, or numbers: seconds from any origin, milliseconds from 1970, or a spreadsheet's days."""
    sample = table.cells[columns[0]].iloc[:: max(1, len(table) // 1000)].astype(str)
    sample = sample[sample != ""]
    if not (_numeric(sample) & ~sample.str.fullmatch(_COMPACT_STAMP).to_numpy(bool)).sum() > len(sample) / 2:
        return read_stamps(table, columns, _elapsed)[0]
    values = np.array([_numbers(table, column) for column in columns])
    typical, unit = np.nanmedian(values), 1e6
    if 1e11 < typical < 1e13:
        unit = 1e3
        table.reading.notes.append(f"{table.name}: read the stamps as milliseconds from 1970.")
    elif (
        SPREADSHEET_DAYS[0] < typical < SPREADSHEET_DAYS[1]
        and len(columns) == 2
        and 0 < np.nanmedian(values[1] - values[0]) < 0.25
    ):
        values = np.round(values * 86_400, 3)
        table.reading.notes.append(f"{table.name}: read the stamps as a spreadsheet's days.")
    unreadable = ~(np.abs(values * unit) < 2**62)
    instants = np.rint(np.where(unreadable, 0, values * unit)).astype(np.int64)
    local = instants
    if table.reading.timezone is not None and typical > 1e8:
        zoned = pd.to_datetime(instants.ravel(), unit="us", utc=True).tz_convert(table.reading.timezone)
        local = zoned.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64).reshape(instants.shape)
    none = np.zeros(len(table), np.int64)
    return [Stamps(instants[i], local[i], none > 0, unreadable[i], none) for i in range(len(columns))]


def _numeric(text: pd.Series) -> Bool[np.ndarray, " row"]:
    """Whether each value is a number with either decimal mark."""
    numeric = text.str.fullmatch(r"[+-]?\d+(?:[.,]\d+)?").to_numpy(bool, copy=True)
    rest = numbers.tidy(text[~numeric])
    numeric[~numeric] = np.isfinite(numbers.parse(rest, ".")) | np.isfinite(numbers.parse(rest, ","))
    return numeric


def _numbers(table: Table, column: str) -> Float[np.ndarray, " row"]:
    """NaN for what is not a number, so that the caller may skip the row."""
    cells = table.cells[[column]]
    if cells[column].dtype.kind != "f":
        cells = cells.where(_numeric(cells[column])[:, None], "")
    return replace(table, cells=cells).numbers(column, optional=True, signed=True, infinite=True).copy()
