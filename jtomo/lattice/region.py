"""A user's system Ax = y, checked: the fibre of the routes that a count bounds, beside the routes that none does."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.errors import InputError, listing
from jtomo.lattice.conflict import find_conflict
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.tilt import Laws

# How far a route that no count bounds is searched at first. Chains may go further.
UNBOUNDED_REACH = 2**20


@dataclass(frozen=True, eq=False)
class Region:
    """The whole numbers x ≥ 0 with Ax = y. `links` gives each row's place among the user's counts."""

    fibre: Fibre
    bounded: Bool[np.ndarray, " route"]
    links: Int[np.ndarray, " row"]

    @classmethod
    def of(cls, incidence: Any, counts: Any) -> Self:
        matrix, counts = _as_sparse(incidence), np.asarray(counts, float)
        if counts.shape != matrix.shape[:1]:
            raise InputError(
                f"counts has shape {counts.shape}, and incidence has shape {matrix.shape}. Give one count for each row."
            )
        links = np.flatnonzero(~np.isnan(counts))
        if len(bad := links[~_is_count(counts[links])]):
            raise InputError(
                f"counts[{bad[0]}] is {counts[bad[0]]:g}. Give a whole number from 0 up, or NaN for not measured."
            )
        matrix = matrix[links].astype(np.int64)
        bounded = matrix.sum(axis=0) > 0
        if len(unused := links[(matrix.sum(axis=1) == 0) & (counts[links] > 0)]):
            raise InputError(f"counts[{unused[0]}] is above 0, but no route uses that link. Add one, or give NaN.")
        return cls(Fibre(matrix[:, bounded], counts[links].astype(np.int64)), bounded, links)

    @property
    def largest(self) -> int:
        """No line through the fibre is longer, nor the first search along an unbounded route."""
        return int(self.fibre.totals.max(initial=1 if self.bounded.all() else UNBOUNDED_REACH))

    def holds(self, points: Float[np.ndarray, "point route"]) -> bool:
        volumes = points[:, self.bounded] @ self.fibre.matrix.T
        return bool(_is_count(points).all() and (volumes == self.fibre.totals).all())

    def listed_points(self) -> Int[np.ndarray, "point route"] | None:
        """Every point, if they are few."""
        return self.fibre.listed_points() if self.bounded.all() else None

    def scattered_points(self, number: int, generator: np.random.Generator) -> Int[np.ndarray, "point route"]:
        """Points that range from the centre of the fibre to near its corners, with the unbounded routes at 0."""
        size = self.bounded.sum()
        if not self.fibre.totals.any():
            return np.zeros((1, len(self.bounded)), np.int64)
        usual = self.fibre.totals.sum() / self.fibre.matrix.sum()
        points = []
        for sd in np.linspace(0, 3, number):
            point = self.fibre.start(Laws(usual * generator.lognormal(0, sd, size)), generator)
            if point is not None:
                points.append(point)
            elif not points:
                self._refuse_conflict()
        if not points:
            raise InputError("No whole-number flows were found that meet the counts. Give some as `start`.")
        return self._widen(np.array(points))

    def moves(
        self, weight: Float[np.ndarray, " route"], visited: Int[np.ndarray, "point route"]
    ) -> tuple[Int[np.ndarray, "move route"], Int[np.ndarray, "reserve route"]]:
        """The adaptive basis (Hazelton, 2015, section 4.3) with a unit move for each unbounded route, and its reserve."""
        units = np.eye(len(self.bounded), dtype=np.int64)[~self.bounded]
        if not self.fibre.totals.any():
            return units, units[:0]
        moves = self.fibre.moves(weight[self.bounded], 5.0, visited[:, self.bounded], len(self.bounded))
        return np.r_[self._widen(moves.main.toarray()), units], self._widen(moves.reserve.toarray())

    def blocked(
        self,
        moves: Int[np.ndarray, "move route"],
        points: Int[np.ndarray, "point route"],
        constant: Bool[np.ndarray, " route"],
    ) -> tuple[Int[np.ndarray, "repair route"], Bool[np.ndarray, " route"]]:
        """Moves that free the constant routes which none of `moves` could change, and those routes."""
        own = self.bounded
        if not (self.fibre.totals.any() and constant[own].any()):
            return moves[:0], np.zeros_like(constant)
        repairs, routes = self.fibre.blocked(sparse.csr_array(moves[:, own]), points[:, own], constant[own])
        return self._widen(repairs.toarray()), self._widen(routes)

    def _refuse_conflict(self) -> None:
        if (conflict := find_conflict(self.fibre.matrix, self.fibre.totals)) is not None:
            named = listing(f"counts[{self.links[row]}] = {self.fibre.totals[row]:,}" for row in conflict.rows)
            raise InputError(f"No whole-number flows from 0 up can meet {named}. Correct a count, or give NaN for it.")

    def _widen(self, values: np.ndarray) -> np.ndarray:
        wide = np.zeros((*values.shape[:-1], len(self.bounded)), values.dtype)
        wide[..., self.bounded] = values
        return wide


def _is_count(values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    return (values >= 0) & (values < 2**48) & (values == np.floor(values))


def _as_sparse(incidence: Any) -> sparse.csr_array:
    if hasattr(incidence, "todense") and not sparse.issparse(incidence):  # One of JAX's sparse arrays.
        incidence = incidence.todense()
    if not sparse.issparse(incidence):
        incidence = np.asarray(incidence, float)
    if incidence.ndim != 2 or not incidence.shape[1]:
        raise InputError(
            f"incidence has shape {incidence.shape}. Give a row for each link and a column for each route."
        )
    matrix = sparse.csr_array(incidence, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if len(bad := matrix.data[~_is_count(matrix.data)]):
        raise InputError(f"incidence holds {bad[0]:g}. Give whole numbers from 0 up: how often a route uses a link.")
    return matrix
