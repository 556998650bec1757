"""A trip table beside a network: the pairs that it can carry, and those that it cannot."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.shortest_paths import ShortestPaths
from jtomo.network.graph import Network
from jtomo.network.trips import positive_trips, unrouted_reasons, unrouted_warnings


@dataclass(frozen=True, eq=False)
class Demand:
    """The pairs that have trips.

    Attributes:
        pairs: Columns `origin, destination, flow, reason`. Those with a route come first, and have no reason.
        rows: Each pair's row in the table that was given.
        free_costs: The cost of each pair that has a route, on the empty network.
    """

    pairs: pd.DataFrame
    rows: np.ndarray
    free_costs: Float[np.ndarray, " routed"]
    warnings: list[str]

    @classmethod
    def of(cls, network: Network, table: pd.DataFrame, costs: LinkCosts) -> Self:
        trips = positive_trips(table)
        reason = unrouted_reasons(network, trips)
        sought = np.flatnonzero(reason == "unreachable")
        least = np.full(len(trips), np.inf)
        if len(sought):
            shortest = ShortestPaths(network, *(trips[end].to_numpy()[sought] for end in ("origin", "destination")))
            least[sought] = shortest.least(costs.free_flow_time + costs.toll)
        routed = np.isfinite(least)
        order = np.argsort(~routed, kind="stable")
        pairs = trips.assign(reason=np.where(routed, "", reason)).iloc[order].reset_index(drop=True)
        warnings = [
            *table.attrs.get("notes", []),
            *unrouted_warnings(network, pairs[routed.sum() :], bool(routed.any())),
        ]
        return cls(pairs, np.flatnonzero(table["flow"] > 0)[order], least[routed], warnings)

    @property
    def routed(self) -> int:
        return len(self.free_costs)

    @property
    def routed_trips(self) -> Float[np.ndarray, " routed"]:
        return self.pairs["flow"].to_numpy(float)[: self.routed]

    @property
    def routed_ends(self) -> tuple[list[str], list[str]]:
        return self.pairs["origin"][: self.routed].tolist(), self.pairs["destination"][: self.routed].tolist()

    @property
    def unrouted(self) -> pd.DataFrame:
        return self.pairs[self.routed :].reset_index(drop=True)
