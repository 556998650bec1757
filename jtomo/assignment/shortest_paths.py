"""Shortest paths for many pairs of zones at once, by Dijkstra's algorithm on the host."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jtomo.network.graph import Network

_TREE_ENTRIES = 2**23


class ShortestPaths:
    """A network as a graph whose edges cross one link or none, with the pairs of zones to join."""

    def __init__(
        self,
        network: Network,
        origins: Sequence[str],
        destinations: Sequence[str],
        closed: Bool[np.ndarray, " link"] | None = None,
    ) -> None:
        self.links = len(network.links)
        (self._origin_of, starts), (destination_of, ends) = (
            pd.factorize(np.asarray(zones, object)) for zones in (origins, destinations)
        )
        build = _by_nodes if network.turns is None and network.zones else _by_links
        edges, self._sources, sinks = build(network, starts.tolist(), ends.tolist())
        self._sink_of = sinks[destination_of]
        self._vertices = max(edges[:2].max(initial=0), self._sources.max(), sinks.max()) + 1
        if closed is not None:
            edges = edges[:, ~np.append(closed, False)[edges[2]]]
        self._tails, self._heads, self._link_of = edges[:, np.argsort(edges[0], kind="stable")].astype(np.int32)
        self._first_edge = np.searchsorted(self._tails, np.arange(self._vertices + 1)).astype(np.int32)

    def least(self, costs: Float[np.ndarray, " link"]) -> Float[np.ndarray, " pair"]:
        """Each pair's least cost, which is infinite if it has no route."""
        return self.search(costs, np.zeros(len(self._sink_of)))[0]

    def search(
        self, costs: Float[np.ndarray, " link"], to_beat: Float[np.ndarray, " pair"]
    ) -> tuple[Float[np.ndarray, " pair"], Int[np.ndarray, " route"], sparse.csr_array]:
        """Each pair's least cost, which is infinite if it has no route; and the pairs that beat `to_beat`, with their routes.

        The routes are the rows of a matrix, whose entries are in the order of travel.
        """
        weights = np.append(costs, 0.0)[self._link_of]
        graph = sparse.csr_array((weights, self._heads, self._first_edge), (self._vertices,) * 2)
        least, pairs, routes = np.empty(len(to_beat)), [], []
        at_once = max(_TREE_ENTRIES // max(len(weights), self._vertices), 1)
        for first in range(0, len(self._sources), at_once):
            reach, parent = csgraph.dijkstra(
                graph, indices=self._sources[first : first + at_once], return_predecessors=True
            )
            served = np.flatnonzero((self._origin_of >= first) & (self._origin_of < first + at_once))
            ends = (self._origin_of[served] - first) * self._vertices + self._sink_of[served]
            least[served] = reach.ravel()[ends]
            better = least[served] < to_beat[served]
            pairs.append(served[better])
            routes.append(self._trace(parent, ends[better]))
        return least, np.concatenate(pairs), sparse.csr_array(sparse.vstack(routes, format="csr"))

    def _trace(self, parent: Int[np.ndarray, "origin vertex"], ends: Int[np.ndarray, " route"]) -> sparse.csr_array:
        """Walk back from these places in the flattened trees to their roots, all routes at once."""
        tree, edge = np.divmod(np.flatnonzero(parent[:, self._heads] == self._tails), len(self._heads))
        link_into, before = np.full((2, parent.size), -1, np.int32)
        places = tree * self._vertices + self._heads[edge]
        link_into[places], before[places] = self._link_of[edge], tree * self._vertices + self._tails[edge]
        lengths, walking, steps = np.zeros(len(ends), np.int32), np.arange(len(ends)), []
        while len(walking):
            links = link_into[ends]
            crossing = walking[links >= 0]
            lengths[crossing] += 1
            steps.append((crossing, lengths[crossing], links[links >= 0]))
            ends = before[ends]
            walking, ends = walking[ends >= 0], ends[ends >= 0]
        bounds = np.r_[0, lengths.cumsum()].astype(np.int32)
        entries = np.empty(bounds[-1], np.int32)
        for routes, from_end, links in steps:
            entries[bounds[routes + 1] - from_end] = links
        return sparse.csr_array((np.ones(len(entries), np.int8), entries, bounds), (len(lengths), self.links))


def _edges(tails: object, heads: object, links: object = -1) -> Int[np.ndarray, "3 edge"]:
    return np.array(np.broadcast_arrays(*(np.asarray(part, np.int64) for part in (tails, heads, links))))


def _by_nodes(network: Network, starts: list[str], ends: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, sources and sinks with nodes as the vertices, which is quickest where every turn is allowed."""
    tails, heads = network.nodes
    leaving = dict(zip([*network.tails, *network.heads], np.r_[tails, heads].tolist(), strict=True))
    # A node that may not be passed is entered at a vertex of its own, which leads nowhere.
    closed = sorted(network.closed & leaving.keys())
    entering = leaving | {node: len(leaving) + number for number, node in enumerate(closed)}
    heads, links, size = np.array([entering[node] for node in network.heads]), np.arange(len(tails)), len(leaving)
    size += len(closed)
    # A tree records only the vertex before each, so a second link between two nodes passes a vertex of its own.
    parallel = pd.DataFrame({"tail": tails, "head": heads}).duplicated().to_numpy()
    midpoints = size + np.arange(parallel.sum())
    size += len(midpoints)
    edges = [
        _edges(tails[~parallel], heads[~parallel], links[~parallel]),
        _edges(tails[parallel], midpoints, links[parallel]),
        _edges(midpoints, heads[parallel]),
    ]
    terminals = [], []
    for zones, vertex_of, found in zip((starts, ends), (leaving, entering), terminals, strict=True):
        for zone in zones:
            vertices = sorted({vertex_of[node] for node in network.zones[zone] if node in vertex_of})
            found.append(vertices[0] if len(vertices) == 1 else size)
            if len(vertices) != 1:
                edges.append(_edges(size, vertices) if zones is starts else _edges(vertices, size))
                size += 1
    return np.concatenate(edges, axis=1), np.array(terminals[0]), np.array(terminals[1])


def _by_links(network: Network, starts: list[str], ends: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same with links as the vertices and turns as the edges, so that a turn can be banned."""
    before, after = network.allowed_turns.T
    sources = len(network.links) + np.arange(len(starts))
    sinks = len(network.links) + len(starts) + np.arange(len(ends))
    edges = [_edges(before, after, after)]
    for source, zone in zip(sources, starts, strict=True):
        edges.append(_edges(source, network.zone_links[zone][0], network.zone_links[zone][0]))
    edges += [_edges(network.zone_links[zone][1], sink) for sink, zone in zip(sinks, ends, strict=True)]
    return np.concatenate(edges, axis=1), sources, sinks
