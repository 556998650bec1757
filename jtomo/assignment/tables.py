"""The routes and the skims of an equilibrium, as the other commands read them."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.assignment.demand import Demand
from jtomo.assignment.paths import Paths
from jtomo.assignment.shortest_paths import ShortestPaths
from jtomo.network.graph import Network
from jtomo.network.route_set import named_routes

_MOST_SKIMS = 4_000_000


def routes_table(network: Network, demand: Demand, paths: Paths, times: Float[np.ndarray, " link"]) -> pd.DataFrame:
    """Columns `route, origin, destination, links, time, share, flow`, for routes that are in order of pair."""
    trips = demand.pairs.iloc[paths.pair_of]
    return named_routes(network, trips, paths.incidence.indptr, paths.incidence.indices, times, paths.shares)


def skims(
    network: Network, demand: Demand, prices: Float[np.ndarray, " link"], closed: Bool[np.ndarray, " link"]
) -> pd.DataFrame:
    """The least cost between every two zones that a route joins, or only those with demand where the zones are too many.

    A zone with trips of its own gets the usual intrazonal cost: half of that to its nearest neighbour.
    """
    pairs = demand.pairs.loc[: demand.routed - 1, ["origin", "destination"]]
    for ends in ([list(network.zones)] * 2, [pairs["origin"].unique(), pairs["destination"].unique()]):
        if 0 < len(ends[0]) * len(ends[1]) <= _MOST_SKIMS:
            pairs = pd.MultiIndex.from_product(ends, names=["origin", "destination"]).to_frame(index=False)
            break
    pairs = pairs[pairs["origin"] != pairs["destination"]]
    shortest = ShortestPaths(network, pairs["origin"].tolist(), pairs["destination"].tolist(), closed)
    costs = pairs.assign(cost=shortest.least(prices)).query("cost < inf")
    zones = demand.pairs.loc[demand.pairs["reason"] == "intrazonal", "origin"]
    nearest = costs.groupby("origin")["cost"].min().reindex(zones).dropna()
    within = pd.DataFrame({"origin": nearest.index, "destination": nearest.index, "cost": nearest.to_numpy() / 2})
    return pd.concat([costs, within] if len(within) else [costs], ignore_index=True)
