"""Counts of uneven spans as one list, and what they add to a result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import sparse

from jtomo.base.counts import Counts
from jtomo.base.source import Source
from jtomo.base.spans import Totals
from jtomo.base.tables import geh


@dataclass(frozen=True, eq=False)
class CountRows:
    """Every count in `counts` as an entry of `rows`: first the `singles` of one period each, and then the totals."""

    counts: Counts
    rows: Totals
    link_of: Int[np.ndarray, " count"]
    singles: int

    @classmethod
    def of(cls, counts: Counts) -> Self:
        period, link = np.nonzero(counts.measured)
        sd = np.full(len(link), np.nan) if counts.sd is None else counts.sd[period, link]
        parts = [link, period, period + 1, counts.values[period, link], sd]
        if (totals := counts.totals) is not None:
            more = pd.Index(counts.links).get_indexer(totals.links), totals.first, totals.end, totals.values, totals.sd
            parts = [np.r_[part, added] for part, added in zip(parts, more, strict=True)]
        return cls(
            counts, Totals([counts.links[column] for column in map(int, parts[0])], *parts[1:]), parts[0], len(link)
        )

    @cached_property
    def cover(self) -> sparse.csr_array:
        """Counts by periods."""
        return self.rows.cover(len(self.counts.periods))

    @cached_property
    def lengths(self) -> Float[np.ndarray, " count"]:
        """Each count's span, in whole periods."""
        return self.cover @ self.counts.lengths

    @cached_property
    def overlap(self) -> Float[np.ndarray, "count count"]:
        """The time that two counts share, over the product of their lengths."""
        shared = (self.cover.multiply(self.counts.lengths[None]) @ self.cover.T).toarray()
        return shared / np.outer(self.lengths, self.lengths)

    @cached_property
    def flat(self) -> Counts:
        """As the counts of a single period, each named by its link and its span."""
        rows, periods, source = self.rows, self.counts.periods, self.counts.source
        names, places = [], {}
        for link, first, end in zip(rows.links, rows.first.tolist(), rows.end.tolist(), strict=True):
            single = end - first == 1
            names.append(f"{link} in period {periods[first]}" + ("" if single else f" to {periods[end - 1]}"))
            key = (periods[first], link) if single else (periods[first], link, end - first)
            if key in source.rows:
                places[1, names[-1]] = source.rows[key]
        return Counts(names, [1], rows.values[None], rows.sd[None], Source(source.name, places))

    def by_period(self, values: Float[np.ndarray, "1 count"]) -> Float[np.ndarray, "period link"]:
        """The values of the counts of one period each, with NaN elsewhere."""
        grid = np.full(self.counts.values.shape, np.nan)
        grid[self.counts.measured] = values[0, : self.singles]
        return grid


def span_tables(counts: Counts, link_flows: pd.DataFrame, held_out: list[str]) -> dict[str, pd.DataFrame]:
    """`link_flows` with the length of any short periods, and `count_totals` for the counts of several periods."""
    tables = {"link_flows": link_flows}
    if counts.shares is not None:
        tables["link_flows"] = link_flows.assign(
            periods=link_flows["period"].map(dict(zip(counts.periods, counts.shares, strict=True)))
        )
    if (totals := counts.totals) is not None:
        cover, labels = totals.cover(len(counts.periods)), np.array(counts.periods)
        flows = link_flows.pivot(index="link", columns="period", values="estimate")
        flows = flows.reindex(index=list(totals.links), columns=list(counts.periods), fill_value=0).to_numpy()
        estimate = cover.multiply(flows).sum(axis=1)
        table = pd.DataFrame(
            {
                "link": totals.links,
                "first_period": labels[totals.first],
                "last_period": labels[totals.end - 1],
                "periods": cover @ counts.lengths,
                "estimate": estimate,
                "count": totals.values,
                "geh": geh(estimate, totals.values),
            }
        )
        tables["count_totals"] = table.assign(held_out=table["link"].isin(held_out)) if held_out else table
    return tables


def length_details(counts: Counts, given: float | None = None) -> dict[str, Any]:
    """The summary's `period_minutes`, where it was `given` or the counts tell it."""
    minutes = counts.period_minutes if given is None else given
    return {} if minutes is None else {"period_minutes": minutes}


def on_the_clock(draws: xr.Dataset | None, counts: Counts) -> xr.Dataset | None:
    """The draws with each period's `period_start` in seconds, and its `period_share` of a whole one, where known.

    Dated periods start from the first day's midnight. One that had no counts follows the period before it.
    """
    _, starts, clock = counts.timing
    if draws is None or starts is None or "period" not in draws.coords:
        return draws
    labels = pd.Series(draws["period"].to_numpy().tolist(), dtype=object)
    known = labels.map(starts).astype(float)
    begins = known.ffill() + known.groupby(known.notna().cumsum()).cumcount() * 60 * (counts.period_minutes or 60)
    if begins.isna().any():
        return draws
    if clock == "dated":
        begins -= begins.min() // 86_400 * 86_400
    shares = labels.map(dict(zip(counts.periods, counts.lengths, strict=True))).astype(float).fillna(1)
    return draws.assign_coords(period_start=("period", begins.to_numpy()), period_share=("period", shares.to_numpy()))
