"""Files to a `FlowProblem`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtomo.base.errors import InputError, counted, listing, option
from jtomo.base.routes import Routes
from jtomo.flows.problem import FlowProblem
from jtomo.flows.roads.problem import RoadProblem
from jtomo.io.counts import read_counts
from jtomo.io.demand import read_demand
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.io.reading import Input, Reading, name_of
from jtomo.io.routes import read_prior, read_routes
from jtomo.io.survey import read_costs, read_survey
from jtomo.network.trip_ends import on_network


def read_flows(
    routes: Input | Routes | None = None,
    counts: Input | None = None,
    prior: Input | None = None,
    *,
    survey: Input | None = None,
    costs: Input | None = None,
    network: NetworkInput | None = None,
    reading: Reading | None = None,
) -> Any:
    """Read the inputs of `jtomo.flows.estimate`, each from a path or a DataFrame.

    Args:
        routes: The routes in use. Without them, they are found on the network at equilibrium.
        counts: The counts, which are always needed.
        prior: Flows by route or by pair. Without routes it is by pair, and it or a survey is needed.
        survey: A sample of trips by pair, or with a row for each trip.
        costs: The cost of each pair's trip, by which a survey is smoothed.
        network: The roads. With routes, it only lets counts name links by their nodes.
        reading: Settings for ambiguous files.

    Returns:
        A `FlowProblem`, or without routes a `RoadProblem`.
    """
    reading = replace(reading or Reading())
    if counts is None:
        raise InputError(f"There are no counts. Give {option('counts')}.")
    roads = None if network is None else read_network(network, reading=reading)
    if costs is not None and survey is None:
        raise InputError(
            f"{option('costs')} serves only to smooth a survey. Give {option('survey')} too, or leave it out."
        )
    sampled = None if survey is None else read_survey(survey, reading)
    priced = None if costs is None else read_costs(costs, reading)
    if routes is None:
        if roads is None or (prior is None and survey is None):
            raise InputError(
                f"There are no routes. Give {option('routes')}, or {option('network')} and a matrix as {option('prior')}."
            )
        demand = None if prior is None else read_demand(prior, reading=reading)
        if demand is not None:
            roads, demand = on_network(roads, demand)
        notes = [] if demand is None else demand.attrs["notes"]
        measured, _ = read_counts(counts, reading, network=roads)
        return RoadProblem(roads, measured, demand, [*notes, *reading.notes], sampled, priced)
    routes = read_routes(routes, reading)
    measured, _ = read_counts(counts, reading, network=roads)
    flows = None if prior is None else read_prior(prior, routes, reading)
    trips = None if sampled is None else _surveyed(sampled, routes, name_of(survey, "survey"), reading)  # pyright: ignore
    lengths = None if priced is None else _priced(priced, routes, name_of(costs, "costs"))  # pyright: ignore
    return FlowProblem(routes, measured, flows, reading.notes, trips, lengths)


def _places(table: pd.DataFrame, routes: Routes) -> Int[np.ndarray, " row"]:
    pairs = pd.MultiIndex.from_frame(routes.pairs.astype(object))
    return pairs.get_indexer(pd.MultiIndex.from_frame(table[["origin", "destination"]].astype(object)))


def _surveyed(survey: pd.DataFrame, routes: Routes, name: str, reading: Reading) -> Float[np.ndarray, " pair"]:
    places, trips = _places(survey, routes), survey["trips"].to_numpy()
    if not trips[places >= 0].any():
        raise InputError(
            f"{name}: no surveyed trip is on a pair that has a route. Use the same zone ids as the routes."
        )
    if len(lost := survey[(places < 0) & (trips > 0)]):
        pairs = listing(lost["origin"] + " to " + lost["destination"], 3)
        reading.notes.append(
            f"{name}: left out {counted(lost['trips'].sum(), 'trip')} of pairs with no route: {pairs}."
        )
    return np.bincount(places[places >= 0], trips[places >= 0], len(routes.pairs))


def _priced(costs: pd.DataFrame, routes: Routes, name: str) -> Float[np.ndarray, " pair"]:
    places, lengths = _places(costs, routes), np.full(len(routes.pairs), np.inf)
    lengths[places[places >= 0]] = costs["cost"].to_numpy()[places >= 0]
    if len(lost := routes.pairs[np.isinf(lengths)]):
        pairs = listing(lost["origin"] + " to " + lost["destination"], 3)
        raise InputError(
            f"{name}: there is no finite cost from {pairs}, though there is a route. Add it, or remove the route."
        )
    return lengths
