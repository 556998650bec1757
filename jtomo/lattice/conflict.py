"""Explaining totals that no flows can meet."""

from typing import NamedTuple

import numpy as np
import scipy  # `scipy.optimize` loads on use, and most runs never need it.
from jaxtyping import Float, Int
from scipy import sparse

from jtomo.lattice.fibre import Fibre
from jtomo.lattice.points import nearest_point
from jtomo.lattice.tilt import Laws

_SECONDS = 5.0


class Conflict(NamedTuple):
    """Rows that cannot all hold, though any fewer can, and the least total change to them that would do."""

    rows: Int[np.ndarray, " row"]
    change: float


def find_conflict(matrix: sparse.sparray, totals: Float[np.ndarray, " row"], whole: bool = True) -> Conflict | None:
    """A smallest conflicting set of rows, or None if some x ≥ 0 meets them all (in whole numbers, if `whole`)."""
    matrix = sparse.csr_array(matrix)
    rows = np.arange(len(totals))

    def holds(rows: np.ndarray, whole: bool) -> bool:
        change, flows = _least_change(matrix[rows], totals[rows])
        if change > 1e-6 + 1e-12 * totals[rows].sum():
            return False
        target = np.rint(np.maximum(flows, 0)).astype(np.int64)
        cost = np.ones(len(flows))
        return not whole or nearest_point(matrix[rows], totals[rows].astype(np.int64), target, cost) is not None

    if not len(rows):
        return None
    # Newton's method shows in a moment that most counts agree, where a large linear program would take seconds.
    fibre = Fibre(matrix, totals)
    laws = Laws(np.full(matrix.shape[1], max(totals.sum(), 1) / matrix.sum()))
    if np.allclose(matrix @ fibre.centre(laws), totals, rtol=1e-12, atol=1e-6):
        if not whole or fibre.start(laws, np.random.default_rng(0)) is not None:
            return None
    elif holds(rows, whole):
        return None
    real = not holds(rows, whole=False)
    if real and len(fewest := _farkas_rows(matrix, totals)) and not holds(fewest, whole=False):
        rows = fewest
    # Drop rows that the conflict does not need: in large pieces first, and at last one by one.
    piece = len(rows)
    while piece > 1:
        piece = -(-piece // 2)
        for dropped in np.array_split(rows, -(-len(rows) // piece)):
            if len(rest := np.setdiff1d(rows, dropped)) and not holds(rest, whole=not real):
                rows = rest
    return Conflict(rows, _least_change(matrix[rows], totals[rows])[0] if real else 1.0)


def _least_change(matrix: sparse.csr_array, totals: np.ndarray) -> tuple[float, Float[np.ndarray, " column"]]:
    rows, columns = matrix.shape
    slack = sparse.eye_array(rows)
    found = scipy.optimize.linprog(
        np.r_[np.zeros(columns), np.ones(2 * rows)], A_eq=sparse.hstack([matrix, slack, -slack]), b_eq=totals
    )
    return float(found.fun), found.x[:columns]


def _farkas_rows(matrix: sparse.csr_array, totals: np.ndarray) -> Int[np.ndarray, " row"]:
    """The fewest rows with multipliers w such that Aᵀw ≥ 0 and y·w < 0, which proves a conflict in real numbers."""
    rows, columns = matrix.shape
    eye = sparse.eye_array(rows)
    proof = sparse.block_array([[matrix.T, None], [-sparse.csr_array(totals[None]), None], [eye, eye], [-eye, eye]])
    margin = 0.25 if (totals % 1 == 0).all() else 1e-4
    found = scipy.optimize.milp(
        np.repeat([0, 1], rows),
        constraints=scipy.optimize.LinearConstraint(proof, np.r_[np.zeros(columns), margin, np.zeros(2 * rows)]),
        bounds=scipy.optimize.Bounds(np.repeat([-1, 0], rows), 1),
        integrality=np.repeat([0, 1], rows),
        options={"time_limit": _SECONDS},
    )
    return np.arange(rows) if found.x is None else np.flatnonzero(np.abs(found.x[:rows]) > 1e-9)
