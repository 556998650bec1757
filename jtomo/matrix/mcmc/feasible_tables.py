"""Whole-number tables with given margins, as flows through the graph whose edges are the allowed pairs."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

# SciPy's maximum flow counts in 32 bits, and adds an edge's capacity to that of its reverse.
MOST_TRIPS = 10**9

Table = Int[np.ndarray, "origin destination"]
Mask = Bool[np.ndarray, "origin destination"]


def fill(
    table: Table,
    allowed: Mask,
    departures: Int[np.ndarray, " origin"],
    arrivals: Int[np.ndarray, " destination"],
    most: int = MOST_TRIPS,
) -> Table:
    """Add as many trips as these margins have room for, up to `most`, moving others where that helps."""
    rows, size = len(table), sum(table.shape)
    room = np.maximum(departures - table.sum(axis=1), 0), np.maximum(arrivals - table.sum(axis=0), 0)
    if not (room[0].any() and room[1].any() and most > 0):
        return table
    inner = _changes(table, allowed).tocoo()
    entry, source, sink = size + np.arange(3)
    tails = np.r_[inner.row, np.full(rows, entry), np.arange(rows, size), source]
    heads = np.r_[inner.col, np.arange(rows), np.full(size - rows, sink), entry]
    capacities = np.r_[inner.data, *room, most].astype(np.int32)
    graph = sparse.csr_array((capacities, (tails.astype(np.int32), heads.astype(np.int32))), (size + 3, size + 3))
    return table + csgraph.maximum_flow(graph, source, sink).flow[:rows, rows:size].toarray()


def shortage(table: Table, allowed: Mask, departures: Int[np.ndarray, " origin"]) -> tuple[np.ndarray, np.ndarray]:
    """From a table that `fill` could not complete: origins that send more than all their destinations receive."""
    short = np.flatnonzero(table.sum(axis=1) < departures)
    reached = np.isfinite(csgraph.dijkstra(_changes(table, allowed), indices=short, unweighted=True, min_only=True))
    return np.flatnonzero(reached[: len(table)]), np.flatnonzero(reached[len(table) :])


def support_of(table: Table, allowed: Mask) -> Mask:
    """The pairs that hold trips in some table with the margins of this one."""
    component = csgraph.connected_components(_changes(table, allowed), connection="strong")[1]
    return allowed & (component[: len(table), None] == component[len(table) :])


def rounded(
    trips: Float[np.ndarray, "origin destination"],
    allowed: Mask,
    departures: Int[np.ndarray, " origin"],
    arrivals: Int[np.ndarray, " destination"],
    generator: np.random.Generator,
) -> Table:
    """A random table with exactly these margins, near real-valued `trips` that have about the same."""
    table = np.floor(trips + generator.random(trips.shape)).astype(np.int64) * allowed
    for lines, totals in ((table, departures), (table.T, arrivals)):
        for line, excess in zip(lines, lines.sum(axis=1) - totals, strict=True):
            if excess > 0:
                line -= generator.multivariate_hypergeometric(line, excess)
    # The likely pairs come first, since a trip put on a very unlikely one would be a poor start.
    for usable in (allowed & (trips > 0.5), allowed & (trips > 0.01), allowed):
        table = fill(table, usable, departures, arrivals)
    return table


def _changes(table: Table, allowed: Mask) -> sparse.csr_array:
    """An edge from an origin to a destination for trips that can be added, and one back for those that can go."""
    blocks = [[None, sparse.csr_array(allowed) * MOST_TRIPS], [sparse.csr_array(table.T), None]]
    return sparse.block_array(blocks, format="csr")
