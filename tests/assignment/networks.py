"""Small congested networks, and equilibria by a general optimiser over every route."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize

from jtomo.network import DelayCurves, Network


def network(ends, times, capacities, b=0.15, power=4.0, **more):
    tails, heads = ([str(node) for node in nodes] for nodes in zip(*ends, strict=True))
    delays = DelayCurves(
        capacities=np.asarray(capacities, float), b=np.asarray(b, float), power=np.asarray(power, float)
    )
    defaults = {
        "links": [f"{tail}-{head}" for tail, head in ends],
        "zones": {node: [node] for node in sorted({*tails, *heads})},
    }
    return Network(tails=tails, heads=heads, times=np.asarray(times, float), delays=delays, **defaults | more)


def trips(*rows):
    return pd.DataFrame(
        [(str(o), str(d), float(flow)) for o, d, flow in rows], columns=["origin", "destination", "flow"]
    )


def braess():
    """Costs 10x, 50 + x, 50 + x, 10x and 10 + x. Six trips split 2, 2, 2 and take 92; without 2-3 they take 83."""
    ends, tiny = [(1, 2), (1, 3), (2, 4), (3, 4), (2, 3)], 1e-8
    return network(ends, [tiny, 50, 50, tiny, 10], np.ones(5), [10 / tiny, 0.02, 0.02, 10 / tiny, 0.1], 1.0)


def grid(seed, side=3, pairs=8, load=120):
    generator = np.random.default_rng(seed)
    nodes = np.arange(side * side).reshape(side, side)
    ends = [(a, b) for rows in (nodes, nodes.T) for row in rows for a, b in itertools.pairwise(row)]
    ends += [(b, a) for a, b in ends]
    roads = network(ends, generator.uniform(1, 3, len(ends)), generator.uniform(0.6, 1.6, len(ends)) * load)
    joined = generator.permutation([(o, d) for o in nodes.flat for d in nodes.flat if o != d])[:pairs]
    return roads, trips(*((o, d, generator.uniform(0.3, 1.5) * load * (8 / pairs) ** 0.8) for o, d in joined))


def every_route(roads, origin, destination):
    def onward(node, seen, path):
        if node == destination:
            yield path
            return
        for link, (tail, head) in enumerate(zip(roads.tails, roads.heads, strict=True)):
            if tail == node and head not in seen and (head == destination or head not in roads.closed):
                yield from onward(head, seen | {head}, [*path, link])

    return list(onward(origin, {origin}, []))


def link_times(roads, flows):
    curves = roads.delays
    return roads.times * (1 + curves.b * (np.maximum(flows, 0) / curves.capacities) ** curves.power)


def beckmann_flows(roads, demand):
    """The link flows that minimise Beckmann's function, by SLSQP over all the loop-free routes."""
    routes = [(pair, path) for pair, row in enumerate(demand.values) for path in every_route(roads, *row[:2])]
    incidence = np.array([np.bincount(path, minlength=len(roads.links)) for _, path in routes], float).T
    of_pair = np.array([[pair == wanted for pair, _ in routes] for wanted in range(len(demand))], float)
    curves, unit = roads.delays, demand["flow"].mean()

    def objective(shares):
        flows = unit * incidence @ shares
        times = link_times(roads, flows)
        integral = flows * (roads.times + (times - roads.times) / (curves.power + 1))
        return integral.sum() / unit, incidence.T @ times

    wanted = demand["flow"].to_numpy() / unit
    found = optimize.minimize(
        objective,
        of_pair.T @ (wanted / of_pair.sum(axis=1)),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0),
        constraints=optimize.LinearConstraint(of_pair, wanted, wanted),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return unit * incidence @ found.x
