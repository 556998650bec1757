"""A route set and a prior from the user equilibrium, for the estimators that take routes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.assignment.column_generation import Assigner
from jtomo.assignment.costs import LinkCosts, assumptions
from jtomo.assignment.demand import Demand
from jtomo.assignment.tables import routes_table
from jtomo.base.clock import Clock
from jtomo.base.errors import warning_if
from jtomo.base.result import Result, summary
from jtomo.chains.job import job
from jtomo.network.graph import Network
from jtomo.network.route_set import check_route_options, find_routes, routes_finding
from jtomo.network.trip_ends import on_network

_GAP, _LEAST_SHARE = 1e-5, 1e-3


@job
def equilibrium_routes(
    network: Network,
    demand: pd.DataFrame,
    *,
    per_pair: int = 3,
    dispersion: float | None = None,
    detour: float = 2.0,
    period_minutes: float | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Result:
    """The routes and shares of the user equilibrium, as `jtomo.network.find_routes` gives those of the empty network.

    Args:
        network: From `jtomo.read_network`.
        demand: Columns `origin, destination, flow`, from `jtomo.read_demand`.
        per_pair: The most routes for a pair. Its busiest are kept, and the equilibrium is found again on them.
        dispersion: If given, routes and shares are those of `find_routes` at the equilibrium's costs.
        detour: The most that a route's cost may be, over the least. Routes in use all cost the least.
        period_minutes: The length of the demand's period, to which hourly capacities are scaled.
        toll_weight: The time that a unit of toll is worth.
        distance_weight: The time that a unit of length is worth.

    Returns:
        The tables `routes`, `prior` and `unrouted`, with `gap` in the summary.
    """
    clock = Clock()
    check_route_options(per_pair, dispersion or 0, detour)
    pricing = {"period_minutes": period_minutes, "toll_weight": toll_weight, "distance_weight": distance_weight}
    if isinstance(demand, pd.DataFrame):
        network, demand = on_network(network, demand)
    costs = LinkCosts.of(network, **pricing)
    pairs = Demand.of(network, demand, costs)
    assigner = Assigner(network, *pairs.routed_ends, clock)
    assigned = assigner(pairs.routed_trips, costs, _GAP)
    if dispersion is None:
        paths = assigned.paths.only(assigned.paths.by_share())
        rank = np.arange(len(paths.shares)) - np.searchsorted(paths.pair_of, paths.pair_of)
        paths, _, prices, _ = assigner.on_routes(paths.only(rank < per_pair), pairs.routed_trips, costs, _GAP / 10)
        paths = paths.only(paths.shares > min(_LEAST_SHARE, 0.5 / per_pair))
        routes = routes_table(network, pairs, paths.only(paths.by_share()), prices - costs.toll)
        tables = {"routes": routes.drop(columns="flow"), "prior": routes[["route", "flow"]], "unrouted": pairs.unrouted}
    else:
        congested = replace(network, times=assigned.prices)
        tables = find_routes(congested, demand, per_pair=per_pair, dispersion=dispersion, detour=detour).tables
    stopped = f"Not converged: the equilibrium's relative gap stopped at {assigned.gap:.2g}."
    about = summary(
        "routes",
        "user equilibrium" if dispersion is None else "path-size logit at the equilibrium's costs",
        options={"assignment": "equilibrium", "per_pair": per_pair, "dispersion": dispersion, "detour": detour}
        | pricing,
        seed=None,
        clock=clock,
        converged=assigned.gap <= _GAP,
        warnings=[*network.notes, *pairs.warnings, *warning_if(assigned.gap > _GAP, stopped)],
        gap=assigned.gap,
        findings=[routes_finding(tables, pairs.routed, "at equilibrium"), *assumptions(network, **pricing)],
    )
    return Result(tables, about)
