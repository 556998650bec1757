"""The tables of a GMNS folder, and which of their rows hold at a time of day."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing, option
from jtomo.io.reading import Reading
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import read_bytes

_SUFFIXES = (".csv", ".csv.gz", ".xlsx", ".parquet", ".tsv", ".tsv.gz", ".txt", ".txt.gz", ".gz", ".dat")
_DAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday")
_TIME_SETS = Schema("time sets", [("timeday_id", "start_time", "end_time")], _DAYS)
TIME_DAY = r"(?:([01]{8})_)?(\d\d?):?([0-5]\d)[_-](\d\d?):?([0-5]\d)"


class Folder:
    """`named` is a file that the user pointed at, whose suffix then comes first."""

    def __init__(self, path: Path, reading: Reading, named: Path | None = None) -> None:
        self.path, self.reading = path, reading
        self._suffixes = (*(["".join(named.suffixes).lower()] if named else []), *_SUFFIXES)
        self._files = {file.name.lower(): file for file in sorted(path.iterdir()) if file.is_file()}

    def files(self, name: str) -> list[Path]:
        """The files that could be this table, best first."""
        return [self._files[name + end] for end in dict.fromkeys(self._suffixes) if name + end in self._files]

    def file(self, name: str) -> Path | None:
        return next(iter(self.files(name)), None)

    def has_rows(self, name: str) -> bool:
        """Tools write optional tables with only a header."""
        return (file := self.file(name)) is not None and len(read_bytes(file).strip(b" \r\n\0").splitlines()) > 1

    def table(self, name: str, schema: Schema) -> Table:
        """NaN is the specification's missing value."""
        file, *others = self.files(name)
        if others:
            self.reading.notes.append(f"{file} was read, and not {listing(other.name for other in others)}.")
        table = read_table(file, schema, self.reading)
        optional = [column for column in schema.optional if column in table]
        blanked = {c: table.cells[c].mask(table.cells[c].str.lower().isin(["nan", "null"]), "") for c in optional}
        return replace(table, cells=table.cells.assign(**blanked))

    def changes(self, name: str, key: str, columns: tuple[str, ...]) -> pd.DataFrame:
        """The values, by `key`, that a time-of-day table sets at the reading's time. The others are empty."""
        nothing = pd.DataFrame(dtype=str)
        if not self.has_rows(name):
            return nothing
        if self.reading.network_time is None:
            example = option("network_time", "tue-08:00")
            self.reading.notes.append(f"{self.file(name)} is not used. To apply it, give a time such as {example}.")
            return nothing
        table = self.table(name, Schema(name, [(key,)], ("time_day", "timeday_id", *columns)))
        table = table.only(self._in_force(table, self.reading.network_time))
        table.refuse(table.cells[key].duplicated(), key, "{} has two rows for this time of day. Keep one.")
        return table.cells.set_index(key).filter(columns)

    def _in_force(self, table: Table, when: str) -> np.ndarray:
        day, minute = _moment(when)
        spans = table.cells["time_day"] if "time_day" in table else pd.Series("", table.cells.index)
        if "timeday_id" in table and self.has_rows("time_set_definitions"):
            spans = spans.where(spans != "", table.cells["timeday_id"].map(self._time_sets()).fillna(""))
        parts = spans.str.extract(f"^{TIME_DAY}$")
        if (unknown := parts[1].isna()).any():
            remedy = "Give a time_day such as 01111100_0700_0900, or a timeday_id from time_set_definitions.csv."
            raise table.error(unknown, f"the row's time cannot be read. {remedy}")
        start, end = (60 * parts[hour].astype(int) + parts[hour + 1].astype(int) for hour in (1, 3))
        days = parts[0].fillna("1" * 8)
        today, yesterday = days.str[day] == "1", days.str[day if day == 7 else (day - 1) % 7] == "1"
        overnight = end <= start
        return (
            today & (start <= minute) & ((minute < end) | overnight) | yesterday & overnight & (minute < end)
        ).to_numpy()

    def _time_sets(self) -> dict[str, str]:
        sets = self.table("time_set_definitions", _TIME_SETS).cells
        return {
            row["timeday_id"]: "_".join(
                [
                    "".join("01"[row.get(day, "").lower() in ("1", "true", "t", "yes")] for day in _DAYS),
                    *(":".join(row[end].split(":")[:2]) for end in ("start_time", "end_time")),
                ]
            )
            for row in sets.to_dict("records")
        }


def changed(table: Table, key: str, changes: pd.DataFrame) -> Table:
    """The table with the values that `Folder.changes` found."""
    cells = table.cells.copy()
    for column in changes:
        values = cells[key].map(changes[column]).fillna("").astype(str)
        cells[column] = values.where(values != "", cells.get(column, ""))
    return replace(table, cells=cells)


def _moment(when: str) -> tuple[int, int]:
    """The day's place in a time_day, and the minute of that day. With no day, it is a Wednesday."""
    found = re.fullmatch(r"(?:([a-z]{3})[a-z]*[ _-]*)?([01]?\d|2[0-3]):?([0-5]\d)", when.strip().lower())
    days = [day[:3] for day in _DAYS]
    if not found or (found[1] or "wed") not in days:
        raise InputError(f"{option('network_time')} is {when!r}. Give a time such as 08:00, or sat-08:00.")
    return days.index(found[1] or "wed"), 60 * int(found[2]) + int(found[3])
