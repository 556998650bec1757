"""Dates and times as people write them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.io.table import Table

_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d|[+-]\d\d)"
_NUMERIC_DATE = r"^(?P<a>\d{1,2})[./-](?P<b>\d{1,2})[./-](?P<year>\d{4}|\d\d)\b,?(?P<rest>.*)$"
_CLOCK = (
    r"(?i)^\s*T?(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:UTC|GMT)?\s*(" + _ZONE + ")?$"
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
MICROSECONDS_A_DAY = 86_400_000_000


class Stamps(NamedTuple):
    """Instants in microseconds, the same on the local clock, and which stamps are times of day without a date."""

    instant: Int[np.ndarray, " row"]
    local: Int[np.ndarray, " row"]
    undated: Bool[np.ndarray, " row"]
    unreadable: Bool[np.ndarray, " row"]


def read_stamps(
    table: Table, columns: Sequence[str], meaning: Callable[[list[Stamps]], Any]
) -> tuple[list[Stamps], bool]:
    """The stamps of these columns, and whether the order of day and month is known.

    Where either order is possible, it is asked for only if the two differ in their `meaning`.
    """
    texts = [table.cells[column] for column in columns]
    orders = [table.reading.date_order] if table.reading.date_order else _possible_orders(pd.concat(texts))
    readings = [[_parse(text, order, table.reading.timezone) for text in texts] for order in orders]
    if len(readings) > 1 and not np.array_equal(*map(meaning, readings)):
        table.refuse(
            readings[0][0].instant != readings[1][0].instant
            if len(columns) == 1
            else np.not_equal(*map(meaning, readings)),
            columns[0],
            "the date {} could be day-first or month-first. Say which with --date-order day-first or month-first.",
        )
    zoned = np.concatenate([_has_zone(text)[text != ""] for text in texts])
    if zoned.any() and not zoned.all() and table.reading.timezone is None:
        bare = next(
            column for column, text in zip(columns, texts, strict=True) if not _has_zone(text)[text != ""].all()
        )
        message = "the stamp {} has no time zone, though others have. Add one, or name it with --timezone."
        table.refuse(~_has_zone(table.cells[bare]) & (table.cells[bare] != "").to_numpy(), bare, message)
    return readings[0], len(readings) == 1


def iso_label(local: Int[np.ndarray, " row"]) -> list[str]:
    """Stamps written to the day, the minute or the second, whichever loses nothing."""
    units = (("D", MICROSECONDS_A_DAY), ("m", 60_000_000), ("s", 1_000_000), ("us", 1))
    unit = next(name for name, length in units if not (local % length).any())
    return [text.replace("T", " ") for text in np.datetime_as_string(local.astype("datetime64[us]"), unit).tolist()]  # pyright: ignore


def is_iso(text: pd.Series) -> Bool[np.ndarray, " row"]:
    return text.str.fullmatch(f"{_ISO}{_ZONE}?").to_numpy(bool)


def _has_zone(text: pd.Series) -> Bool[np.ndarray, " row"]:
    return text.str.contains(rf":\d\d(?:[.,]\d+)?\s*(?:[AaPp][Mm])?\s*(?:UTC|GMT|(?:UTC|GMT)?{_ZONE})$").to_numpy(bool)


def _possible_orders(text: pd.Series) -> list[str]:
    text = text[text.str.match(r"\d{1,2}[./-]\d{1,2}[./-]\d")]
    parts = text.str.slice(0, 10).drop_duplicates().str.extract(r"^(\d+)([./-])(\d+)")
    first, second = parts[0].astype(int), parts[2].astype(int)
    # Nobody who separates a date with dots puts the month first.
    if (first > 12).any() or (first == second).all() or (parts[1] == ".").all():
        return ["day-first"]
    return ["month-first"] if (second > 12).any() else ["day-first", "month-first"]


def _parse(text: pd.Series, order: str, timezone: str | None) -> Stamps:
    text = text.reset_index(drop=True)
    local, offset = np.full(len(text), np.nan), np.full(len(text), np.nan)
    undated, quick = np.zeros(len(text), bool), text.str.fullmatch(_ISO).to_numpy(bool)
    local[quick] = _microseconds(pd.to_datetime(text[quick], format="ISO8601", errors="coerce"))
    if not quick.all():
        # Dates and times of day are parsed apart, since each has few distinct values.
        rest = text[~quick].str.replace("[\u00a0\u202f]", " ", regex=True)
        date = rest.str.replace(r"(?i)(?:^|[T ,]\s*)\d{1,2}[:h]\d\d.*$", "", regex=True)
        clock = rest.str.replace(r"(?i)^(?:.*?[T ,])??(\d{1,2}[:h]\d\d.*)$", r"\1", regex=True).where(
            date != rest, "0:00"
        )
        (date_codes, dates), (clock_codes, clocks) = date.str.rstrip(", ").factorize(), clock.factorize()
        days, (times, offsets) = _days(pd.Series(dates, dtype=str), order), _clocks(pd.Series(clocks, dtype=str))
        undated[~quick] = ((date == "") & (rest != "")).to_numpy()
        local[~quick] = np.where(undated[~quick], 0, days[date_codes]) + times[clock_codes]
        offset[~quick] = offsets[clock_codes]
    if timezone is not None and (bare := np.isnan(offset) & ~np.isnan(local) & ~undated).any():
        stamps = pd.Series(local[bare].astype("datetime64[us]")).dt.tz_localize(
            timezone, ambiguous="NaT", nonexistent="NaT"
        )
        offset[bare] = local[bare] - _microseconds(stamps.dt.tz_convert(None))
        local[bare & np.isnan(offset)] = np.nan
    whole = (np.nan_to_num(values).astype(np.int64) for values in (local - np.nan_to_num(offset), local))
    return Stamps(*whole, undated, np.isnan(local))  # pyright: ignore


def _microseconds(stamps: pd.Series) -> Float[np.ndarray, " row"]:
    return np.where(stamps.isna(), np.nan, stamps.to_numpy("datetime64[us]").astype(np.int64))


def _days(dates: pd.Series, order: str) -> Float[np.ndarray, " date"]:
    parts = dates.str.extract(_NUMERIC_DATE)
    day, month = (parts["a"], parts["b"]) if order == "day-first" else (parts["b"], parts["a"])
    century = np.where(parts["year"].str.len() == 4, "", np.where(parts["year"].fillna("") < "70", "20", "19"))
    dates = dates.where(parts["rest"] != "", century + parts["year"] + "-" + month + "-" + day)
    # Only spellings that give a year, and leave no doubt about the month, go to the general parser.
    clear = dates.str.fullmatch(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{8}")
    named = dates.str.contains(f"(?i){_MONTHS}") & (dates.str.count(r"\d+") == 2)
    dashed = dates.str.replace(r"^(\d{4})[./-]?(\d\d?)[./-]?(\d\d?)$", r"\1-\2-\3", regex=True)
    with warnings.catch_warnings(action="ignore"):
        worded = pd.to_datetime(dates.where(named), format="mixed", dayfirst=True, errors="coerce")
    return np.fmax(
        _microseconds(pd.to_datetime(dashed.where(clear), format="%Y-%m-%d", errors="coerce")), _microseconds(worded)
    )


def _clocks(clocks: pd.Series) -> tuple[Float[np.ndarray, " clock"], Float[np.ndarray, " clock"]]:
    """Each time of day, and its zone's offset or NaN."""
    parts = clocks.str.extract(_CLOCK)
    hours, minutes = parts[0].astype(float).to_numpy(), parts[1].astype(float).to_numpy()
    seconds, half = parts[2].fillna("0").str.replace(",", ".").astype(float).to_numpy(), parts[3].fillna("").str.lower()
    valid = (minutes < 60) & (seconds < 61) & np.where(half == "", hours * 60 + minutes <= 1440, hours <= 12)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    zone = parts[4].fillna("").str.upper().replace("Z", "+00").str.replace(":", "").str.ljust(5, "0")
    number = zone.astype(float).to_numpy()
    offsets = np.where(_has_zone(clocks), np.sign(number) * (np.abs(number) // 100 * 60 + np.abs(number) % 100), np.nan)
    return np.where(valid, np.rint(((hours * 60 + minutes) * 60 + seconds) * 1e6), np.nan), offsets * 6e7
