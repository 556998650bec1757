"""Fitting lattice moves, and the window to search along each, to the points that a pilot visited."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.arrays import AnyArray
from jtomo.lattice.basis import distinct
from jtomo.lattice.fibre import slack
from jtomo.lattice.region import Region

Moves = Int[np.ndarray, "move route"]
_WINDOW_SDS, _SHORTEST_WINDOW = 8, 4
_POINTS_A_DIMENSION, _MOST_REDUCED = 8, 128
# The variance of rounding, which keeps the precision of a fixed route finite.
_ROUNDING = 1 / 12


class Directions(NamedTuple):
    """A sweep takes the first `main` moves, and the next `extra` of the `reserve` that follow. The rest are padding."""

    moves: Int[AnyArray, "move route"]
    windows: Float[AnyArray, " move"]
    main: Int[AnyArray, ""]
    reserve: Int[AnyArray, ""]
    extra: Int[AnyArray, ""]


def fit_directions(
    region: Region,
    visited: Int[np.ndarray, "point route"],
    leaders: Int[np.ndarray, "leader route"],
    constant: Bool[np.ndarray, " route"] | None = None,
) -> Directions:
    """The adaptive basis, the same reduced along the law's ridges, and a reserve that also leaps between the `leaders`."""
    variance = visited.var(axis=0)
    usual = slack(visited.mean(axis=0), variance)
    # The swap space needs routes that are free to vary, and under a sharp law a busy route is not.
    weight = np.minimum(variance, usual * (1 + usual)) + 1e-3
    main, reserve = region.moves(weight, leaders)
    if constant is not None:
        main = np.r_[main, region.blocked(np.r_[main, reserve], leaders, constant)[0]]

    precision = sparse.diags_array(1 / (variance + _ROUNDING))
    if 1 < len(main) <= min(len(visited) / _POINTS_A_DIMENSION, _MOST_REDUCED):
        precision = np.linalg.inv(np.cov(visited.T) + np.diag(_ROUNDING + 1e-12 * variance))
        main = _distinct(np.r_[main, _reduced(main, precision)])
    leaps = (leaders[:, None] - leaders[None])[np.triu_indices(len(leaders), 1)]
    reserve = _distinct(np.r_[main, reserve, leaps])[len(_distinct(main)) :]

    moves = np.r_[main, reserve]
    conditional_sd = ((moves @ precision) * moves).sum(axis=1) ** -0.5
    windows = np.maximum(np.ceil(_WINDOW_SDS * conditional_sd), _SHORTEST_WINDOW)
    extra = min(len(reserve), max(len(main) // 2, 4))
    # Padding to a power of two lets most phases share one compiled program.
    padding = max(256, 1 << len(moves).bit_length()) - len(moves)
    sizes = (np.array(size, np.int32) for size in (len(main), len(reserve), extra))
    return Directions(np.pad(moves, ((0, padding), (0, 0))), np.pad(windows, (0, padding)), *sizes)


def _reduced(moves: Moves, precision: Float[np.ndarray, "route route"]) -> Moves:
    """Pairwise (Lagrange-Gauss) lattice reduction in the norm uᵀPu, which leaves moves that the law lets go far."""
    moves = moves.copy()
    for _ in range(20 * len(moves)):
        gram = moves @ precision @ moves.T
        norms = gram.diagonal()
        multiples = np.rint(gram / norms[None])
        saving = multiples * (2 * gram - multiples * norms[None]) / norms[:, None]
        # A saving of everything would cancel a move against itself or its multiple.
        saving[saving > 1 - 1e-12] = 0
        move, partner = np.unravel_index(saving.argmax(), saving.shape)
        if saving[move, partner] < 0.1:
            break
        moves[move] -= int(multiples[move, partner]) * moves[partner]
        if not moves[move].any():
            moves = np.delete(moves, move, axis=0)
    return moves


def _distinct(moves: Moves) -> Moves:
    return distinct(sparse.csr_array(moves[moves.any(axis=1)])).toarray()
