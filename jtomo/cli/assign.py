"""`jtomo assign`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jtomo.base.errors import InputError
from jtomo.cli.options import Assigning, DistanceWeight, TollWeight, demand_in, with_shared_options


@with_shared_options
def assign(
    options: Assigning,
    *,
    demand: Annotated[
        Path | None, Option(help="Trips by pair, or a result's folder. Default: a GMNS folder's demand.csv.")
    ] = None,
    change: Annotated[Path | None, Option(help="A scheme: a table of link, and capacity, time or closed.")] = None,
    gap: Annotated[float, Option(help="The relative gap to reach.")] = 1e-5,
    dispersion: Annotated[
        float | None, Option(help="For a logit equilibrium: shares go as exp(-dispersion × cost).")
    ] = None,
    toll_weight: TollWeight = None,
    distance_weight: DistanceWeight = None,
    draws: Annotated[int | None, Option(help="How many of a result's draws to assign. Default: up to 200.")] = None,
    file_costs: Annotated[
        bool, Option("--file-costs", help="Ignore what a result learned about the drivers' times and capacities.")
    ] = False,
) -> None:
    """Equilibrium flows on a road network, and what a scheme would change."""
    import jtomo
    from jtomo.cli.session import Session
    from jtomo.network.trip_ends import on_network

    if (demand := demand or demand_in(options.network)) is None:
        raise InputError("There is no demand to assign. Give --demand: trips by pair, or a result's folder.")
    session = Session(options, [demand, change], ["link_flows.csv", "costs.csv", "routes.csv", "prior.csv"])
    session.start_jax()
    network, reading = session.roads, session.reading
    if (demand / "summary.json").is_file():
        trips = jtomo.Result.load(demand)
    else:
        network, trips = on_network(network, jtomo.read_demand(demand, reading=reading))
    result = jtomo.assignment.assign(
        network,
        trips,
        options.seed,
        change=None if change is None else jtomo.read_scheme(change, network, reading=reading),
        gap=gap,
        dispersion=dispersion,
        period_minutes=options.period_minutes,
        toll_weight=toll_weight,
        distance_weight=distance_weight,
        draws=draws,
        file_costs=file_costs,
        level=options.level,
    )
    session.finish(result)
