"""When each count starts and ends: as the table states it, or as the spacing of a link's stamps shows."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import counted, listing
from jtomo.base.spans import Clock
from jtomo.io.tables.clocks import clock, each, unquoted
from jtomo.io.tables.periods import Periods, read_periods
from jtomo.io.tables.table import Table

_HOUR, _DAY = 3600, 86_400
_DATED_RANGE = r"(.*\d) (\d\d?:\d\d ?[-\u2013] ?\d\d?:\d\d)"
_STATING = "give the columns `start` and `end`"


class Spans(NamedTuple):
    """Each row's span in seconds, and the file's own labels by start."""

    starts: Float[np.ndarray, " row"]
    ends: Float[np.ndarray, " row"]
    clock: Clock
    labels: dict[float, Any] | None = None


def with_ranges_split(table: Table) -> Table:
    """Periods such as 07:00-08:00 or 0700_0800 become a start and an end."""
    if "period" not in table or "start" in table:
        return table
    ranges = {text: _range(text) for text in table.cells["period"].unique()}
    found = {text: parts for text, parts in ranges.items() if parts is not None}
    # After a date, an end that never changes is more likely a zone's offset.
    offsets = {end[-5:] for _, end in found.values() if len(end) > 5}
    if len(found) < len(ranges) or (0 < len(offsets) <= 2 and len(offsets) < len({s[-5:] for s, _ in found.values()})):
        return table
    starts, ends = (each(table.cells["period"], lambda text, side=side: found[text][side]) for side in (0, 1))
    return replace(table, cells=table.cells.drop(columns="period").assign(start=starts.array, end=ends.array))


def stated_spans(table: Table, series: bool) -> Spans:
    if table.cells["start"].dtype.kind == "f":
        return _labelled(Spans(table.cells["start"].to_numpy(), table.cells["end"].to_numpy(), "seconds"), table)
    text = unquoted(pd.concat([table.cells["start"], table.cells["end"]]))
    both = replace(table, cells=text.to_frame("period"))
    both.refuse((text == "").to_numpy(), "period", "a start or an end is empty. Give both, or remove the row.")
    numeric = text.str.fullmatch(r"\d+(?:[.,]\d+)?").all() and not text.str.fullmatch(r"(?:19|20)\d{6,12}").all()
    in_days = text.str.fullmatch(r"[3-6]\d{4}(?:[.,]\d+)?").all() and text.str.contains(r"[.,]0*[1-9]").any()
    if numeric and not in_days:
        return _labelled(_from_numbers(text, table), table)
    periods = read_periods(replace(both, cells=each(text, _as_stamp).to_frame("period")), series, compact=True)
    starts, ends = np.split((periods.values + periods.offset) / 1e6, 2)
    # An end at or before its start on the same day's clock is in the next day, as in 23:00 to 00:00.
    overnight = (ends <= starts) & (starts - ends < _DAY) & ((ends % _DAY == 0) | (starts - ends >= _DAY / 2))
    ends = ends + _DAY * (overnight & ((ends < starts) | (not periods.dated) | (ends % _DAY == 0)))
    # 07:00 to 07:14, or to 07:14:59, names the last minute or second that was counted.
    for tick in (1, 60):
        if ((ends + tick) % 300 == 0).all() and (starts % 300 == 0).all():
            ends = ends + tick
    labels = {(value + periods.offset) / 1e6: label for value, label in periods.labels.items()}
    return _labelled(Spans(starts, ends, "dated" if periods.dated else "day", labels), table)


def implied_spans(table: Table, links: np.ndarray, periods: Periods, given: Bool[np.ndarray, " row"]) -> Spans | None:
    """Spans, if some links are counted in longer steps than others. What may be that, or only gaps, gets a note."""
    if not periods.stamped or not given.any():
        return None
    seconds = (periods.values + periods.offset) / 1e6
    whole_days = np.zeros(len(table), bool) if periods.whole_days is None else periods.whole_days
    if whole_days[given].all():
        return None
    timed = given & ~whole_days
    frame = pd.DataFrame({"link": links[timed], "at": seconds[timed]})
    stamps = {link: np.unique(group) for link, group in frame.groupby("link", sort=False)["at"]}
    usual = {link: _usual_gap(times) for link, times in stamps.items() if len(times) > 1}
    step = min(usual.values(), default=np.inf)
    if whole_days[given].any() and not step < _DAY:
        message = f"the period {{}} is a whole day, and it is unclear how long the others are. To say so, {_STATING}."
        table.refuse(whole_days & given, "period", message)
    if not step < 23 * _HOUR:
        return None
    longer = {link: gap for link, gap in usual.items() if gap >= 1.5 * step and _is_regular(stamps[link], gap)}
    doubtful = [link for link, times in stamps.items() if link not in longer and _may_be_longer(times, step)]
    if doubtful:
        table.reading.notes.append(
            f"{table.name}: link {listing(doubtful)} is stamped less often than every {_length(step)}, at least in "
            f"part. Each count was still read as {_length(step)} of traffic. If some cover longer, {_STATING}."
        )
    if not longer and not whole_days[given].any():
        return None
    lengths = np.where(whole_days, _DAY, pd.Series(links).map(longer).fillna(step).to_numpy(float))
    kinds = [
        f"{_length(length)} on link {listing(pd.unique(links[given & (lengths == length)]), 4)}"
        for length in np.unique(lengths[given])[::-1]
    ]
    table.reading.notes.append(
        f"{table.name}: the links are counted in different steps, so each count was read as running from its stamp "
        f"for {'; '.join(kinds)}. If that is wrong, {_STATING}."
    )
    labels = {(value + periods.offset) / 1e6: label for value, label in periods.labels.items()}
    return Spans(seconds, seconds + lengths, "dated" if periods.dated else "day", None if whole_days.any() else labels)


def _range(text: str) -> tuple[str, str] | None:
    match = re.fullmatch(_DATED_RANGE, text)
    day, times = (f"{match[1]} ", clock(match[2])) if match else ("", clock(text))
    if not times or len(times) == 5 or (day and "00:00" < times[6:] <= times[:5]):
        return None  # No range, or a stamp with its zone's offset.
    return day + times[:5], day + times[6:]


def _as_stamp(text: str) -> str:
    return text if ":" in text else clock(text) or text


def _labelled(spans: Spans, table: Table) -> Spans:
    """Whole numbers in a column `period` name the spans, if each names one start."""
    if "period" not in table or not table.cells["period"].astype(str).str.fullmatch(r"\d+").all():
        return spans
    pairs = set(zip(spans.starts.tolist(), table.cells["period"].astype(int).tolist(), strict=True))
    one_each = len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values()))
    return spans._replace(labels=dict(pairs)) if one_each else spans


def _from_numbers(text: pd.Series, table: Table) -> Spans:
    values = text.str.replace(",", ".").to_numpy(object).astype(float)
    starts, ends = np.split(values, 2)
    hours, minutes = np.divmod(values, 100)
    like_clock = (minutes < 60).all() and (minutes % 5 == 0).all() and 100 <= values.max() <= 2400
    if like_clock and (text.str.fullmatch(r"0\d{3}").any() or ((values % 300).any() and (values % 15).any())):
        unit, seconds = "times of day", hours * _HOUR + minutes * 60
    elif values.max() <= 24 and (ends - starts).min() not in (5, 10, 15):
        unit, seconds = "hours", values * _HOUR
    elif np.abs(ends - starts).min() < 60 or ((ends - starts).min() == 60 and values.max() <= 1440):
        unit, seconds = "minutes", values * 60
    else:
        unit, seconds = "seconds", values
    table.reading.notes.append(
        f"{table.name}: read `start` and `end` as {unit}. If that is wrong, write them as times such as 07:15."
    )
    starts, ends = np.split(seconds, 2)
    if unit in ("times of day", "hours"):
        return Spans(starts, ends + _DAY * (ends == 0), "day")
    return Spans(starts, ends, "dated" if starts.min() > 1e8 else "seconds")


def _usual_gap(times: Float[np.ndarray, " stamp"]) -> float:
    gaps, often = np.unique(np.diff(times), return_counts=True)
    return float(gaps[often.argmax()])


def _is_regular(times: Float[np.ndarray, " stamp"], gap: float) -> bool:
    """Whether the stamps keep to a step that divides the day, too well for the gaps to be missing counts."""
    gaps = np.diff(times)
    if gap == _DAY:
        return bool(np.isin(times % _DAY, (0, _HOUR, _DAY - _HOUR)).all())
    steady = gaps.min() == gap and (gaps == gap).mean() >= 0.5 and not (gaps % gap).any() and _DAY % gap == 0
    return bool(steady and ((gaps == gap).sum() >= 2 or (gap == _HOUR and times[0] % _HOUR == 0)))


def _may_be_longer(times: Float[np.ndarray, " stamp"], step: float) -> bool:
    if len(times) == 1:
        return bool(times[0] % (_HOUR if step < _HOUR else _DAY) == 0)
    gaps = np.diff(times)
    wide = (gaps >= 1.5 * step) & (gaps <= _HOUR)
    return bool(gaps.min() >= 1.5 * step or (wide[2:] & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])).any())


def _length(seconds: float) -> str:
    unit, name = next(
        ((u, n) for u, n in ((_DAY, "day"), (_HOUR, "hour"), (60, "minute")) if seconds % u == 0), (1, "second")
    )
    return counted(seconds / unit, name)
