"""Networks and simulated trips for the studies of Yin, Wang, Wang and Adams (2015), whose own trips are unpublished."""

import os
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import jtomo
from jtomo.times import TimeProblem

NINE_LINK_ROUTES = Path(jtomo.__file__).parent / "examples/times/routes.csv"
# Table 2.
NINE_LINK_MEANS = np.array([72.6, 59.6, 68.9, 53.6, 63.0, 66.7, 57.0, 63.3, 68.9])
NINE_LINK_SPREADS = np.array([18.7, 10.7, 8.1, 14.5, 17.8, 14.4, 12.0, 13.7, 18.3])
TABLE_8 = ("p123", "p1983", "p456", "p56", "p798", "p479")


@dataclass(frozen=True)
class Case:
    """True link times in the order of `routes.links`, and how many trips take each route, labelled and not."""

    routes: jtomo.Routes
    means: np.ndarray
    spreads: np.ndarray
    labelled: np.ndarray
    unlabelled: np.ndarray

    def simulate(self, rng: np.random.Generator, distribution: str = "normal") -> TimeProblem:
        """Each trip adds up a time of its own on each link."""
        route = np.tile(np.arange(len(self.routes)), 2).repeat(np.r_[self.labelled, self.unlabelled])
        legs = self.routes.incidence().T.tocsr()[route].tocoo()
        means = self.means[legs.col]
        spreads = self.spreads[legs.col]
        noise = rng.normal(size=legs.nnz)
        if distribution == "lognormal":
            mu, sigma = log_parameters(means, spreads)
            times = np.exp(mu + sigma * noise)
        else:
            times = means + spreads * noise
        # A normal time is very rarely negative, which no stamps can show.
        durations = np.abs(np.bincount(legs.row, times))
        shown = np.arange(len(route)) < self.labelled.sum()
        return TimeProblem.from_arrays(self.routes, durations, np.where(shown, route, -1), self.routes.pair_of[route])


def log_parameters(means: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Mu and Sigma."""
    variances = np.log1p((spreads / means) ** 2)
    return np.log(means) - variances / 2, np.sqrt(variances)


def nine_links(single: int = 50, multiple: int = 50, unknown: bool = True) -> Case:
    """Table 1: trips on each link, on each route of Table 8, and unlabelled from A to F and from C to D."""
    table = pd.read_csv(NINE_LINK_ROUTES, dtype=str)
    routes = jtomo.Routes(*(table[name].tolist() for name in table.columns[:3]), [s.split() for s in table["links"]])
    labelled = [
        single if len(path) == 1 else multiple * (name in TABLE_8)
        for name, path in zip(routes.ids, routes.paths, strict=True)
    ]
    unlabelled = [unknown * {"p123": 100, "p456": 100, "p798": 50}.get(name, 0) for name in routes.ids]
    return Case(routes, NINE_LINK_MEANS, NINE_LINK_SPREADS, np.array(labelled), np.array(unlabelled))


def grid(rows: int, columns: int) -> list[tuple[int, int]]:
    """The links of a grid of two-way streets. Four by six nodes have 76, as Sioux Falls has."""
    nodes = np.arange(1, rows * columns + 1).reshape(rows, columns)
    streets = [pair for line in (*nodes.tolist(), *nodes.T.tolist()) for pair in pairwise(line)]
    return streets + [(head, tail) for tail, head in streets]


def sioux_falls() -> tuple[str, list[tuple[int, int]]]:
    """The links of Sioux Falls if JTOMO_DATA has it, and otherwise of a grid of its size; and which it is."""
    path = Path(os.environ.get("JTOMO_DATA", "no-data")) / "formats/tntp/SiouxFalls_net.tntp"
    if not path.exists():
        return "a grid the size of Sioux Falls", grid(4, 6)
    network = jtomo.read_network(path)
    return "Sioux Falls", [(int(tail), int(head)) for tail, head in (link.split("-") for link in network.links)]


def network_case(
    links: list[tuple[int, int]],
    *,
    single: int = 10,
    multiple: int = 550,
    pairs: int = 5,
    per_pair: int = 60,
    labelled_pairs: int = 55,
    seed: int = 0,
) -> Case:
    """Table 5: means of 40 to 70 and spreads of 6 to 20. `pairs` pairs have unlabelled trips on three routes each."""
    rng = np.random.default_rng(seed)
    size = np.max(links) + 1
    means, spreads = rng.uniform(40, 70, len(links)), rng.uniform(6, 20, len(links))
    graph = sparse.csr_array((means, np.array(links, np.int32).T), shape=(size, size))
    distant = np.argwhere(np.isin(csgraph.shortest_path(graph, unweighted=True), range(2, 9)))
    chosen = rng.permutation(distant)[: labelled_pairs + pairs].tolist()
    paths = list(links)
    labelled = [single] * len(links)
    unlabelled = [0] * len(links)
    for index, (origin, destination) in enumerate(chosen):
        hidden = index >= labelled_pairs
        for before in csgraph.yen(graph, origin, destination, 3 if hidden else 1, return_predecessors=True)[1]:
            path = [destination]
            while path[0] != origin:
                path.insert(0, int(before[path[0]]))
            paths.append(tuple(path))
            labelled.append(0 if hidden else (multiple + index) // labelled_pairs)
        count = len(paths) - len(unlabelled)
        unlabelled += rng.multinomial(per_pair * hidden, rng.dirichlet([4] * count)).tolist()
    routes = jtomo.Routes(
        [f"r{index}" for index in range(len(paths))],
        [str(path[0]) for path in paths],
        [str(path[-1]) for path in paths],
        [[f"{tail}-{head}" for tail, head in pairwise(path)] for path in paths],
    )
    return Case(routes, means, spreads, np.array(labelled), np.array(unlabelled))


def as_tables(problem: TimeProblem, rng: np.random.Generator, unit: str = "ms") -> dict[str, pd.DataFrame]:
    """The input tables of `jtomo times`, with entries spread from 07:00 to 10:00."""
    routes = problem.routes
    order = rng.permutation(len(problem))
    entry = np.datetime64("2025-06-02T07:00") + np.sort(rng.integers(3 * 3600, size=len(problem))).astype("m8[s]")
    exit_ = entry + np.rint(problem.durations[order] * {"s": 1, "ms": 1e3}[unit]).astype(f"m8[{unit}]")
    ids = np.array([*routes.ids, ""], object)[problem.route_of[order]]
    ends = {"origin": routes.origins, "destination": routes.destinations}
    return {
        "routes": pd.DataFrame({"route": routes.ids, **ends, "links": map(" ".join, routes.paths)}),
        "trips": routes.pairs.iloc[problem.pair_of[order]]
        .assign(route=ids, entry=entry, exit=exit_)
        .reset_index(drop=True),
    }
