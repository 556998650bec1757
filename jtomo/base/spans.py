"""Counts in time: the periods that their spans cut it into, and the counts that cover several of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.source import Source

# Seconds from a simulation's time 0, from midnight, or from 1970.
Clock: TypeAlias = Literal["seconds", "day", "dated"]

MICROSECONDS = 1_000_000
MOST_PERIODS = 1_000_000
_DAY = 86_400


class Timing(NamedTuple):
    """The length of a whole period, and each period's start by its label, in seconds. Either may be unknown."""

    seconds: float | None = None
    starts: Mapping[Any, float] | None = None
    clock: Clock = "seconds"


@dataclass(frozen=True)
class TimedSource(Source):
    """Where counts lay, in their file and in time. A checkpoint's digest leaves sources out."""

    timing: Timing = field(default_factory=Timing)


@dataclass(frozen=True, eq=False)
class Totals:
    """Counts that each cover the periods from `first` up to, but without, `end`. An sd that was not stated is NaN."""

    links: Sequence[str]
    first: Int[np.ndarray, " total"]
    end: Int[np.ndarray, " total"]
    values: Float[np.ndarray, " total"]
    sd: Float[np.ndarray, " total"]

    def __len__(self) -> int:
        return len(self.links)

    def equals(self, other: Self | None) -> bool:
        return other is not None and all(
            np.array_equal(value, getattr(other, name), equal_nan=name == "sd") for name, value in vars(self).items()
        )

    def only(self, wanted: Bool[np.ndarray, " total"]) -> Self | None:
        links = [link for link, keep in zip(self.links, wanted, strict=True) if keep]
        parts = (part[wanted] for part in (self.first, self.end, self.values, self.sd))
        return type(self)(links, *parts) if links else None

    def cover(self, periods: int) -> sparse.csr_array:
        """Totals by periods, with 1 where a total covers a period."""
        columns = np.concatenate([np.arange(*ends) for ends in zip(self.first, self.end, strict=True)])
        bounds = np.r_[0, np.cumsum(self.end - self.first)]
        return sparse.csr_array((np.ones(len(columns), np.int64), columns, bounds), shape=(len(self), periods))


def unit_of(starts: Int[np.ndarray, " row"], ends: Int[np.ndarray, " row"]) -> int:
    """The shortest span. A last one that is cut short, and that no other overlaps, is only part of a period."""
    lengths, last = ends - starts, starts == starts.max()
    if not last.all() and ends[~last].max() <= starts.max() and np.ptp(ends[last]) == 0:
        lengths = lengths[~last]
    return int(lengths.min())


def covered(
    starts: Int[np.ndarray, " row"], ends: Int[np.ndarray, " row"]
) -> tuple[Int[np.ndarray, " stretch"], Int[np.ndarray, " stretch"]]:
    """The stretches between successive starts and ends, less those that no span covers."""
    cuts = np.union1d(starts, ends)
    inside = np.sort(starts).searchsorted(cuts[:-1], "right") > np.sort(ends).searchsorted(cuts[:-1], "right")
    return cuts[:-1][inside], cuts[1:][inside]


def tiled(
    starts: Int[np.ndarray, " stretch"], ends: Int[np.ndarray, " stretch"], unit: int
) -> tuple[Int[np.ndarray, " period"], Int[np.ndarray, " period"]]:
    """Each stretch as whole periods, and then whatever is left of it."""
    pieces = -(-(ends - starts) // unit)
    number = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces)
    begins = np.repeat(starts, pieces) + number * unit
    return begins, np.minimum(begins + unit, np.repeat(ends, pieces))


def labels_of(starts: Int[np.ndarray, " period"], clock: Clock) -> list[Any]:
    """Names for periods that start at these microseconds. A simulation's only interval is period 1."""
    if clock == "seconds":
        seconds = starts / MICROSECONDS
        whole = np.rint(seconds).astype(np.int64)
        return [1] if len(starts) == 1 else (whole if np.diff(whole).all() else seconds).tolist()
    lengths = {"D": _DAY * MICROSECONDS, "m": 60 * MICROSECONDS, "s": MICROSECONDS, "us": 1}
    fits = [name for name, length in lengths.items() if not (starts % length).any()]
    unit: Any = next(name for name in fits if clock == "dated" or name != "D")
    stamps = [text.replace("T", " ") for text in np.datetime_as_string(starts.astype("datetime64[us]"), unit).tolist()]
    if clock == "dated":
        return stamps
    # Hours run on past 24, as in a timetable, so that the next morning's labels differ from the first's.
    hours = starts // (3600 * MICROSECONDS)
    return [f"{hour:02d}{stamp[13:]}" for hour, stamp in zip(hours.tolist(), stamps, strict=True)]
