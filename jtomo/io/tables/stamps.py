"""Dates and times as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Bool, Float, Int
from pyarrow import compute

from jtomo.base.clock import MICROSECONDS_A_DAY
from jtomo.base.errors import option
from jtomo.io.tables.table import Table

# The numbers that are taken for a spreadsheet's dates: 1968 to 2105.
SPREADSHEET_DAYS = 25_000, 75_000
_HOUR = 3_600_000_000
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?"
# This never needs to look back, which makes it three times as fast as a pattern that also parts the date from the hour.
_STAMP = r"^(?P<head>[^:]*):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?P<suffix>(?:[^\d:.,].*)?)$"
# Odd spaces, stamps without colons, and the year after the time as Unix writes it.
_RESPELLINGS = {
    r"[\s\x{a0}\x{202f}]{2,}|[\t\x{a0}\x{202f}]": " ",
    r"^((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",
    r"^((?:19|20)\d{6})[T _]?(\d\d)(\d\d)$": r"\1 \2:\3",
    r"^([^:]*\d)h(\d\d)": r"\1:\2",
    r"^([A-Za-z]{3} [A-Za-z]{3} \d\d?) (\d\d:.*) (\d{4})$": r"\1 \3 \2",
}
_SUFFIX = r"(?:([ap])\.?m\.?)? ?([a-z]*) ?(?:([+-])(\d\d?):?(\d\d)?)? ?(?:[\[(].*[\])])?"
_MONTHS = {name: month for month, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
# Hours from UTC. Where a name is used twice in the world, it is that of a clock that changes, which is when it matters.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}


class Stamps(NamedTuple):
    """Instants in microseconds, the same on the local clock, and which stamps are times of day without a date.

    A stamp in the hour that a clock repeats is its first instant, and `repeat` is how much later the second is.
    """

    instant: Int[np.ndarray, " row"]
    local: Int[np.ndarray, " row"]
    undated: Bool[np.ndarray, " row"]
    unreadable: Bool[np.ndarray, " row"]
    repeat: Int[np.ndarray, " row"]


class _Parts(NamedTuple):
    """Each stamp's place in `dates`, and its time on that date and its zone's offset, or NaN, in microseconds."""

    dates: list[str]
    date_of: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]


def read_stamps(
    table: Table, columns: Sequence[str], meaning: Callable[[list[Stamps]], Any]
) -> tuple[list[Stamps], bool]:
    """The stamps of these columns, and whether the order of day and month is known.

    Where either order is possible, it is asked for only if the two differ in their `meaning`, a value for each row.
    """
    parts = [_parts(table.cells[column]) for column in columns]
    reading = table.reading
    orders = [reading.date_order] if reading.date_order else _possible_orders([d for p in parts for d in p.dates])
    readings = [[_stamps(part, order, reading.timezone) for part in parts] for order in orders]
    if len(readings) > 1:
        message = (
            "the date {} could be day-first or month-first. "
            f"Say which with {option('date_order', 'day-first')} or month-first."
        )
        table.refuse(np.not_equal(*map(meaning, readings)), columns[0], message)
    if reading.timezone is None and any(np.isfinite(part.offset + part.time).any() for part in parts):
        for column, part, stamps in zip(columns, parts, readings[0], strict=True):
            message = (
                f"the stamp {{}} has no time zone, though others have. Add one, or name it with {option('timezone')}."
            )
            table.refuse(np.isnan(part.offset) & ~stamps.unreadable, column, message)
    return readings[0], len(readings) == 1


def iso_label(local: Int[np.ndarray, " row"]) -> list[str]:
    """Stamps written to the day, the minute or the second, whichever loses nothing."""
    units = (("D", MICROSECONDS_A_DAY), ("m", 60_000_000), ("s", 1_000_000), ("us", 1))
    unit: Any = next(name for name, length in units if not (local % length).any())
    return [text.replace("T", " ") for text in np.datetime_as_string(local.astype("datetime64[us]"), unit).tolist()]


def is_iso(text: pd.Series) -> Bool[np.ndarray, " row"]:
    return text.str.fullmatch(_ISO).to_numpy(bool)


def _parts(column: pd.Series) -> _Parts:
    text = pyarrow.chunked_array(pyarrow.array(column, pyarrow.large_string())).combine_chunks()
    with suppress(pyarrow.ArrowInvalid):
        # Plain ISO stamps throughout, the usual case, are read ten times as fast this way.
        time = text.cast(pyarrow.timestamp("us")).cast(pyarrow.int64()).to_numpy().astype(float)
        return _Parts(["1970-01-01"], np.zeros(len(text), int), time, np.full(len(text), np.nan))
    if compute.any(compute.match_substring_regex(text, "|".join(_RESPELLINGS))).as_py():
        for pattern, replacement in _RESPELLINGS.items():
            text = compute.replace_substring_regex(text, pattern, replacement)
    found = compute.extract_regex(text, _STAMP)

    def each(name: str, read: Callable[[str], Any], default: Any = "") -> np.ndarray:
        """Every part has few distinct values, so Python reads each once."""
        encoded = compute.coalesce(compute.struct_field(found, name), default).dictionary_encode()
        return np.array([read(value) for value in encoded.dictionary.to_pylist()])[encoded.indices.to_numpy()]

    dates: dict[str, int] = {}

    def head(value: str) -> tuple[int, float]:
        match = re.fullmatch(r"(?:(.*)[Tt _])?(\d\d?)", value)
        return dates.setdefault((match[1] or "") if match else "?", len(dates)), int(match[2]) if match else np.nan

    midnight = compute.binary_join_element_wise(text, *(pyarrow.scalar(part, text.type) for part in ("0", " ")))
    date_of, hour = each("head", head, midnight).T
    half, offset, understood = each("suffix", _suffix).T
    minute, second = (each(name, lambda value: float(value.replace(",", ".") or 0)) for name in ("minute", "second"))
    seconds = (np.where(np.isnan(half), hour, hour % 12 + half) * 60 + minute) * 60 + second
    valid = (minute < 60) & (second < 61) & (seconds < 86_401) & (np.isnan(half) | (hour <= 12)) & (understood > 0)
    valid &= (column != "").to_numpy()
    return _Parts(list(dates), date_of.astype(int), np.where(valid, np.rint(seconds * 1e6), np.nan), offset)


def _suffix(text: str) -> tuple[float, float, bool]:
    """The hours that AM or PM adds and the zone's offset, each NaN if absent, and whether that is all the text says."""
    match = re.fullmatch(_SUFFIX, text.strip().lower())
    if match is None or (match[2] and match[2] not in _ZONES):
        return np.nan, np.nan, False
    half, name, sign, hours, minutes = match.groups()
    offset = (int(hours) + int(minutes or 0) / 60) * (-1 if sign == "-" else 1) if sign else _ZONES.get(name, np.nan)
    return {"a": 0, "p": 12}.get(half, np.nan), np.rint(offset * _HOUR), not abs(offset) > 18


def _possible_orders(dates: Sequence[str]) -> list[str]:
    """The order that reads more of the dates, or both where they read as many and differ."""
    by_day, by_month = (np.array([_day(text, order) for text in dates]) for order in ("day-first", "month-first"))
    surplus = np.isfinite(by_day).sum() - np.isfinite(by_month).sum()
    doubtful = [text for text, differ in zip(dates, np.abs(by_day - by_month) > 0, strict=True) if differ]
    # Nobody who separates a date with dots puts the month first.
    if surplus == 0 and any("." not in text for text in doubtful):
        return ["day-first", "month-first"]
    return ["day-first" if surplus >= 0 else "month-first"]


def _day(text: str, order: str) -> float:
    """Days from 1970, or NaN."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower())
    text = re.sub(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|at)\b", " ", text)
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[a-z]+", text)
    if ":" in text:
        return np.nan
    if len(numbers) == 2 and len(words) == 1 and words[0][:3] in _MONTHS:
        day, year = numbers[:: -1 if len(numbers[0]) == 4 else 1]
        month = _MONTHS[words[0][:3]]
    elif len(numbers) != 3 or words:
        return np.nan
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month = numbers[:2] if order == "day-first" else numbers[1::-1]
        year = numbers[2]
    try:
        century = {4: 0, 2: 2000 if year < "70" else 1900}[len(year)]
        return (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days
    except (KeyError, ValueError, OverflowError):
        return np.nan


def _stamps(parts: _Parts, order: str, timezone: str | None) -> Stamps:
    undated = np.array([text == "" for text in parts.dates])[parts.date_of] & ~np.isnan(parts.time)
    days = np.array([_day(text, order) if text else 0 for text in parts.dates])
    local = days[parts.date_of] * float(MICROSECONDS_A_DAY) + parts.time
    instant = local - np.nan_to_num(parts.offset)
    repeat = np.zeros(len(local))
    dated = ~np.isnan(local) & ~undated
    if timezone is not None:
        bare = dated & np.isnan(parts.offset)
        zoned = dated & ~np.isnan(parts.offset)
        clock = pd.DatetimeIndex(local[bare].astype(np.int64).astype("datetime64[us]"))
        both = [
            _microseconds(clock.tz_localize(timezone, np.full(len(clock), summer), "NaT").tz_convert(None))
            for summer in (True, False)
        ]
        instant[bare] = np.minimum(*both)
        repeat[bare] = np.abs(np.subtract(*both))
        universal = pd.DatetimeIndex(instant[zoned].astype(np.int64).astype("datetime64[us]"), tz="UTC")
        local[zoned] = _microseconds(universal.tz_convert(timezone).tz_localize(None))
    unreadable = np.isnan(instant)
    instant, local, repeat = (np.nan_to_num(values).astype(np.int64) for values in (instant, local, repeat))
    return Stamps(instant, local, undated, unreadable, repeat)


def _microseconds(stamps: pd.DatetimeIndex) -> Float[np.ndarray, " row"]:
    return np.where(stamps.isna(), np.nan, stamps.to_numpy("datetime64[us]").astype(np.int64))
