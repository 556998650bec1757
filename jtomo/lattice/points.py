"""Single whole-number solutions, by integer programming. Each program works in differences, so its numbers stay small."""

import numpy as np
import scipy  # `scipy.optimize` loads on use, and most runs never need it.
from jaxtyping import Bool, Float, Int
from scipy import sparse

# Limits on nodes, unlike limits on time, give the same answer on every run.
_MOST_NODES = 20_000
_INFEASIBLE = 2
MANY_COLUMNS, _COLUMNS_A_ROW = 1000, 10


def nearest_point(
    matrix: sparse.sparray,
    totals: Int[np.ndarray, " row"],
    target: Int[np.ndarray, " column"],
    cost: Float[np.ndarray, " column"],
    spanning: Int[np.ndarray, " rank"] | None = None,
) -> Int[np.ndarray, " column"] | None:
    """A solution near a target ≥ 0, in a weighted absolute distance, or None where there is none.

    On a large problem the search is far quicker given some busy columns that are `spanning`.
    """
    if not len(target):
        return None if totals.any() else target
    matrix = sparse.csc_array(matrix)
    relaxed = None
    for columns in _ever_more_columns(matrix, cost, spanning):
        if (found := _least_change(matrix, totals, target, cost, columns, whole=False)) is not None:
            relaxed = np.bincount(columns, found, len(target))
            break
    if relaxed is None:
        return None
    # The relaxation's vertex is nearly whole. Branching over every column can take minutes to mend the rest, so the
    # fractional and the cheapest columns are tried first.
    point = target + np.rint(relaxed).astype(np.int64)
    if spanning is not None and (gap := totals - matrix @ point).any():
        mended = point.copy()
        mended[spanning] += np.rint(np.linalg.lstsq(matrix[:, spanning].toarray(), gap)[0]).astype(np.int64)
        point = mended if (matrix @ mended == totals).all() and (mended >= 0).all() else point
    order = np.lexsort((cost, np.abs(relaxed - np.rint(relaxed)) < 1e-6))
    size = 2 * len(totals)
    while (matrix @ point != totals).any():
        change = _least_change(matrix, totals, point, cost, order[:size], whole=True)
        if change is not None:
            point[order[:size]] += np.rint(change).astype(np.int64)
        if size >= len(order):
            break
        size *= 2
    return point if (matrix @ point == totals).all() and (point >= 0).all() else None


def _ever_more_columns(
    matrix: sparse.csc_array, cost: Float[np.ndarray, " column"], spanning: Int[np.ndarray, " rank"] | None
) -> list[Int[np.ndarray, " chosen"]]:
    """All the columns; and where they are many, first the cheapest few of each row, which seldom fail and are far quicker."""
    everything = np.arange(len(cost))
    if len(cost) < MANY_COLUMNS:
        return [everything]
    order = np.argsort(cost, kind="stable")
    rows = sparse.csr_array(matrix[:, order])
    rows.sort_indices()
    rank = np.arange(rows.nnz) - np.repeat(rows.indptr[:-1], np.diff(rows.indptr))
    cheapest = np.unique(order[rows.indices[rank < _COLUMNS_A_ROW]])
    return [cheapest if spanning is None else np.union1d(cheapest, spanning), everything]


def _least_change(
    matrix: sparse.csc_array, totals: np.ndarray, point: np.ndarray, cost: np.ndarray, columns: np.ndarray, whole: bool
) -> Float[np.ndarray, " chosen"] | None:
    gap, size = totals - matrix @ point, len(columns)
    if not gap.any():
        return np.zeros(size)
    found = scipy.optimize.milp(
        np.tile(cost[columns], 2),
        constraints=scipy.optimize.LinearConstraint(sparse.hstack([matrix[:, columns], -matrix[:, columns]]), gap, gap),
        bounds=scipy.optimize.Bounds(0, np.r_[np.full(size, np.inf), point[columns]]),
        integrality=int(whole),
        options={"mip_rel_gap": 1e6} | ({"node_limit": 100} if size < len(point) else {}),
    )
    return None if found.x is None else found.x[:size] - found.x[size:]


def changing_move(
    matrix: sparse.sparray, point: Int[np.ndarray, " column"], direction: Int[np.ndarray, " column"]
) -> tuple[Int[np.ndarray, " column"] | None, bool]:
    """A short feasible move u with direction · u ≥ 1, and whether the search was decisive."""
    size = len(point)
    if size >= MANY_COLUMNS and not direction[point > 0].any() and not _zeros_can_rise(matrix, point, direction):
        return None, True
    both = sparse.vstack([matrix, direction[None]])
    zeros = np.zeros(matrix.shape[0])
    found = scipy.optimize.milp(
        np.ones(2 * size),
        constraints=scipy.optimize.LinearConstraint(
            sparse.hstack([both, -both]), np.r_[zeros, 1], np.r_[zeros, np.inf]
        ),
        bounds=scipy.optimize.Bounds(0, np.r_[np.full(size, np.inf), np.minimum(point, 10_000)]),
        integrality=1,
        options={"mip_rel_gap": 0.5, "node_limit": _MOST_NODES},
    )
    if found.x is None:
        return None, found.status == _INFEASIBLE
    change = np.rint(found.x).astype(np.int64)
    return change[:size] - change[size:], True


def _zeros_can_rise(
    matrix: sparse.sparray, point: Int[np.ndarray, " column"], direction: Int[np.ndarray, " column"]
) -> bool:
    """Whether a real move could raise them. Only the few sums of rows that miss every positive column can forbid it."""
    matrix = sparse.csc_array(matrix, dtype=float)
    positive = matrix[:, point > 0]
    strengths, sums = np.linalg.eigh((positive @ positive.T).toarray())
    rows = (matrix[:, point == 0].T @ sums[:, strengths < 1e-12 * strengths.max(initial=1)]).T
    rows = np.r_[np.where(np.abs(rows) < 1e-8, 0, rows), direction[None, point == 0]]
    totals = np.arange(len(rows)) == len(rows) - 1
    wanted = scipy.optimize.LinearConstraint(rows, totals - 1e-6, totals + 1e-6)
    return scipy.optimize.milp(np.zeros(rows.shape[1]), constraints=wanted).status != _INFEASIBLE


def unpinned(
    matrix: sparse.sparray, point: Int[np.ndarray, " column"], suspects: Bool[np.ndarray, " column"], most: int = 200
) -> tuple[list[Int[np.ndarray, " column"]], Bool[np.ndarray, " column"]]:
    """Moves that change suspects, and the suspects that the totals are not proved to fix."""
    moves = []
    loose = np.zeros_like(suspects)
    left = suspects.copy()
    for _ in range(most):
        # All the zeros are asked about at once: if their sum cannot rise, none of them can.
        if not (asked := left & (point == 0)).any():
            if not left.any():
                break
            asked = np.arange(len(point)) == left.argmax()
        for sign in (1, -1) if point[asked].any() else (1,):
            move, decisive = changing_move(matrix, point, sign * asked.astype(np.int64))
            if move is not None:
                moves.append(move)
                asked = left & (move != 0)
            if move is not None or not decisive:
                loose |= asked
                break
        left &= ~asked
    return moves, loose | left
