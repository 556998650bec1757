"""Shorter moves for the same lattice.

In a greedy basis every move runs through the same few busy routes, so moves are long and cannot be taken together.
Subtracting the move of a much busier route cancels the part that the two share, and costs little in mixing, because
that route has slack of its own.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

_BUSIER, _USUAL_JUMP = 3.0, 5.0
_MOST_PARTNERS, _CHUNK, _PASSES = 2048, 1024, 6


def shorten(
    moves: sparse.csr_array, weight: Float[np.ndarray, " column"], jump: float = _USUAL_JUMP
) -> sparse.csr_array:
    """Subtract from each move those whose quietest coordinate is much busier than its own, while that shortens it."""
    if not moves.shape[0]:
        return moves
    quietest = np.minimum.reduceat(weight[moves.indices], moves.indptr[:-1])
    order = np.argsort(-quietest, kind="stable")
    moves = moves[order]
    quietest = quietest[order]
    generator = np.random.default_rng(0)
    # Even a quiet coordinate moves by about `jump` when it moves at all, and its partner must have room for that.
    allowed = np.searchsorted(-quietest, -_BUSIER * np.maximum(quietest, jump), side="right").clip(max=_MOST_PARTNERS)
    original = moves[: allowed.max()]
    for _ in range(_PASSES if allowed.any() else 0):
        partners = sparse.vstack([original, moves[: allowed.max()]], format="csr")
        partners = sparse.vstack([partners, -partners], format="csr")
        chosen = [
            _best_partners(moves[first : first + _CHUNK], partners, allowed[first : first + _CHUNK], generator)
            for first in range(0, len(order), _CHUNK)
        ]
        choice = sparse.vstack(chosen, format="csr")
        if not choice.nnz:
            break
        moves = moves - choice @ partners
        moves.eliminate_zeros()
    return moves


def _best_partners(
    moves: sparse.csr_array, partners: sparse.csr_array, allowed: np.ndarray, generator: np.random.Generator
) -> sparse.csr_array:
    """A row for each move, with a 1 at the partner that shortens it most. Ties fall at random, which spreads the load."""

    def signs(vectors: sparse.csr_array) -> sparse.csr_array:
        return sparse.hstack([vectors > 0, vectors < 0], format="csr").astype(np.int32)

    shared = (signs(moves) @ signs(partners).T).tocoo()
    saving = 2 * shared.data - abs(partners).sum(axis=1)[shared.col]
    useful = (saving > 0) & (shared.col % (partners.shape[0] // 4) < allowed[shared.row])
    rows, columns = shared.row[useful], shared.col[useful]
    ranked = np.lexsort((generator.random(len(rows)), -saving[useful], rows))
    best = ranked[np.unique(rows[ranked], return_index=True)[1]]
    return sparse.csr_array((np.ones(len(best), np.int64), (rows[best], columns[best])), shared.shape)
