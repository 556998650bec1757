"""One direction of a line, with the counts of each of its runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jtomo.base.errors import option
from jtomo.base.source import Source

# Printed averages need not add up exactly.
_ROUNDING = 0.5


@dataclass(frozen=True, eq=False)
class Line:
    """Stops in order. A stop that is served twice is listed twice, and NaN is a count that is unknown."""

    stops: Sequence[str]
    boardings: Float[np.ndarray, "run stop"]
    alightings: Float[np.ndarray, "run stop"]
    served: Bool[np.ndarray, "run stop"]
    runs: Sequence[str] = ("",)
    name: str = ""
    direction: str = ""
    source: Source = field(default_factory=lambda: Source("totals"))

    @property
    def labels(self) -> list[str]:
        """The stops, with a second visit to A as `A (2)`."""
        visits, labels = Counter(), []
        for stop in self.stops:
            visits[stop] += 1
            labels.append(stop if visits[stop] == 1 else f"{stop} ({visits[stop]})")
        return labels

    @property
    def totals(self) -> Float[np.ndarray, "run total"]:
        """Boardings and then alightings. Nobody alights at a run's first stop or boards at its last, unless counted."""
        visits = self.served.cumsum(axis=1)
        ends = np.hstack([visits == visits[:, -1:], visits <= 1])
        totals = np.hstack([self.boardings, self.alightings])
        return np.where(ends & np.isnan(totals), 0, totals)

    def check_loads(self, balanced: bool) -> None:
        """Refuse exact counts that no riders can make. If `balanced`, the two sums are scaled to agree first."""
        remedy = f"Correct the counts, or allow for miscounts with {option('total_error', 'learn')}."
        for run, totals in enumerate(self.totals):
            on, off = np.split(totals, 2)
            where = f" on run {self.runs[run]}" * bool(self.runs[run])
            if balanced and on.sum() > 0 and off.sum() > 0:
                off = off * on.sum() / off.sum()
            aboard = np.r_[0, np.cumsum(on - off)]
            if (short := off > aboard[:-1] + _ROUNDING).any():
                stop = int(short.argmax())
                cause = f"{off[stop]:,.6g} alight at stop {self.labels[stop]}{where}, with {aboard[stop]:,.6g} on board"
                raise self.source.error([(run, stop)], f"{cause}. {remedy}")
            if aboard[-1] >= _ROUNDING:
                stop = int(np.flatnonzero(self.served[run])[-1])
                cause = f"the load is still {aboard[-1]:,.6g} after the last stop, {self.labels[stop]}{where}"
                raise self.source.error([(run, stop)], f"{cause}. {remedy}")
