"""A route set and a prior, from a network and its demand."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
from jaxtyping import Float, Int

from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_type, check_whole, counted, option
from jtomo.base.result import Result, summary
from jtomo.network.graph import Network
from jtomo.network.search import Found, search
from jtomo.network.trip_ends import between_zones, on_network
from jtomo.network.trips import positive_trips, unrouted_reasons, unrouted_warnings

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

    Returns:
        The tables `routes`, `prior` and `unrouted`.
    """
    clock = Clock()
    check_type("network", network, Network, "Read it with jtomo.read_network.")
    check_route_options(per_pair, dispersion, detour)
    given = network, demand
    if isinstance(demand, pd.DataFrame):
        network, demand = on_network(network, demand)
    trips: Any = _all_pairs(network) if demand is None else positive_trips(demand)
    notes = (
        ["There is no demand, so the prior gives every pair one trip."]
        if demand is None
        else demand.attrs.get("notes", [])
    )
    reason = unrouted_reasons(network, trips)
    sought = np.flatnonzero(reason == "unreachable")
    ends = (trips[end].to_numpy(object)[sought] for end in ("origin", "destination"))
    batches = search(network, *ends, per_pair, detour) if len(sought) else []  # pyright: ignore[reportCallIssue]
    joined = np.unique(sought[np.concatenate([np.zeros(0, int), *(batch.pair for batch in batches)])])
    unrouted = trips.assign(reason=reason).drop(index=joined).reset_index(drop=True)
    warnings = [*network.notes, *notes, *unrouted_warnings(network, unrouted, len(joined) > 0)]
    found = Found(*map(np.concatenate, zip(*batches, strict=True)))
    pair = sought[found.pair]
    shortest = pd.Series(found.cost).groupby(found.pair).transform("min").to_numpy()
    weight = found.size * np.exp(-dispersion * (found.cost / shortest - 1))
    share = weight / np.bincount(pair, weight)[pair]
    routes = named_routes(network, trips.loc[pair], np.r_[0, found.length.cumsum()], found.links, network.times, share)
    routes = between_zones(routes, routes["flow"], *given)
    tables = {"routes": routes.drop(columns="flow"), "prior": routes[["route", "flow"]], "unrouted": unrouted}
    options = {"assignment": "free-flow", "per_pair": per_pair, "dispersion": dispersion, "detour": detour}
    return Result(
        tables,
        summary(
            "routes",
            "path-size logit",
            options=options,
            seed=None,
            clock=clock,
            converged=True,
            warnings=warnings,
            findings=[routes_finding(tables, len(joined), "at free-flow times")],
        ),
    )


def check_route_options(per_pair: int, dispersion: float, detour: float) -> None:
    check_whole("per_pair", per_pair, 1, _MOST_PER_PAIR)
    if not 0 <= dispersion < np.inf:
        raise InputError(f"dispersion is {dispersion}. Give a number from 0 up.")
    if not 1 <= detour < np.inf:
        raise InputError(f"detour is {detour}. Give a multiple of the shortest time, from 1 up.")


def named_routes(
    network: Network,
    trips: Any,
    bounds: Int[np.ndarray, " route+1"],
    links: Int[np.ndarray, " entry"],
    times: Float[np.ndarray, " link"],
    shares: Float[np.ndarray, " route"],
) -> Any:
    """Columns `route, origin, destination, links, time, share, flow`, in the order of the index of `trips`.

    `trips` has the row of each route's pair, and `links` has the numbers of all the routes' links, cut at `bounds`.
    """
    named = pyarrow.LargeListArray.from_arrays(bounds.astype(np.int64), pyarrow.array(network.links).take(links))
    routes = trips[
        ["origin", "destination"]
    ].assign(
        links=pyarrow.compute.binary_join(named, " ").to_pandas().array,  # pyright: ignore[reportAttributeAccessIssue]
        time=np.add.reduceat(np.asarray(times)[links], bounds[:-1]),
        share=shares,
        flow=shares * trips["flow"].to_numpy(),
    )
    routes = routes.sort_index(kind="stable").reset_index(drop=True)
    routes.insert(0, "route", "r" + (routes.index + 1).astype(str))
    return routes


def routes_finding(tables: dict[str, pd.DataFrame], pairs: int, when: str) -> str:
    trips = counted(tables["prior"]["flow"].sum(), "trip")
    return f"Found {counted(len(tables['routes']), 'route')} {when}, for {counted(pairs, 'pair')} and {trips}."


def _all_pairs(network: Network) -> pd.DataFrame:
    origins, destinations = network.all_pairs()
    if len(origins) * len(destinations) > _MOST_PAIRS:
        raise InputError(
            f"The network has more than {_MOST_PAIRS:,} pairs of zones. Give {option('demand')} to choose among them."
        )
    pairs = pd.MultiIndex.from_product([origins, destinations], names=["origin", "destination"]).to_frame(index=False)
    return pairs[pairs["origin"] != pairs["destination"]].assign(flow=1.0).reset_index(drop=True)
