"""How long each trip took, from its stamps or from a column of durations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.base.clock import MICROSECONDS_A_DAY
from jtomo.base.errors import listing, option
from jtomo.io.tables import numbers
from jtomo.io.tables.stamps import SPREADSHEET_DAYS, Stamps, read_stamps
from jtomo.io.tables.table import Table
from jtomo.times.problem import LONGEST

_FEWEST_ROUNDED = 10
_SPAN = r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)"
_COMPACT_STAMP = r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(?:[0-5]\d)?"
STAMP_REMEDY = "Write it as 2025-08-11 06:00:00, at a time that the clock showed"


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
    resolution: float | None = None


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
    faults, resolution = [], None
    for rows, read in ((stamped, _from_stamps), (~stamped, _from_column)):
        if rows.any():
            part = read(table if rows.all() else table.only(rows))
            values[rows] = part.values
            resolution = part.resolution if rows.all() else None
            hours[rows] = np.nan if part.hours is None else part.hours
            for fault in part.faults:
                faults.append(fault._replace(where=rows.copy()))
                faults[-1].where[rows] = fault.where
    return Durations(values, None if np.isnan(hours).all() else hours, faults, resolution)


def _from_column(table: Table) -> Durations:
    values = numbers_of(table, "duration")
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
    (entry,) = instants_of(table, ["entry"])
    return Durations(values, hours_of(entry), faults)


def _from_stamps(table: Table) -> Durations:
    entry, exit_ = stamps = instants_of(table, ["entry", "exit"])
    elapsed = _elapsed(stamps)
    readable = ~entry.unreadable & ~exit_.unreadable
    faults = [
        Fault(entry.unreadable, "the entry {entry} cannot be read", STAMP_REMEDY),
        Fault(exit_.unreadable, "the exit {exit} cannot be read", STAMP_REMEDY),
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
    resolution = resolution_of(entry.instant[readable]) and resolution_of(exit_.instant[readable])
    return Durations(elapsed / 1e6, hours_of(entry), faults, resolution)


def resolution_of(instants: Int[np.ndarray, " row"]) -> float | None:
    """60 seconds if the stamps are all whole minutes, and too many to be so by chance."""
    return 60.0 if len(instants) >= _FEWEST_ROUNDED and not (instants % 60_000_000).any() else None


def _elapsed(stamps: list[Stamps]) -> Int[np.ndarray, " row"]:
    entry, exit_ = stamps[0], stamps[-1]
    elapsed = exit_.instant - entry.instant
    # Times of day without a date may cross midnight. Half a day or more is likelier to be stamps in the wrong order.
    elapsed += MICROSECONDS_A_DAY * (entry.undated & (elapsed < -MICROSECONDS_A_DAY // 2))
    elapsed = np.where(elapsed >= entry.repeat, elapsed - entry.repeat, elapsed)
    elapsed = np.where(elapsed < 0, elapsed + exit_.repeat, elapsed)
    return np.where(entry.unreadable | exit_.unreadable, 0, elapsed)


def hours_of(entry: Stamps) -> Float[np.ndarray, " row"]:
    return np.where(entry.unreadable, np.nan, entry.local % MICROSECONDS_A_DAY / 3.6e9)


def instants_of(table: Table, columns: list[str]) -> list[Stamps]:
    """Stamps, or numbers: seconds from any origin, milliseconds from 1970, or a spreadsheet's days."""
    sample = table.cells[columns[0]].iloc[:: max(1, len(table) // 1000)].astype(str)
    sample = sample[sample != ""]
    if not (_numeric(sample) & ~sample.str.fullmatch(_COMPACT_STAMP).to_numpy(bool)).sum() > len(sample) / 2:
        return read_stamps(table, columns, _elapsed)[0]
    values = np.array([numbers_of(table, column) for column in columns])
    typical, unit = np.nanmedian(values), 1e6
    if 1e11 < typical < 1e13:
        unit = 1e3
        table.reading.notes.append(f"{table.name}: read the stamps as milliseconds from 1970.")
    elif SPREADSHEET_DAYS[0] < typical < SPREADSHEET_DAYS[1] and _steps_are_days(values, columns):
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


def _steps_are_days(values: Float[np.ndarray, "column row"], columns: list[str]) -> bool:
    """Whether trips, or the gaps between sightings, would be too brief if the unit were a second."""
    if columns == ["time"]:
        gaps = np.diff(np.unique(values[np.isfinite(values)]))
        return bool(len(gaps) and np.median(gaps) < 0.01)
    return len(columns) == 2 and bool(0 < np.nanmedian(values[1] - values[0]) < 0.25)


def _numeric(text: pd.Series) -> Bool[np.ndarray, " row"]:
    """Whether each value is a number with either decimal mark."""
    numeric = text.str.fullmatch(r"[+-]?\d+(?:[.,]\d+)?").to_numpy(bool, copy=True)
    rest = numbers.tidy(text[~numeric])
    numeric[~numeric] = np.isfinite(numbers.parse(rest, ".")) | np.isfinite(numbers.parse(rest, ","))
    return numeric


def numbers_of(table: Table, column: str) -> Float[np.ndarray, " row"]:
    """NaN for what is not a number, so that the caller may skip the row."""
    cells = table.cells[[column]]
    if cells[column].dtype.kind != "f":
        cells = cells.where(_numeric(cells[column])[:, None], "")
    return replace(table, cells=cells).numbers(column, optional=True, signed=True, infinite=True).copy()


def valid_rows(table: Table, faults: list[Fault], skip_invalid: bool) -> Bool[np.ndarray, " row"]:
    """The rows without a fault. Each other row is put down to its first."""
    valid, found = np.ones(len(table), bool), []
    for fault in faults:
        if (where := fault.where & valid).any():
            values = {name: repr(str(value)[:60]) for name, value in table.cells.iloc[where.argmax()].items()}
            found.append(fault._replace(where=where, cause=fault.cause.format(**values)))
            valid &= ~where
    if not found:
        return valid
    causes = [f"row {listing(table.cells.index[fault.where], 5)} ({fault.cause})" for fault in found]
    if not (skip_invalid and valid.any()):
        others = f" Also invalid: {'; '.join(causes[1:])}." if causes[1:] else ""
        skipping = (
            f" {option('skip_invalid', True)} drops such rows, here {(~valid).sum():,}."
            if valid.any()
            else " No row is valid."
        )
        raise table.error(found[0].where, f"{found[0].cause}. {found[0].remedy}.{others}{skipping}")
    table.reading.notes.append(
        f"{table.name}: skipped {(~valid).sum():,} invalid of {len(table):,} rows: {'; '.join(causes)}."
    )
    return valid
