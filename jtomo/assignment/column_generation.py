"""Equilibrium over all the routes of a network: solve on the routes known, add any quicker ones, and repeat."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jtomo.assignment.choices import Loading
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.gradient_projection import user_equilibrium
from jtomo.assignment.paths import Paths
from jtomo.assignment.shortest_paths import ShortestPaths
from jtomo.base.clock import Clock
from jtomo.network.graph import Network

MOST_ROUNDS, _STEPS_A_ROUND, _LEAST_SIZE = 60, 2000, 1024
# A route is new only if it is cheaper by more than rounding, and in use only if its share is more than that.
_ROUNDING = 1e-12


class Assigned(NamedTuple):
    """An equilibrium on the host. `prices` are the links' costs, and `gap` is against every route of the network."""

    paths: Paths
    flows: Float[np.ndarray, " link"]
    prices: Float[np.ndarray, " link"]
    slopes: Float[np.ndarray, " link"]
    gap: float


@jax.jit
def _solve(loading: Loading, costs: LinkCosts, shares: jax.Array, gap: float) -> tuple[jax.Array, ...]:
    shares, _ = user_equilibrium(loading, costs, shares, gap, _STEPS_A_ROUND)
    flows = loading.flows(shares).clip(0)
    return shares, flows, costs(flows), costs.slope(flows)


class Assigner:
    """Finds user equilibria for some pairs of a network, every one of which has a route. Threads may share it."""

    def __init__(
        self,
        network: Network,
        origins: Sequence[str],
        destinations: Sequence[str],
        clock: Clock | None = None,
        closed: Bool[np.ndarray, " link"] | None = None,
    ) -> None:
        self.network, self.ends = network, (origins, destinations)
        self.closed = np.zeros(len(network.links), bool) if closed is None else closed
        self.shortest = ShortestPaths(network, origins, destinations, self.closed)
        self.pairs = len(origins)
        self._clock = clock or Clock()
        self._compiled: dict[int, Callable] = {}
        self._compiling = threading.Lock()

    def all_or_nothing(self, prices: Float[np.ndarray, " link"]) -> Paths:
        _, pairs, routes = self.shortest.search(prices, np.full(self.pairs, np.inf))
        return Paths(routes, pairs, np.ones(len(pairs)), self.pairs)

    def __call__(
        self,
        demand: Float[np.ndarray, " pair"],
        costs: LinkCosts,
        gap: float,
        start: Paths | None = None,
        margin: float = 30.0,
    ) -> Assigned:
        """The equilibrium to this relative gap, or the nearest that was reached.

        `start` is any earlier one's routes. On the routes known, the gap is closed by a further `margin`: that is
        cheap, and settles the quiet links, which the gap hardly feels.
        """
        paths = self.all_or_nothing(costs.free_flow_time + costs.toll) if start is None else start
        reached, rounds = 1.0 if start is None else 10 * gap, 0
        while True:
            # The routes will change again, so a round need only close most of the last gap.
            paths, flows, prices, slopes = self.on_routes(paths, demand, costs, max(reached / 100, gap / margin))
            least, pairs, routes = self.shortest.search(prices, paths.least(prices) * (1 - _ROUNDING))
            total, before, rounds = flows @ prices, reached, rounds + 1
            reached = float(max(1 - demand @ least / total if total > 0 else 0, np.finfo(float).eps))
            stalled = not len(pairs) and reached >= before and rounds > 1
            if reached <= gap or stalled or rounds == MOST_ROUNDS:
                return Assigned(paths, flows, prices, slopes, reached)
            paths = Paths(
                sparse.csr_array(sparse.vstack([paths.incidence, routes], format="csr")),
                np.r_[paths.pair_of, pairs],
                np.r_[paths.shares, np.zeros(len(pairs))],
                self.pairs,
            )

    def on_routes(
        self, paths: Paths, demand: np.ndarray, costs: LinkCosts, gap: float
    ) -> tuple[Paths, np.ndarray, np.ndarray, np.ndarray]:
        """The equilibrium on these routes, less those that it leaves unused; and its flows, prices and slopes."""
        grouping = paths.grouped()
        loading, shares = grouping.loading(demand), grouping.pooled(demand)
        # Sizes lie on a ladder with few rungs, since each is compiled. A large demand skips the lowest.
        size = _LEAST_SIZE
        while size < max(loading.choices.size, self.pairs / 32):
            size *= 3
        padded = Loading(loading.choices.padded(size), loading.on_main, _padded(loading.trips, size))
        arguments = padded, costs, _padded(shares, size), float(gap)
        with jax.enable_x64(True):
            with self._compiling:
                if size not in self._compiled:
                    with self._clock.phase("compile"):
                        self._compiled[size] = _solve.lower(*arguments).compile()
            shares, flows, prices, slopes = map(np.asarray, self._compiled[size](*arguments))
        paths = grouping.shared(shares)
        return paths.only(paths.shares > _ROUNDING), flows, prices, slopes


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values.astype(float), (0, size - len(values)))
