"""Sensible routes for many pairs at once, from one shortest-path tree out of each origin and one into each destination.

Every link gives a candidate: the shortest way to it, then the shortest way on. The cheapest candidates are kept if
they have no loop, are not much longer than the best, and do not mostly repeat a route already kept.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jtomo.base.resources import cores
from jtomo.network.graph import Network

_CANDIDATES_A_ROUTE, _MOST_OVERLAP = 5, 0.9
_TREE_ENTRIES = 2**24


class Found(NamedTuple):
    """Routes by pair and then by cost: their pair, cost and path size, and all their link numbers end to end."""

    pair: Int[np.ndarray, " route"]
    cost: Float[np.ndarray, " route"]
    size: Float[np.ndarray, " route"]
    length: Int[np.ndarray, " route"]
    links: Int[np.ndarray, " entry"]


class _Trees(NamedTuple):
    """The time from the end of each link to each destination, and the link to take next (−1 on arrival)."""

    cost: Float[np.ndarray, "destination link"]
    next: Int[np.ndarray, "destination link"]


def search(
    network: Network, origins: Sequence[str], destinations: Sequence[str], per_pair: int, detour: float
) -> list[Found]:
    """Routes for each (origin, destination), in batches. A pair that cannot be reached has none."""
    # A link of no time would be no edge to SciPy, and would let ties run round in loops.
    times = network.times + 1e-7 * (network.times.mean() or 1)
    (starts, origin_of), (ends, destination_of) = (
        np.unique(np.array(ids, object), return_inverse=True) for ids in (origins, destinations)
    )
    before, after, size = *network.allowed_turns.T, len(times)
    forward = _graph(before, after, times[after], size, [network.zone_links[zone][0] for zone in starts], times)
    backward = _graph(
        after, before, times[after], size, [network.zone_links[zone][1] for zone in ends], np.full(size, 1e-30)
    )
    found = []
    chunk = max(_TREE_ENTRIES // backward.shape[0], 1)
    for first in range(0, len(ends), chunk):
        trees = _Trees(*_tree(backward, size + np.arange(first, min(first + chunk, len(ends))), size))
        wanted = np.flatnonzero((destination_of >= first) & (destination_of < first + chunk))
        wanted = wanted[np.argsort(origin_of[wanted], kind="stable")]

        def from_origin(pairs: np.ndarray, trees: _Trees = trees, first: int = first) -> Found:
            cost, previous = _tree(forward, size + origin_of[pairs[0]], size)
            onward = _Trees(*(part[destination_of[pairs] - first] for part in trees))
            paths, costs = _candidates(cost, previous, onward, _CANDIDATES_A_ROUTE * (per_pair - 1) + 1, detour)
            return _select(network, times, pairs, paths, costs, per_pair)

        with ThreadPoolExecutor(min(cores(), 8)) as pool:
            found += pool.map(from_origin, np.split(wanted, np.flatnonzero(np.diff(origin_of[wanted])) + 1))
    return found


def _graph(
    sources: np.ndarray, targets: np.ndarray, costs: np.ndarray, size: int, zones: list[list[int]], entry: np.ndarray
) -> sparse.csr_array:
    """Links are the vertices, so parallel links and banned turns need nothing special. Each zone adds one more."""
    joined = np.array([link for links in zones for link in links], int)
    zone_of = size + np.repeat(np.arange(len(zones)), [len(links) for links in zones])
    places = np.r_[sources, zone_of].astype(np.int32), np.r_[targets, joined].astype(np.int32)
    return sparse.csr_array((np.r_[costs, entry[joined]], places), (size + len(zones),) * 2)


def _tree(graph: sparse.csr_array, roots: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    cost, parent = (part[..., :size] for part in csgraph.dijkstra(graph, indices=roots, return_predecessors=True))
    return cost, np.where((parent < 0) | (parent >= size), -1, parent)


def _candidates(
    cost: np.ndarray, previous: np.ndarray, onward: _Trees, most: int, detour: float
) -> tuple[Int[np.ndarray, "pair candidate step"], Float[np.ndarray, "pair candidate"]]:
    """The cheapest distinct candidates, as link numbers padded with −1 at both ends."""
    total = cost[None] + onward.cost
    links = np.arange(len(cost))
    # A link gives the same route as the one before it, if that one's way on leads through it.
    total[(onward.next[:, previous] == links) & (previous >= 0)] = np.inf
    via = np.argpartition(total, min(most, len(links)) - 1, axis=1)[:, :most]
    via = np.take_along_axis(via, np.argsort(np.take_along_axis(total, via, 1), axis=1, kind="stable"), 1)
    costs = np.take_along_axis(total, via, 1)
    costs[costs > detour * costs[:, :1]] = np.inf
    steps = [np.where(np.isfinite(costs), via, -1).astype(np.int32)]
    rows = np.arange(len(via))[:, None]
    while (step := np.where(steps[0] >= 0, previous[steps[0]], -1)).max() >= 0:
        steps.insert(0, step)
    while (step := np.where(steps[-1] >= 0, onward.next[rows, steps[-1]], -1)).max() >= 0:
        steps.append(step)
    return np.stack(steps, axis=-1), costs


def _repeats(values: Int[np.ndarray, "... step"]) -> Bool[np.ndarray, "..."]:
    values = np.sort(values, axis=-1)
    return ((values[..., 1:] == values[..., :-1]) & (values[..., 1:] >= 0)).any(axis=-1)


def _select(
    network: Network, times: np.ndarray, pairs: np.ndarray, paths: np.ndarray, costs: np.ndarray, per_pair: int
) -> Found:
    rows = np.arange(len(pairs))
    tails, heads = (np.append(nodes, -1).astype(np.int32) for nodes in network.nodes)
    open_ = np.isfinite(costs) & ~_repeats(heads[paths]) & ~_repeats(tails[paths])
    # Where turns are banned, even the shortest route may have to pass a node twice.
    open_[:, 0] = np.isfinite(costs[:, 0])
    kept = np.zeros_like(open_)
    spent = np.append(times, 0)[paths]
    users = np.zeros((len(pairs), len(times) + 1), np.int16)
    for _ in range(per_pair):
        taken, best = open_.any(axis=1), open_.argmax(axis=1)
        if not taken.any():
            break
        kept[rows[taken], best[taken]] = True
        on_route = np.zeros(users.shape, bool)
        on_route[rows[taken, None], paths[rows[taken], best[taken]]] = True
        users += on_route
        shared = np.einsum("pcs,pcs->pc", spent, on_route[rows[:, None, None], paths])
        open_ &= ~kept & (shared <= _MOST_OVERLAP * costs)
    row, paths = np.nonzero(kept)[0], paths[kept]
    size = (spent[kept] / np.maximum(users[row[:, None], paths], 1)).sum(axis=1) / costs[kept]
    return Found(pairs[row], costs[kept], size, (paths >= 0).sum(axis=1), paths[paths >= 0])
