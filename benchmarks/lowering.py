"""Operations in each public kernel's CUDA lowering. It needs no GPU, and says nothing of speed on one.

    python benchmarks/lowering.py [WORD ...]    # the kernels whose names hold one of these words; by default all

The counts are of StableHLO before XLA optimises it. A loop's body counts once, and a function once for each call.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jtomo
from jtomo import flows, kalman, matrix

EXAMPLES = Path(jtomo.__file__).parent / "examples"
KEY = jax.random.key(0)
# Each name comes with a function that builds the kernel and its arguments.
Kernels = Iterator[tuple[str, Callable[[], tuple]]]


def operations(function: Callable, *arguments: Any) -> Counter:
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.name.value: each.operation for each in module.body.operations if hasattr(each, "entry_block")}

    def within(parent: Any) -> Counter:
        found = Counter()
        for child in (each.operation for region in parent.regions for block in region for each in block):
            if child.name == "func.call":
                found += called(child.attributes["callee"].value)
            elif not child.name.endswith((".constant", ".return")):
                found += within(child) + Counter([child.name.removeprefix("stablehlo.")])
        return found

    called = cache(lambda name: within(functions[name]))
    return called("main")


def sampler_kernels(name: str, package: Any, problem: Any) -> Kernels:
    started = cache(lambda: package.init(problem, chains=64))
    for part in ("step", "draw"):
        yield name.format(part), lambda part=part: (getattr(package, part), started()[0], KEY, started()[1])


def flow_kernels() -> Kernels:
    road = jtomo.read_flows(*(EXAMPLES / f"flows/{name}.csv" for name in ("routes", "counts", "prior")))
    incidence = road.routes.incidence(road.counts.links).toarray()
    counts = np.random.default_rng(0).poisson(road.prior, (3, len(road.prior))) @ incidence.T
    several = flows.FlowProblem.from_arrays(incidence, counts, road.prior)
    yield from sampler_kernels("flows.{}, one period", flows, road)
    yield from sampler_kernels("flows.{}, three periods", flows, several)
    yield "flows.NormalLikelihood", lambda: (partial(flows.NormalLikelihood(road).__call__), road.prior)
    yield "flows.ExactGradient", lambda: (partial(flows.ExactGradient(road).__call__), KEY, road.prior)
    if hasattr(flows, "fit_map"):
        yield "flows.fit_map", lambda: (flows.fit_map, incidence, counts * 1.0, road.prior, 1.0)
    if hasattr(flows, "simulate"):
        yield "flows.simulate", lambda: (flows.simulate, KEY, incidence, road.prior)


def matrix_kernels() -> Kernels:
    totals = np.array([400.0, 460, 400, 702]), np.array([260.0, 400, 500, 802])
    costs = 3.0 + 5 * np.abs(np.subtract.outer(range(4), range(4)))
    problem = matrix.MatrixProblem.from_arrays(*totals, costs, np.round(60 / costs))
    yield from sampler_kernels("matrix.{}", matrix, problem)
    yield "matrix.furness", lambda: (matrix.furness, 1 / costs, *totals)
    yield "matrix.gravity", lambda: (matrix.gravity, costs, *totals, 0.1)


def kalman_kernels() -> Kernels:
    model = kalman.StateSpace(kalman.Gaussian(np.zeros(4), np.eye(4)), np.eye(4), np.eye(4), np.eye(2, 4), np.eye(2))
    observed = np.ones((10, 2))
    for name in ("filter", "smooth", "log_likelihood"):
        yield f"kalman.{name}", lambda name=name: (getattr(kalman, name), model, observed)
    yield "kalman.sample", lambda: (kalman.sample, KEY, model, observed)


def other_kernels() -> Kernels:
    def equilibrium() -> tuple:
        network = jtomo.read_network(EXAMPLES / "network/town_net.tntp")
        routes = jtomo.assignment.route_set(network, jtomo.read_demand(EXAMPLES / "network/town_trips.tntp"))
        return jtomo.assignment.solve, routes, routes.demand, jtomo.assignment.LinkCosts.of(network)

    if hasattr(jtomo, "assignment"):
        yield "assignment.solve", equilibrium
    if hasattr(jtomo.times, "fit_em"):
        incidence, candidates = np.triu(np.ones((3, 3))), np.tile(np.eye(3, dtype=bool), (4, 1))
        yield "times.fit_em", lambda: (jtomo.times.fit_em, incidence, np.arange(1.0, 13), candidates)
    if hasattr(jtomo.dynamic, "step"):
        problem = jtomo.read_dynamic(EXAMPLES / "dynamic/routes.csv", EXAMPLES / "dynamic/counts.csv")
        yield from sampler_kernels("dynamic.{}", jtomo.dynamic, problem)


def main(words: list[str]) -> None:
    print("| kernel | scatters | gathers | while loops | all |\n|---|---|---|---|---|")
    for kernels in (flow_kernels, matrix_kernels, kalman_kernels, other_kernels):
        for name, build in kernels():
            if not words or any(word in name for word in words):
                found = operations(*build())
                print(f"| {name} | {found['scatter']} | {found['gather']} | {found['while']} | {found.total():,} |")


if __name__ == "__main__":
    main(sys.argv[1:])
