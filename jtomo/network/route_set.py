"""A route set and a prior, from a network and its demand."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_type, check_whole, counted, listing
from jtomo.base.result import Result, summary
from jtomo.network.graph import Network
from jtomo.network.search import Found, search

_MOST_PAIRS, _MOST_PER_PAIR = 5_000_000, 100


def find_routes(
    network: Network,
    demand: pd.DataFrame | None = None,
    *,
    per_pair: int = 3,
    dispersion: float = 5.0,
    detour: float = 2.0,
) -> Result:
    """Up to `per_pair` loop-free routes for each pair with demand, in the tables `routes`, `prior` and `unrouted`.

    Demand is shared by path-size logit: in proportion to size × exp(−dispersion × time / the pair's shortest time),
    where a route's size is its share of each link's time that no other route of the pair claims.

    Args:
        network: From `jtomo.read_network`.
        demand: Columns `origin, destination, flow`, from `jtomo.read_demand`. Without it, every pair has one trip.
        per_pair: The most routes for a pair.
        dispersion: How strongly travellers prefer the quicker route.
        detour: The most that a route's time may be, as a multiple of the shortest.
    """
    clock = Clock()
    check_type("network", network, Network, "Read it with jtomo.read_network.")
    check_whole("per_pair", per_pair, 1, _MOST_PER_PAIR)
    if not 0 <= dispersion < np.inf:
        raise InputError(f"dispersion is {dispersion}. Give a number from 0 up.")
    if not 1 <= detour < np.inf:
        raise InputError(f"detour is {detour}. Give a multiple of the shortest time, from 1 up.")
    if demand is None:
        warnings = [*network.notes, "There is no demand, so the prior gives every pair one trip."]
    else:
        check_type("demand", demand, pd.DataFrame, "Read it with jtomo.read_demand.")
        if missing := {"origin", "destination", "flow"} - set(demand):
            raise InputError(f"demand has no column {listing(sorted(missing))}. Read it with jtomo.read_demand.")
        warnings = [*network.notes, *demand.attrs.get("notes", [])]
    trips: Any = _all_pairs(network) if demand is None else demand[demand["flow"] > 0].reset_index(drop=True)
    known = trips["origin"].isin(network.zone_links) & trips["destination"].isin(network.zone_links)
    reason = np.select([~known, trips["origin"] == trips["destination"]], ["unknown zone", "intrazonal"], "unreachable")
    sought = np.flatnonzero(reason == "unreachable")
    ends = (trips[end].to_numpy(object)[sought] for end in ("origin", "destination"))
    batches = search(network, *ends, per_pair, detour) if len(sought) else []  # pyright: ignore[reportCallIssue]
    if not sum(len(batch.pair) for batch in batches):
        raise InputError(
            "No pair with demand can be joined by a route. Check the links' directions, and that the demand uses "
            f"the network's zones: {listing(network.zone_links, 5)}."
        )
    found = Found(*map(np.concatenate, zip(*batches, strict=True)))
    pair = sought[found.pair]
    shortest = pd.Series(found.cost).groupby(found.pair).transform("min").to_numpy()
    weight = found.size * np.exp(-dispersion * (found.cost / shortest - 1))
    share = weight / np.bincount(pair, weight)[pair]
    named = pyarrow.LargeListArray.from_arrays(
        np.r_[0, found.length.cumsum()], pyarrow.array(network.links).take(found.links)
    )
    routes = trips.loc[pair, ["origin", "destination"]].assign(
        links=pyarrow.compute.binary_join(named, " ").to_pandas().array,  # pyright: ignore[reportAttributeAccessIssue]
        time=np.add.reduceat(network.times[found.links], found.length.cumsum() - found.length),
        share=share,
        flow=share * trips["flow"].to_numpy()[pair],
    )
    routes = routes.sort_index(kind="stable").reset_index(drop=True)
    routes.insert(0, "route", "r" + (routes.index + 1).astype(str))
    unrouted = trips.assign(reason=reason).drop(index=np.unique(pair)).reset_index(drop=True)
    for cause, lost in unrouted.groupby("reason"):
        names = listing(lost["origin"] + " to " + lost["destination"], 3)
        warnings.append(
            f"No route for {lost['flow'].sum():,.7g} trips of {counted(len(lost), 'pair')} ({cause}): {names}. See unrouted.csv."
        )
    finding = f"{len(routes):,} routes join {len(trips) - len(unrouted):,} pairs, and carry {routes['flow'].sum():,.7g} trips."
    options = {"per_pair": per_pair, "dispersion": dispersion, "detour": detour}
    return Result(
        {"routes": routes.drop(columns="flow"), "prior": routes[["route", "flow"]], "unrouted": unrouted},
        summary(
            "routes",
            "path-size logit",
            options=options,
            seed=None,
            clock=clock,
            converged=True,
            warnings=warnings,
            findings=[finding],
        ),
    )


def _all_pairs(network: Network) -> pd.DataFrame:
    origins, destinations = network.all_pairs()
    if len(origins) * len(destinations) > _MOST_PAIRS:
        raise InputError(
            f"The network has more than {_MOST_PAIRS:,} pairs of zones. Give --demand to choose among them."
        )
    pairs = pd.MultiIndex.from_product([origins, destinations], names=["origin", "destination"]).to_frame(index=False)
    return pairs[pairs["origin"] != pairs["destination"]].assign(flow=1.0).reset_index(drop=True)
