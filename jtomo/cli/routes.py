"""`jtomo routes`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jtomo.cli.options import Files, with_shared_options


@with_shared_options
def routes(
    options: Files,
    *,
    network: Annotated[Path, Option(help="A TNTP net file, a GMNS folder or a SUMO net file.")],
    demand: Annotated[
        Path | None, Option(help="Trips by pair. Default: a GMNS folder's demand.csv, or one each.")
    ] = None,
    per_pair: Annotated[int, Option(help="The most routes for one pair.")] = 3,
    dispersion: Annotated[float, Option(help="How strongly travellers prefer the quicker route.")] = 5.0,
    detour: Annotated[float, Option(help="The most that a route's time may be, over the shortest.")] = 2.0,
) -> None:
    """A route set and a prior, from a road network."""
    import jtomo
    from jtomo.cli.session import Session

    if demand is None and (network / "demand.csv").is_file():
        demand = network / "demand.csv"
    session = Session(options, [network, demand], ["routes.csv", "prior.csv", "unrouted.csv"])
    roads = jtomo.read_network(network, reading=session.reading)
    trips = None if demand is None else jtomo.read_demand(demand, reading=session.reading)
    session.finish(jtomo.network.find_routes(roads, trips, per_pair=per_pair, dispersion=dispersion, detour=detour))
