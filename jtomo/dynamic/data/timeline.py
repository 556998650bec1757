"""The periods that the model steps through: those of the data, the gaps between them, and those to forecast."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jtomo.base.errors import InputError, listing
from jtomo.dynamic.data.calendar import Calendar

# Unreported periods that stand for a closure and for a break, so that deviations fade and lagged traffic can set out.
_IN_CLOSURE, _IN_BREAK = 3, 48
_LONGEST_GAP, _LONGEST_CYCLE = 200, 10**6


class Closure(NamedTuple):
    """A regular gap: the slots of a cycle that never have data."""

    closed: Bool[np.ndarray, " cycle"]
    name: str


@dataclass(frozen=True, eq=False)
class Timeline:
    """The model's periods by calendar slot. Those neither `shown` nor `coming` are stepped through but not reported.

    `season` is in slots, closed ones included, and is 1 where there is none. `periods_a_season` leaves them out.
    """

    calendar: Calendar
    slots: Int[np.ndarray, " period"]
    shown: Int[np.ndarray, " shown"]
    coming: Int[np.ndarray, " step"]
    season: int
    periods_a_season: int
    notes: list[str]

    @classmethod
    def of(cls, calendar: Calendar, season: int | None, longest_lag: int, forecast: int) -> Self:
        given = calendar.slots
        closures = _closures(calendar, season)
        notes = [
            f"The series has a regular gap of {closed.sum()} periods {name}. It is taken as closed, and not reported."
            for closed, name in closures
        ]

        def open_among(slots: np.ndarray) -> np.ndarray:
            for closed, _ in closures:
                slots = slots[~closed[slots % len(closed)]]
            return slots

        missing = [given[:0]]
        hidden = [np.arange(-longest_lag, 0)]
        cycle = max((len(closed) for closed, _ in closures), default=1)
        longest = max(_LONGEST_GAP, len(given))
        for before in np.flatnonzero(np.diff(given) > 1).tolist():
            first, end = given[before] + 1, given[before + 1]
            gap = open_among(np.arange(first, min(end, first + (longest + 1) * cycle, first + 10 * _LONGEST_CYCLE)))
            if len(gap) <= longest:
                missing.append(gap)
                continue
            hidden.append(np.arange(max(first, end - max(_IN_BREAK, longest_lag)), end))
            notes.append(
                f"The series has a gap of {end - first:,} periods between {calendar.labels[before]} and "
                f"{calendar.labels[before + 1]}. It is too long to fill, so its periods are not reported."
            )
        if len(absent := np.concatenate(missing)):
            names = listing(map(calendar.label, absent))
            notes.append(f"The series has gaps. These periods are estimated as missing data: {names}.")
        shown, coming = np.union1d(given, absent), given[:0]
        while len(coming) < forecast:
            last = coming[-1] if len(coming) else given[-1]
            coming = np.r_[coming, open_among(last + 1 + np.arange(cycle + forecast))][:forecast]
        slots = np.r_[shown, coming]
        for before in np.flatnonzero(np.diff(slots) > 1):
            end = slots[before + 1]
            hidden.append(np.arange(max(slots[before] + 1, end - max(_IN_CLOSURE, longest_lag)), end))
        slots = np.union1d(slots, np.concatenate(hidden))
        length = _season_in_slots(calendar, closures, season)
        periods = len(open_among(np.arange(length))) if length > 1 else 1
        return cls(calendar, slots, slots.searchsorted(shown), slots.searchsorted(coming), length, periods, notes)

    def __len__(self) -> int:
        return len(self.slots)

    def labels(self, periods: Int[np.ndarray, " chosen"]) -> list[Any]:
        return [self.calendar.label(slot) for slot in self.slots[periods]]

    def spread(self, values: Float[np.ndarray, "given column"]) -> Float[np.ndarray, "period column"]:
        """Rows for the calendar's periods, with NaN in all the others."""
        spread = np.full((len(self), values.shape[1]), np.nan)
        spread[self.slots.searchsorted(self.calendar.slots)] = values
        return spread


def _closures(calendar: Calendar, season: int | None) -> list[Closure]:
    """Nights and weekends for stamps. For numbered periods, the usual distance between runs of data."""
    slots, day, found = calendar.slots, calendar.day, []
    starts = np.r_[0, slots[1:][np.diff(slots) > 1]]
    if day:
        cycles = {day: "every day", 7 * day: "every week"}
    elif len(starts) > 1:
        lengths, times = np.unique(np.diff(starts), return_counts=True)
        usual = int(lengths[::-1][times[::-1].argmax()])
        cycles = {usual: f"in every {usual}"}
    else:
        cycles = {}
    for cycle, name in cycles.items():
        if cycle > min(slots[-1], _LONGEST_CYCLE):
            continue
        visits = np.bincount(slots % cycle, minlength=cycle)
        closed = visits == 0
        for shorter, _ in found:
            closed &= ~np.resize(shorter, cycle)
        # One gap is regular only if it lies between two like runs, in a cycle that is known on other grounds.
        repeated = np.median(visits[visits > 0]) >= 2
        twice = (np.arange(cycle) + cycle < slots[-1])[closed].all() and (day or len(starts) > 2)
        known = day or season in (cycle, (visits > 0).sum())
        if closed.any() and repeated and (twice or (known and visits[-1] == 0)):
            found.append(Closure(closed, name))
    return found


def _season_in_slots(calendar: Calendar, closures: list[Closure], season: int | None) -> int:
    """A season may count the open periods of a cycle, or all of them. Stamps that pass a day have one by default."""
    if season is None:
        return calendar.day if calendar.day and calendar.slots[-1] >= calendar.day else 1
    if season == 1 or not closures:
        return season
    sizes = []
    for number, (closed, _) in enumerate(closures):
        shut = np.any([np.resize(shorter, len(closed)) for shorter, _ in closures[: number + 1]], axis=0)
        sizes.insert(0, (int((~shut).sum()), len(closed)))
    for periods, cycle in sizes:
        if season % cycle == 0:
            return season
        if season % periods == 0:
            return season // periods * cycle
    raise InputError(
        f"season is {season}, but the series has data in {sizes[-1][0]} periods of every {sizes[-1][1]}. "
        "Give a multiple of either number."
    )
