"""Link counts by period."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, listing, warning_if
from jtomo.base.routes import Routes
from jtomo.base.source import Source

Learnable: TypeAlias = float | Literal["learn"]

LARGEST_COUNT = 1e12
LONGEST_FORECAST = 100_000
# A relative error is taken on at least this count, so that a count of 0 is not exact.
SMALLEST_BASE = 10.0


class CountErrors(NamedTuple):
    """A count's sd is `fixed_sd`, which was stated, plus the relative error times `base`. At most one is not 0."""

    fixed_sd: Float[np.ndarray, "period link"]
    base: Float[np.ndarray, "period link"]

    @property
    def exact(self) -> Bool[np.ndarray, "period link"]:
        return self.fixed_sd + self.base == 0


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts with NaN for "not measured", and where known the standard deviation of each one's error."""

    links: Sequence[str]
    periods: Sequence[Any]
    values: Float[np.ndarray, "period link"]
    sd: Float[np.ndarray, "period link"] | None = None
    source: Source = field(default_factory=lambda: Source("counts"))

    def __post_init__(self) -> None:
        shape = len(self.periods), len(self.links)
        for name, values in (("count", self.values), ("sd", self.sd)):
            if values is not None and values.shape != shape:
                raise InputError(f"Each {name} needs a period and a link: expected shape {shape}, got {values.shape}.")
            if values is not None and (bad := (values < 0) | (values > LARGEST_COUNT)).any():
                raise self.error(bad, f"a {name} of {values[bad][0]:g} is impossible. Give 0 to {LARGEST_COUNT:g}.")

    @classmethod
    def from_array(cls, values: Any, sd: Any = None) -> Self:
        """Counts shaped (link) or (period, link), with links numbered from 0 and periods from 1."""
        values = np.atleast_2d(np.asarray(values, float))
        sd = None if sd is None else np.broadcast_to(np.asarray(sd, float), values.shape)
        return cls([str(link) for link in range(values.shape[-1])], list(range(1, len(values) + 1)), values, sd)

    @property
    def measured(self) -> Bool[np.ndarray, "period link"]:
        return ~np.isnan(self.values)

    def on(
        self, links: Sequence[str], values: Float[np.ndarray, "period link"] | None = None
    ) -> Float[np.ndarray, "period chosen"]:
        """The counts of these links, or other `values` shaped like them, with NaN for a link that has none."""
        column_of = {link: column for column, link in enumerate(self.links)}
        padded = np.c_[self.values if values is None else values, np.full(len(self.periods), np.nan)]
        return padded[:, [column_of.get(link, -1) for link in links]]

    def only(self, wanted: Bool[np.ndarray, " link"]) -> Self:
        links = [link for link, keep in zip(self.links, wanted, strict=True) if keep]
        sd = None if self.sd is None else self.sd[:, wanted]
        return type(self)(links, self.periods, self.values[:, wanted], sd, self.source)

    def errors(self, count_error: Learnable, smallest: float = SMALLEST_BASE) -> CountErrors:
        if count_error != "learn" and (isinstance(count_error, str) or not 0 <= count_error <= 1):
            raise InputError(f"count_error is {count_error}. Give a share from 0 to 1, such as 0.05 for 5%, or learn.")
        stated = np.full(self.values.shape, np.nan) if self.sd is None else self.sd
        relative = self.measured & np.isnan(stated) & (count_error != 0)
        return CountErrors(
            np.where(self.measured, np.nan_to_num(stated), 0), np.where(relative, np.fmax(self.values, smallest), 0)
        )

    def on_routes(
        self, routes: Routes, exact: Bool[np.ndarray, "period link"]
    ) -> tuple[Bool[np.ndarray, " link"], list[str]]:
        """Which links are both measured and on a route, and a warning about positive counts that are left out."""
        in_use = set(routes.links)
        used = np.array([link in in_use for link in self.links], bool)
        stray = (self.values > 0) & ~used
        if (stray & exact).any():
            raise self.error(
                stray & exact,
                f"traffic was counted on link {self.names(stray & exact)}, which no route uses. Correct the id, add a "
                "route through it, or remove the count. With --count-error it is left out.",
            )
        kept = used & self.measured.any(axis=0)
        if not kept.any():
            raise InputError(
                f"{self.source.name}: no link of any route has a count. Use the same link ids as the routes."
            )
        return kept, warning_if(stray.any(), f"No route passes link {self.names(stray)}, so its count was left out.")

    def names(self, where: Bool[np.ndarray, "period link"]) -> str:
        return listing(self.links[column] for column in np.flatnonzero(where.any(axis=0)).tolist())

    def error(self, where: Bool[np.ndarray, "period link"], message: str) -> InputError:
        """An error that names the file and the rows of these counts."""
        return self.source.error(((self.periods[t], self.links[i]) for t, i in np.argwhere(where)), message)
