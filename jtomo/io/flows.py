"""Files to a `FlowProblem`."""

from dataclasses import replace

from jtomo.base.routes import Routes
from jtomo.flows.problem import FlowProblem
from jtomo.io.counts import read_counts
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.io.reading import Input, Reading
from jtomo.io.routes import read_prior, read_routes


def read_flows(
    routes: Input | Routes,
    counts: Input,
    prior: Input | None = None,
    *,
    network: NetworkInput | None = None,
    reading: Reading | None = None,
) -> FlowProblem:
    """Read the inputs of `jtomo.flows.estimate`, each from a path or a DataFrame. A network lets counts name links by nodes."""
    reading = replace(reading or Reading())
    routes = read_routes(routes, reading)
    measured, _ = read_counts(
        counts, reading, network=None if network is None else read_network(network, reading=reading)
    )
    return FlowProblem(routes, measured, None if prior is None else read_prior(prior, routes, reading), reading.notes)
