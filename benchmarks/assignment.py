"""User equilibrium beside AequilibraE's bi-conjugate Frank-Wolfe, and many equilibria under `vmap`."""

import argparse
import logging
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jtomo
from benchmarks import road_studies
from benchmarks.common import data, quickest, show
from benchmarks.road_studies import Roads
from jtomo.assignment import LinkCosts, route_set, solve

GAP, MANY = 1e-5, 48
# Chicago's published flows price a mile at 0.04 minutes.
DISTANCE_WEIGHTS = {"SiouxFalls": 0.0, "Anaheim": 0.0, "ChicagoSketch": 0.04}


def read_roads(folder: Path, name: str) -> Roads:
    return road_studies.parse(*((folder / f"{name}_{part}.tntp").read_text() for part in ("net", "trips", "flow")))


def aequilibrae(roads: Roads, tolls: np.ndarray) -> Callable[[], np.ndarray]:
    """A run of the peer on both cores. Its graph and matrix are built beforehand, and are not timed."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    zones = np.arange(1, max(roads.origin.max(), roads.destination.max()) + 2)
    time, b, power, capacity = roads.costs
    links = {"link_id": np.arange(len(time)) + 1, "a_node": roads.tail + 1, "b_node": roads.head + 1, "direction": 1}
    graph = Graph()
    # It refuses a free-flow time of 0.
    graph.network = pd.DataFrame(links).assign(time=time.clip(1e-6), b=b, power=power, capacity=capacity, toll=tolls)
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(roads.through))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zones
    matrix.matrices[:] = 0
    matrix.matrices[roads.origin, roads.destination, 0] = roads.trips
    matrix.computational_view(["trips"])

    def run() -> np.ndarray:
        cars, assignment = TrafficClass("cars", graph, matrix), TrafficAssignment()
        if tolls.any():
            cars.set_fixed_cost("toll")
        assignment.set_classes([cars])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("time")
        assignment.set_algorithm("bfw")
        assignment.max_iter, assignment.rgap_target = 5000, GAP
        assignment.execute()
        return assignment.results()["PCE_tot"].sort_index().to_numpy()

    return run


def beside_the_peer(folder: Path) -> None:
    rows = []
    for name, weight in DISTANCE_WEIGHTS.items():
        roads, network = read_roads(folder, name), jtomo.read_network(folder / f"{name}_net.tntp")
        demand, flows = jtomo.read_demand(folder / f"{name}_trips.tntp"), {}
        runs = {
            "jtomo": partial(jtomo.assignment.assign, network, demand, gap=GAP, distance_weight=weight),
            "AequilibraE": aequilibrae(roads, weight * network.delays.lengths),
        }
        kept = {tool: lambda tool=tool, run=run, flows=flows: flows.update({tool: run()}) for tool, run in runs.items()}
        seconds, rises = quickest(kept, 2), roads.costs[0] * roads.costs[1] > 0
        flows["jtomo"] = flows["jtomo"]["link_flows"]["estimate"].to_numpy()
        errors = {
            f"{tool} %RMSE": 100 * np.sqrt(np.mean((found - roads.flows)[rises] ** 2)) / roads.flows[rises].mean()
            for tool, found in flows.items()
        }
        rows.append({"network": name} | seconds | {"times as fast": seconds["AequilibraE"] / seconds["jtomo"]} | errors)
    show(f"Seconds to a gap of {GAP:g}, and the error against the published flows", rows)


def many_at_once(folder: Path) -> None:
    network, demand = jtomo.read_network(folder / "Anaheim_net.tntp"), jtomo.read_demand(folder / "Anaheim_trips.tntp")
    costs, generator = LinkCosts.of(network), np.random.default_rng(0)
    routes = jax.device_put(route_set(network, demand, variations=MANY))
    varied = [costs.scaled(generator.normal(0, 0.15, (2, len(network.links)))) for _ in range(MANY)]
    stacked = jax.device_put(jax.tree.map(lambda *fields: np.stack(fields), *varied))
    demands = routes.demand * generator.lognormal(0, 0.2, (MANY, len(routes.demand)))
    one = partial(solve, routes, gap=GAP)
    batch, loop = jax.jit(jax.vmap(one)), jax.jit(lambda *cases: jax.lax.map(lambda case: one(*case), cases))
    assert batch(demands, stacked).converged.all()
    seconds = quickest(
        {
            "assign, once": lambda: jtomo.assignment.assign(network, demand, gap=GAP),
            f"{MANY} solves in turn": lambda: loop(demands, stacked),
            f"{MANY} solves under vmap": lambda: batch(demands, stacked),
        },
        5,
    )
    whole, in_turn, at_once = seconds.values()
    ratios = {"÷ one assign": at_once / whole, "÷ one solve": at_once / (in_turn / MANY)}
    show(f"Anaheim with {len(routes.routes):,} routes: seconds for varied demands and costs", [seconds | ratios])


PARTS = {"peer": beside_the_peer, "vmap": many_at_once}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    warnings.filterwarnings("ignore", module="aequilibrae")
    logging.disable(logging.WARNING)
    if folder := data("formats/tntp"):
        with jax.enable_x64(True):
            for part in parser.parse_args().parts or PARTS:
                PARTS[part](folder)


if __name__ == "__main__":
    main()
