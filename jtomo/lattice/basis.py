"""Lattice bases (Hazelton, 2015, section 4.3): the busiest independent columns form the swap space for all the others."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, sparse

# Columns are made dense this many at a time, never all together.
_CHUNK = 1024
_LARGEST_SCALE = 12
_TOLERANCE = 1e-7


def independent_rows(matrix: sparse.sparray) -> Int[np.ndarray, " rank"]:
    gram = (matrix @ matrix.T).toarray().astype(float)
    if not gram.any():
        return np.zeros(0, int)
    _, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-10 * gram.max())
    return np.sort(pivots[:rank] - 1)


def swap_space(matrix: sparse.csc_array, order: Int[np.ndarray, " column"]) -> Int[np.ndarray, " rank"]:
    """Going through `order`, each column that is not in the span of those before it. The rows must be independent."""
    rank = matrix.shape[0]
    beyond, chosen = np.eye(rank), []
    for first in range(0, len(order), _CHUNK):
        if len(chosen) == rank:
            break
        columns = order[first : first + _CHUNK]
        rest = (matrix[:, columns].T @ beyond).T
        while len(new := np.flatnonzero(np.einsum("ij,ij->j", rest, rest) > _TOLERANCE**2)):
            chosen.append(columns[new[0]])
            # A Householder reflection turns the new column onto the first axis, which is then dropped.
            mirror = rest[:, new[0]].copy()
            mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
            mirror *= np.sqrt(2) / np.linalg.norm(mirror)
            columns, rest = columns[new[1:]], rest[:, new[1:]]
            rest = rest[1:] - np.outer(mirror[1:], mirror @ rest)
            beyond = beyond[:, 1:] - np.outer(beyond @ mirror, mirror[1:])
    return np.array(chosen, int)


def circuits(
    matrix: sparse.csc_array, basic: Int[np.ndarray, " rank"], free: Int[np.ndarray, " free"]
) -> tuple[sparse.csr_array, Bool[np.ndarray, " free"]]:
    """A null vector for each free column (Hazelton, 2015, equation 12), and which of them had to be scaled up to be whole.

    A vector that no small scale makes whole is left out.
    """
    inverse = np.linalg.inv(matrix[:, basic].toarray().astype(float))
    size = matrix.shape[1]
    blocks = [sparse.csr_array((0, size), dtype=np.int64)]
    scaled = [np.zeros(0, bool)]
    for first in range(0, len(free), _CHUNK):
        columns = free[first : first + _CHUNK]
        swaps = -(matrix[:, columns].T @ inverse.T)
        scale = np.zeros(len(columns), np.int64)
        for factor in range(1, _LARGEST_SCALE + 1):
            left = np.flatnonzero(scale == 0)
            scale[left[_is_whole(factor * swaps[left]).all(axis=1)]] = factor
        swaps = np.rint(swaps * scale[:, None]).astype(np.int64)
        rows, places = np.nonzero(swaps)
        at = np.r_[rows, np.arange(len(columns))], np.r_[basic[places], columns]
        blocks.append(sparse.csr_array((np.r_[swaps[rows, places], scale], at), (len(columns), size))[scale > 0])
        scaled.append(scale != 1)
    moves = sparse.vstack(blocks, format="csr")
    # The exact test guards every draw against rounding in the inverse.
    return moves[abs(moves @ matrix.T).sum(axis=1) == 0], np.concatenate(scaled)


def basis_moves(matrix: sparse.csc_array, weight: Float[np.ndarray, " column"]) -> tuple[sparse.csr_array, np.ndarray]:
    """The moves of the greedy basis, and its swap space.

    Scaled moves skip lattice points (Hazelton, 2015, section 6), so their columns also get
    moves from a swap space of smaller determinant.
    """
    order = np.argsort(-weight, kind="stable")
    basic = swap_space(matrix, order)
    free = order[~np.isin(order, basic)]
    moves, scaled = circuits(matrix, basic, free)
    if not scaled.any():
        return moves, basic
    finer = _shrink_determinant(matrix, basic, free[scaled], weight)
    repairs, _ = circuits(matrix, finer, np.setdiff1d(np.r_[free[scaled], basic], finer))
    return distinct(sparse.vstack([moves, repairs], format="csr")), basic


def distinct(moves: sparse.csr_array, known: sparse.csr_array | None = None) -> sparse.csr_array:
    """The moves without repeats, opposites, or those already known."""
    both = moves if known is None else sparse.vstack([known, moves], format="csr")
    signatures = np.abs(both @ np.random.default_rng(0).integers(2**48, size=both.shape[1]))
    first = np.sort(np.unique(signatures, return_index=True)[1]) - (both.shape[0] - moves.shape[0])
    return moves[first[first >= 0]]


def _is_whole(values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    return np.abs(values - np.rint(values)) < _TOLERANCE


def _shrink_determinant(
    matrix: sparse.csc_array, basic: np.ndarray, fractional: np.ndarray, weight: np.ndarray
) -> Int[np.ndarray, " rank"]:
    """Swapping a column in on an entry c multiplies the determinant by |c|. Swap on |c| < 1, losing the least flow."""
    basic = basic.copy()
    for first in range(0, len(fractional), _CHUNK):
        columns = fractional[first : first + _CHUNK].copy()
        tableau = np.linalg.solve(matrix[:, basic].toarray(), matrix[:, columns].toarray())
        while (shrinks := ~_is_whole(tableau) & (np.abs(tableau) < 1)).any():
            merit = np.where(shrinks, (weight[columns][None] + 1) / (weight[basic][:, None] + 1), 0)
            row, column = np.unravel_index(merit.argmax(), merit.shape)
            entering = tableau[:, column].copy()
            pivot = tableau[row, column]
            tableau[:, column] = np.arange(len(basic)) == row
            entering[row] -= 1
            tableau -= np.outer(entering, tableau[row] / pivot)
            basic[row], columns[column] = columns[column], basic[row]
    return basic
