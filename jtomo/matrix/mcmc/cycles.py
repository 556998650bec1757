"""A basis of moves that keep both margins: cycles of pairs that gain and lose trips in turn.

The paper closes every pair's cycle through the last row and column (equation 2.8), where a small cell blocks it.
Here the busiest spanning forest takes their place. The other pairs follow in tiers, from busy to quiet, and each is
closed by the path with most room through the forest and the earlier tiers. The moves are triangular in that order,
so they span every table with the same margins, whichever pairs are forbidden.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jtomo.lattice.schedule import Layout, Schedule, pack
from jtomo.matrix.mcmc.feasible_tables import Mask
from jtomo.matrix.mcmc.quiet_swaps import QuietSwaps, are_quiet, crossing_swaps

# A path pays this much for each pair, so that a long one must have much more room than a short one.
_TOLL = 0.15
# Lengths are jittered afresh for every few origins. Moves that spread over many paths can be taken together.
_JITTER, _JITTERS = 0.35, 24
_CARRYING_TIERS = 5
_RESERVE_MOVES, _MOST_RESERVES = 4096, 8


def schedule_of(
    mean: Float[np.ndarray, "origin destination"] | None,
    variance: Float[np.ndarray, "origin destination"],
    support: Mask,
    tight: bool,
    generator: np.random.Generator,
) -> tuple[Schedule, QuietSwaps | None]:
    """The basis for these variances, and on small tables a reserve of other bases for when its moves are blocked.

    Given the `mean`, a large table's quiet swaps are set apart.
    """
    main = cycle_basis(variance, support, generator)
    others = [
        cycle_basis(generator.lognormal(0, 1, support.shape) * np.sqrt(variance), support, generator)
        for _ in range(min(_RESERVE_MOVES // support.size, _MOST_RESERVES))
    ]
    # The layout follows from the shape alone, so that new data do not compile again. A cycle passes each zone
    # once, so on small tables a round fits any of them, and on large ones none comes near.
    zones = min(support.shape)
    entries = 4 * -(-max(zones, min(2 * zones, 32)) // 4)
    width = max(round(entries / 4.6), 1)
    layout = Layout(64 + 5 * (1 + len(others)) * support.size // width, width, entries)
    swaps = None
    if mean is not None and not others and main.shape[0]:
        quiet = are_quiet(main, mean.ravel(), variance.ravel())
        listed = sparse.vstack([main[quiet], crossing_swaps(mean * support, generator)], format="csr")
        main, swaps = main[~quiet], QuietSwaps.of(listed, variance.ravel(), max(zones // 4, 1))
    return pack(main, sparse.vstack([main[:0], *others], format="csr"), layout, tight), swaps


def cycle_basis(
    variance: Float[np.ndarray, "origin destination"], support: Mask, generator: np.random.Generator
) -> sparse.csr_array:
    """A move in each row, over the flattened table."""
    shape = support.shape
    room = np.where(support, np.maximum(variance, 1e-9) * generator.lognormal(0, 0.02, shape), 0)
    forest = csgraph.minimum_spanning_tree(_graph(support, 1 / room[support]))
    in_forest = (forest + forest.T)[: shape[0], shape[0] :].toarray() > 0
    tiers = np.where(support & ~in_forest, _tiers(room), -1)
    moves = [sparse.csr_array((0, support.size), dtype=np.int64)]
    for tier in np.unique(tiers[tiers >= 0]):
        carriers = support & (tiers < min(tier, _CARRYING_TIERS))
        closing = tiers == tier
        lengths = 1 / room[carriers] + _TOLL / max(np.median(room[closing]), 1)
        origins = np.flatnonzero(closing.any(axis=1))
        before = np.empty((shape[0], sum(shape)), np.int32)
        for some in np.array_split(generator.permutation(origins), min(len(origins), _JITTERS)):
            graph = _graph(carriers, lengths * generator.lognormal(0, _JITTER, len(lengths)))
            before[some] = csgraph.dijkstra(graph, directed=False, indices=some, return_predecessors=True)[1]
        moves.append(_cycles(closing, before))
    return sparse.vstack(moves, format="csr")


def _graph(pairs: Mask, lengths: Float[np.ndarray, " pair"]) -> sparse.csr_array:
    """Origins are the first nodes and destinations the rest."""
    rows, columns = (index.astype(np.int32) for index in np.nonzero(pairs))
    return sparse.csr_array((lengths, (rows, len(pairs) + columns)), (sum(pairs.shape),) * 2)


def _tiers(room: Float[np.ndarray, "origin destination"]) -> Int[np.ndarray, "origin destination"]:
    """Each tier is twice the one before. A pair ranks by its best place: overall, in its row or in its column."""
    overall = np.argsort(np.argsort(-room, axis=None)).reshape(room.shape) / sum(room.shape)
    places = [np.argsort(np.argsort(-room, axis), axis) for axis in (0, 1)]
    return np.log2(np.maximum(np.minimum.reduce([overall, *places]), 1)).astype(int)


def _cycles(closing: Mask, before: Int[np.ndarray, "origin node"]) -> sparse.csr_array:
    """Walk from each pair's destination back to its origin, where `before` gives the next node on the way."""
    rows, columns = closing.shape
    origin, destination = np.nonzero(closing)
    count = len(origin)
    move = np.arange(count)
    node = rows + destination
    sign = 1
    parts = [(np.full(count, sign), move, origin * columns + destination)]
    while len(move):
        following, sign = before[origin, node], -sign
        cell = np.minimum(node, following) * columns + np.maximum(node, following) - rows
        parts.append((np.full(len(move), sign), move, cell))
        move, origin, node = (part[following != origin] for part in (move, origin, following))
    signs, moves, cells = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((signs, (moves, cells)), (count, closing.size))
