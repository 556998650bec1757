"""`jtomo routes`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from jtomo.base.errors import InputError, listing, warning_if
from jtomo.cli.options import (
    DistanceWeight,
    Files,
    PeriodMinutes,
    RoadsFile,
    TollWeight,
    as_flag,
    demand_in,
    with_shared_options,
)


@with_shared_options
def routes(
    options: Files,
    *,
    network: RoadsFile,
    demand: Annotated[
        Path | None, Option(help="Trips by pair. Default: a GMNS folder's demand.csv, or one each.")
    ] = None,
    per_pair: Annotated[int, Option(help="The most routes for one pair.")] = 3,
    dispersion: Annotated[
        float | None,
        Option(help="Share by logit, preferring the quicker route this strongly. Default: 5 for free-flow."),
    ] = None,
    detour: Annotated[float, Option(help="The most that a route's time may be, over the shortest.")] = 2.0,
    assignment: Annotated[
        Literal["equilibrium", "free-flow"] | None,
        Option(help="Default: equilibrium, where there are capacities and a demand."),
    ] = None,
    period_minutes: PeriodMinutes = None,
    toll_weight: TollWeight = None,
    distance_weight: DistanceWeight = None,
) -> None:
    """A route set and a prior, from a road network."""
    import jtomo
    from jtomo.cli.session import Session
    from jtomo.network.trip_ends import between_zones, on_network

    demand = demand or demand_in(network)
    session = Session(options, [network, demand], ["routes.csv", "prior.csv", "unrouted.csv"])
    roads = jtomo.read_network(network, reading=session.reading)
    trips = None if demand is None else jtomo.read_demand(demand, reading=session.reading)
    options_of_both: dict[str, Any] = {"per_pair": per_pair, "detour": detour}
    pricing: dict[str, Any] = {
        "period_minutes": period_minutes,
        "toll_weight": toll_weight,
        "distance_weight": distance_weight,
    }
    curves = roads.delays
    has_capacities = trips is not None and curves is not None and not curves.guessed
    fault = curves.fault if has_capacities and curves is not None and assignment is None else None
    if assignment == "equilibrium" or (assignment is None and has_capacities and fault is None):
        if trips is None:
            raise InputError("--assignment equilibrium needs the trips that cause the congestion. Give --demand.")
        session.start_jax()
        zoned, routable = on_network(roads, trips)
        result = jtomo.assignment.equilibrium_routes(
            zoned, routable, dispersion=dispersion, **options_of_both, **pricing
        )
        result.tables["routes"] = between_zones(result["routes"], result["prior"]["flow"], roads, trips)
    else:
        dispersion = 5.0 if dispersion is None else dispersion
        result = jtomo.network.find_routes(roads, trips, dispersion=dispersion, **options_of_both)
        result.warnings.extend(warning_if(fault, f"These are free-flow routes, since there is no equilibrium. {fault}"))
        unused = listing(as_flag(name, None) for name, value in pricing.items() if value is not None)
        result.warnings.extend(warning_if(unused, f"Free-flow routes go by time alone, and make no use of {unused}."))
    session.finish(result)
