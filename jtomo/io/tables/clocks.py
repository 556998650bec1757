"""Times of day as count sheets write them, and stamps that are spread over several columns."""

import re
from collections.abc import Callable, Sequence

import pandas as pd

_HALF = r"(?: ?([ap])\.?m?\.?)?"
_TIME = rf"(\d\d?)(?:[:.h]?([0-5]\d)(?::00)?|h)?{_HALF}"
_PREFIX = r"(?:h|hr|hour|uur|std|vol|volume|count)[ _]?"
_RANGE = rf"(?:[01]{{7,8}}_)?{_TIME} ?(?:[-_\u2013]|to) ?{_TIME}"


def each(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """Apply `change` once to each distinct text."""
    codes, distinct = column.factorize()
    return pd.Series(pd.array([change(text) for text in distinct], dtype=str).take(codes), column.index)


def unquoted(column: pd.Series) -> pd.Series:
    """Without the `="..."` that keeps a spreadsheet from dropping zeros."""
    return column.str.replace(r'^="(.*)"$', r"\1", regex=True)


def clock(text: str) -> str | None:
    """`07:00` for 7, 700, 0700, h07 or 7 AM, and `07:00-08:00` for a range such as 0700_0800 or 7-8 AM."""
    text = text.strip().lower().removesuffix(".0")
    if match := re.fullmatch(f"(?:{_PREFIX})?{_TIME}", text):
        minutes = [_minutes(*match.groups())]
    elif match := re.fullmatch(_RANGE, text):
        start, end = _minutes(*match.groups()[:3]), _minutes(*match.groups()[3:])
        if match[6] and not match[3]:
            start = (end - ((end - start) % 720 or 720)) % 1440  # In 11:00-12:00 PM, only the end says which half.
        minutes = [start, end]
    else:
        return None
    return "-".join(f"{time // 60:02}:{time % 60:02}" for time in minutes) if max(minutes) <= 1440 else None


def dated(parts: Sequence[pd.Series]) -> pd.Series:
    """One stamp from a date or its year, month and day, then perhaps a time or its hour and minute."""
    parts = [unquoted(part) for part in parts]
    if len(parts) >= 3 and parts[0].str.fullmatch(r"\d{4}").all():
        parts = [parts[0] + "-" + parts[1].str.zfill(2) + "-" + parts[2].str.zfill(2), *parts[3:]]
    if len(parts) > 1 and all(part.str.fullmatch(r"\d\d?").all() for part in parts[-2:]):
        parts = [*parts[:-2], parts[-2] + ":" + parts[-1].str.zfill(2)]
    if len(parts) == 1:
        return parts[0]
    stamp = each(parts[0], _day)
    for part in parts[1:]:
        stamp = stamp + " " + each(part, lambda text: text if _is_plain(text) else clock(text) or text)
    return stamp.str.strip()


def _is_plain(text: str) -> bool:
    return re.fullmatch(r"\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?", text) is not None


def _day(text: str) -> str:
    """A date without the midnight that a spreadsheet adds, and not as a spreadsheet's number."""
    if re.fullmatch(r"[3-6]\d{4}", text):
        return str((pd.Timestamp("1899-12-30") + pd.Timedelta(days=int(text))).date())
    return re.sub(r"(?i)[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)$", "", text)


def _minutes(hour: str, minute: str | None, half: str | None) -> int:
    return (int(hour) if half is None else int(hour) % 12 + 12 * (half == "p")) * 60 + int(minute or 0)
