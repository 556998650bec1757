"""Files to a `FlowProblem`."""

from dataclasses import replace
from typing import Any

from jtomo.base.errors import InputError, option
from jtomo.base.routes import Routes
from jtomo.flows.problem import FlowProblem
from jtomo.flows.roads.problem import RoadProblem
from jtomo.io.counts import read_counts
from jtomo.io.demand import read_demand
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.io.reading import Input, Reading
from jtomo.io.routes import read_prior, read_routes


def read_flows(
    routes: Input | Routes | None = None,
    counts: Input | None = None,
    prior: Input | None = None,
    *,
    network: NetworkInput | None = None,
    reading: Reading | None = None,
) -> Any:
    """Read the inputs of `jtomo.flows.estimate`, each from a path or a DataFrame.

    Args:
        routes: The routes in use. Without them, they are found on the network at equilibrium.
        counts: The counts, which are always needed.
        prior: Flows by route or by pair. Without routes it is needed, by pair.
        network: The roads. With routes, it only lets counts name links by their nodes.
        reading: Settings for ambiguous files.

    Returns:
        A `FlowProblem`, or without routes a `RoadProblem`.
    """
    reading = replace(reading or Reading())
    if counts is None:
        raise InputError(f"There are no counts. Give {option('counts')}.")
    roads = None if network is None else read_network(network, reading=reading)
    if routes is not None:
        routes = read_routes(routes, reading)
        measured, _ = read_counts(counts, reading, network=roads)
        return FlowProblem(
            routes, measured, None if prior is None else read_prior(prior, routes, reading), reading.notes
        )
    if roads is None or prior is None:
        raise InputError(
            f"There are no routes. Give {option('routes')}, or {option('network')} and a matrix as {option('prior')}."
        )
    demand = read_demand(prior, reading=reading)
    return RoadProblem(roads, read_counts(counts, reading, network=roads)[0], demand, reading.notes)
