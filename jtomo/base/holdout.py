"""Counts that are left out of a fit, to judge it by."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jtomo.base.counts import Counts
from jtomo.base.errors import InputError, id_list, listing
from jtomo.base.routes import Routes
from jtomo.base.tables import geh


class Holdout(NamedTuple):
    """All the counts, and the links among them that the fit must not see."""

    counts: Counts
    links: list[str]

    @classmethod
    def of(cls, counts: Counts, which: float | Sequence[str], generator: np.random.Generator) -> Self:
        """`which` is the links' ids, or a share of the counted links to pick at random."""
        counted = list(counts.only(counts.counted).links)
        if isinstance(which, int | float):
            if not 0 <= which < 1:
                raise InputError(
                    f"holdout is {which}. Give a share of the counted links from 0 to under 1, such as 0.2."
                )
            number = min(max(round(which * len(counted)), int(which > 0)), max(len(counted) - 1, 0))
            which = [counted[place] for place in sorted(generator.choice(len(counted), number, replace=False))]
        links = id_list(which)
        if unknown := set(links) - set(counted):
            raise InputError(
                f"holdout names link {listing(sorted(unknown))}, which has no count. Give counted links, or a share under 1."
            )
        if links and set(links) == set(counted):
            raise InputError("holdout names every counted link. Leave at least one for the fit.")
        return cls(counts, links)

    @property
    def fitted(self) -> Counts:
        return self.counts.only(~np.isin(self.counts.links, self.links)) if self.links else self.counts

    def fitted_on(self, routes: Routes) -> Counts:
        """`fitted`, with an empty column for each turn or sum that is held out, so that results have a row for it."""
        fitted, passed = self.fitted, routes.passed(self.links) if self.links else []
        sums = [link for link, used in zip(self.links, passed, strict=True) if used and link not in routes.links]
        if not sums:
            return fitted
        links = [*fitted.links, *sums]
        sd = None if fitted.sd is None else fitted.on(links, fitted.sd)
        return replace(fitted, links=links, values=fitted.on(links), sd=sd)

    @property
    def details(self) -> dict[str, list[str]]:
        """The entries for a result's summary."""
        return {"held_out": self.links} if self.links else {}

    def restore(self, link_flows: pd.DataFrame) -> pd.DataFrame:
        """The table with the counts that the fit did not see put back, and marked."""
        if not self.links:
            return link_flows
        marked = link_flows["link"].isin(self.links).to_numpy()
        period = pd.Index(self.counts.periods).get_indexer(link_flows["period"])
        link = pd.Index(self.counts.links).get_indexer(link_flows["link"])
        count = np.where(marked & (period >= 0), self.counts.values[period, link], link_flows["count"])
        return link_flows.assign(count=count, geh=geh(link_flows["estimate"].to_numpy(), count), held_out=marked)
