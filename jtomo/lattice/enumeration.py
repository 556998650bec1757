"""Listing every whole-number solution, where there are few."""

from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import sparse


def enumerate_points(matrix: Any, totals: Any, limit: int = 100_000) -> Int[np.ndarray, "point column"] | None:
    """All x ≥ 0 with Ax = y, for a whole-number A ≥ 0 without a zero column; None if the search outgrows `limit` points."""
    matrix = sparse.csc_array(matrix).toarray().astype(np.int64)
    points = np.zeros((1, matrix.shape[1]), np.int64)
    left = np.array(totals, np.int64)[None]
    open_columns = np.ones(matrix.shape[1], bool)
    while open_columns.any() and len(points):
        # Finishing the row with the fewest open columns prunes soonest.
        remaining = (matrix[:, open_columns] > 0).sum(axis=1)
        row = np.where(remaining > 0, remaining, np.inf).argmin()
        column = np.flatnonzero(open_columns & (matrix[row] > 0))[0]
        open_columns[column] = False
        crossed = matrix[:, column] > 0
        most = (left[:, crossed] // matrix[crossed, column]).min(axis=1)
        least = np.maximum(most, 0) if remaining[row] == 1 else np.zeros_like(most)
        choices = np.maximum(most - least + 1, 0)
        if choices.sum() > limit:
            return None
        parent = np.repeat(np.arange(len(points)), choices)
        value = least[parent] + np.arange(len(parent)) - (choices.cumsum() - choices)[parent]
        points = points[parent]
        left = left[parent] - np.outer(value, matrix[:, column])
        points[:, column] = value
        alive = ~left[:, ~matrix[:, open_columns].any(axis=1)].any(axis=1)
        points, left = points[alive], left[alive]
    return points[~left.any(axis=1)]
