"""Where the periods of the data lie in time, and what to call the periods between and after them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jtomo.base.clock import MICROSECONDS_A_DAY as DAY

_ISO = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?)(.*)")


@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods by label, each in a numbered slot of an even grid. Slot 0 is the first period.

    One slot is `step` of the `unit`. For time stamps, `start` is the first period in microseconds.
    """

    labels: Sequence[Any]
    slots: Int[np.ndarray, " period"]
    step: int = 1
    unit: Literal["number", "microsecond", "month"] = "number"
    start: int = 0

    @property
    def day(self) -> int | None:
        """The slots in a day, if the periods are stamps that divide it."""
        return DAY // self.step if self.unit == "microsecond" and DAY % self.step == 0 else None

    def equals(self, other: "Calendar") -> bool:
        return all(np.array_equal(value, getattr(other, name)) for name, value in vars(self).items())

    def label(self, slot: int) -> Any:
        """The data's own label, or else one written like the last before it."""
        before = max(int(np.searchsorted(self.slots, slot, side="right")) - 1, 0)
        label = self.labels[before]
        later = int(slot - self.slots[before]) * self.step
        if later == 0 or self.unit == "number":
            return label + later if later else label
        iso = _ISO.fullmatch(label)
        stamp = pd.Timestamp(iso[1]) if iso else pd.Timestamp(self.start + int(slot) * self.step - later, unit="us")
        if self.unit == "month":
            stamp += pd.offsets.MonthEnd(later) if stamp.is_month_end else pd.DateOffset(months=later)
        else:
            stamp += pd.Timedelta(later, "us")
        text = stamp.strftime(f"%Y-%m-%d{'T' if iso and 'T' in iso[1] else ' '}%H:%M:%S.%f")
        if iso:
            return text[: len(iso[1])] + iso[2]
        return text[11 * (abs(self.start) <= DAY) : 19 if self.step % 60_000_000 else 16]
