"""Link counts by period."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, listing
from jtomo.base.routes import Routes
from jtomo.base.source import Source

LARGEST_COUNT = 1e12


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

    def on(self, links: Sequence[str]) -> Float[np.ndarray, "period chosen"]:
        """The counts of these links, with NaN for a link that has none."""
        column_of = {link: column for column, link in enumerate(self.links)}
        padded = np.c_[self.values, np.full(len(self.periods), np.nan)]
        return padded[:, [column_of.get(link, -1) for link in links]]

    def only(self, wanted: Bool[np.ndarray, " link"]) -> Self:
        links = [link for link, keep in zip(self.links, wanted, strict=True) if keep]
        sd = None if self.sd is None else self.sd[:, wanted]
        return type(self)(links, self.periods, self.values[:, wanted], sd, self.source)

    def hold_out(self, which: float | Sequence[str], generator: np.random.Generator) -> tuple[Self, list[str]]:
        """The counts without some links, given by id or as a share to pick at random; and those links."""
        counted = list(self.only(np.asarray(self.measured.any(axis=0))).links)
        if isinstance(which, int | float):
            if not 0 <= which < 1:
                raise InputError(
                    f"holdout is {which}. Give a share of the counted links from 0 to under 1, such as 0.2."
                )
            number = min(max(round(which * len(counted)), int(which > 0)), max(len(counted) - 1, 0))
            which = [counted[place] for place in sorted(generator.choice(len(counted), number, replace=False))]
        if unknown := set(which) - set(counted):
            raise InputError(
                f"holdout names link {listing(sorted(unknown))}, which has no count. Give counted links, or a share under 1."
            )
        if which and set(which) == set(counted):
            raise InputError("holdout names every counted link. Leave at least one for the fit.")
        return self.only(~np.isin(self.links, list(which))) if which else self, list(which)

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
        return kept, [f"No route passes link {self.names(stray)}, so its count was left out."] * bool(stray.any())

    def names(self, where: Bool[np.ndarray, "period link"]) -> str:
        return listing(self.links[column] for column in np.flatnonzero(where.any(axis=0)).tolist())

    def error(self, where: Bool[np.ndarray, "period link"], message: str) -> InputError:
        """An error that names the file and the rows of these counts."""
        return self.source.error(((self.periods[t], self.links[i]) for t, i in np.argwhere(where)), message)
