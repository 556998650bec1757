"""The feasible set of one system Ax = y, and the host's work on it: where to start, and which moves to take.

The moves are Hazelton's (2015, section 4.3) adaptive basis, which the sampler chooses afresh after each pilot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real
from scipy import sparse

from jtomo.lattice.basis import basis_moves, distinct, independent_rows, swap_space
from jtomo.lattice.enumeration import enumerate_points
from jtomo.lattice.points import MANY_COLUMNS, nearest_point, unpinned
from jtomo.lattice.shorten import shorten
from jtomo.lattice.tilt import Laws, tilt

# Below this mean flow, a coordinate of the swap space is often at zero, where it blocks moves
# (Hazelton, 2015, Proposition 3).
_SLACK = 3.0
_MOST_LISTED, _MOST_LISTED_COLUMNS = 50_000, 64
_MOST_CONNECTED_COLUMNS = 512
_ROUGH_STEPS = 7


class Moves(NamedTuple):
    """The moves of every sweep, those that take turns, and whether the first are often blocked."""

    main: sparse.csr_array
    reserve: sparse.csr_array
    tight: bool


@dataclass(frozen=True, eq=False)
class Fibre:
    """The points x ≥ 0 with Ax = y, for a whole-number matrix A. Only `centre` allows y to be fractional."""

    matrix: sparse.csr_array
    totals: Real[np.ndarray, " row"]

    @cached_property
    def live(self) -> Bool[np.ndarray, " column"]:
        """The columns that no zero total forces to zero."""
        empty = (self.totals == 0) & ((self.matrix < 0).sum(axis=1) == 0)
        return self.matrix[empty].sum(axis=0) == 0

    @cached_property
    def _reduced(self) -> tuple[sparse.csc_array, Int[np.ndarray, " rank"]]:
        """Independent rows, over the live columns."""
        matrix = self.matrix[:, self.live]
        rows = independent_rows(matrix)
        return sparse.csc_array(matrix[rows]), self.totals[rows]

    @cached_property
    def _all_points(self) -> Int[np.ndarray, "point live"] | None:
        matrix = self.matrix[:, self.live]
        if matrix.shape[1] > _MOST_LISTED_COLUMNS or (matrix.data < 0).any():
            return None
        bounded = matrix.sum(axis=0) > 0
        listed = enumerate_points(matrix[:, bounded], self.totals, _MOST_LISTED)
        return None if listed is None else _widen(listed, bounded)

    def listed_points(self) -> Int[np.ndarray, "point column"] | None:
        """Every point, if they are few. Columns of zeros, which could take any value, are left at 0."""
        return None if self._all_points is None else _widen(self._all_points, self.live)

    def centre(self, laws: Laws, steps: int = 100) -> Float[np.ndarray, " column"]:
        """Real flows near the mean of the laws given the totals, after at most so many `steps` of Newton's method."""
        live = Laws(*(np.broadcast_to(part, self.live.shape)[self.live] for part in laws))
        return _widen(np.maximum(tilt(*self._reduced, live, steps).mean, 0), self.live)

    def start(self, laws: Laws, generator: np.random.Generator) -> Int[np.ndarray, " column"] | None:
        """A random point, up to three times as far from the centre as a draw would be; None if there is no point."""
        return next(self.starts(laws, generator))

    def starts(self, laws: Laws, generator: np.random.Generator) -> Iterator[Int[np.ndarray, " column"] | None]:
        """One `start` after another."""
        while (listed := self._all_points) is not None:
            yield _widen(generator.choice(listed), self.live) if len(listed) else None
        matrix, totals, spanning = self.matrix[:, self.live], self.totals.astype(np.int64), None
        large = matrix.shape[1] >= MANY_COLUMNS
        spread = np.minimum(3 * np.sqrt(laws.variance(laws.mean)) / np.maximum(laws.mean, 1e-9), 0.8)
        while True:
            noise = spread * generator.uniform(-1.7, 1.7, len(spread))
            scattered = laws._replace(mean=laws.mean * np.exp(noise))
            centre = (self.centre(scattered, _ROUGH_STEPS) if large else self.centre(scattered))[self.live]
            if large and spanning is None:
                spanning = swap_space(self._reduced[0], np.argsort(-centre, kind="stable"))
            # No flow exceeds the totals, but the centre can where the totals conflict.
            target = np.floor(np.minimum(centre, 2.0**52) + generator.random(len(centre))).astype(np.int64)
            cost = generator.uniform(1, 2, len(centre)) / (1 + centre) ** 0.25
            point = nearest_point(matrix, totals, target, cost, spanning)
            yield None if point is None else _widen(point, self.live)

    def basis(self, weight: Float[np.ndarray, " column"]) -> sparse.csr_array:
        """The moves of the one basis whose swap space has the greatest weights."""
        return self._spread(basis_moves(self._reduced[0], weight[self.live])[0])

    def moves(
        self,
        weight: Float[np.ndarray, " column"],
        jump: float,
        visited: Int[np.ndarray, "point column"],
        longest: int | None,
    ) -> Moves:
        """The greedy basis, shortened, with a reserve that keeps the chain irreducible where that is not enough.

        The reserve holds the moves of other bases, up to `longest` entries, and whatever more it takes to join all the
        points if they can be listed, or else the points `visited`.
        """
        matrix = self._reduced[0]
        weight = weight[self.live]
        generator = np.random.default_rng(0)
        greedy, basic = basis_moves(matrix, weight)
        main = shorten(greedy, weight, jump)
        small = matrix.shape[1] <= _MOST_CONNECTED_COLUMNS
        longest = longest or np.diff(main.indptr).max(initial=0)
        tight = small and bool((weight[np.intersect1d(basic, greedy.indices)] < _SLACK).any())
        shuffles = (0.5, 1, 2, 4) if tight else (1,)
        others = [basis_moves(matrix, (weight + 0.1) * generator.lognormal(0, sd, len(weight)))[0] for sd in shuffles]
        reserve = distinct(sparse.vstack([greedy, *others], format="csr"), main)
        reserve = reserve[np.diff(reserve.indptr) <= longest]
        whole_basis = greedy.shape[0] == matrix.shape[1] - len(basic) and np.abs(greedy.data).max(initial=1) == 1
        listed = self._all_points
        if listed is not None or (small and (tight or not whole_basis)):
            known = sparse.vstack([main, reserve], format="csr")
            joins = (
                _connectors(visited[:, self.live], known, longest)
                if listed is None
                else _connectors(listed, known, None)
            )
            reserve = sparse.vstack([reserve, joins], format="csr")
            tight = tight or (listed is not None and joins.shape[0] > 0)
        return Moves(self._spread(main), self._spread(reserve), tight)

    def blocked(
        self, moves: sparse.csr_array, points: Int[np.ndarray, "point column"], constant: Bool[np.ndarray, " column"]
    ) -> tuple[sparse.csr_array, Bool[np.ndarray, " column"]]:
        """Of the constant coordinates, those that no move could change though the totals allow it, and moves that would.

        One that a move could have changed is constant because its other values are improbable.
        """
        suspects = constant & self.live
        if suspects.any():
            moves = moves[abs(moves) @ suspects > 0]
            for point in points:
                short = [(sign * moves.data > point[moves.indices]).astype(int) for sign in (1, -1)]
                blocks = [sparse.csr_array((s, moves.indices, moves.indptr), moves.shape).sum(axis=1) for s in short]
                suspects[moves[np.minimum(*blocks) == 0].indices] = False
        if suspects.any():
            suspects &= abs(self.basis(points[0] + 0.0)).sum(axis=0) > 0
        found, loose = unpinned(self._reduced[0], points[0, self.live], suspects[self.live])
        repairs = sparse.csr_array(np.reshape(found, (len(found), self.live.sum())).astype(np.int64))
        return self._spread(repairs), _widen(loose, self.live)

    def _spread(self, moves: sparse.csr_array) -> sparse.csr_array:
        columns = np.flatnonzero(self.live)[moves.indices]
        return sparse.csr_array((moves.data, columns, moves.indptr), (moves.shape[0], len(self.live)))


def slack(mean: Float[np.ndarray, "..."], variance: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The weight for the greedy choice: the mean flow, discounted where a long tail makes it overstate the usual flow."""
    return mean**3 / np.maximum(mean**2 + variance, 1e-300)


def _widen(values: np.ndarray, mask: Bool[np.ndarray, " column"]) -> np.ndarray:
    wide = np.zeros((*values.shape[:-1], len(mask)), values.dtype)
    wide[..., mask] = values
    return wide


def _connectors(
    points: Int[np.ndarray, "point column"], moves: sparse.csr_array, longest: int | None
) -> sparse.csr_array:
    """Further moves that join all the points.

    Each point walks towards the first by moves that overshoot in no coordinate, and so stay feasible. What is left of
    the shortest unfinished walk becomes a move, until every walk ends.
    """
    gaps = points - points[0]
    found = [np.zeros((0, points.shape[1]), np.int64)]
    trying = list(
        zip(np.split(moves.indices, moves.indptr[1:-1]), np.split(moves.data, moves.indptr[1:-1]), strict=True)
    )
    trying = trying[: moves.shape[0]]
    while len(gaps):
        for support, move in trying:
            for signed in (move, -move):
                gaps[:, support] -= np.outer(np.maximum((gaps[:, support] // signed).min(axis=1), 0), signed)
        gaps = gaps[gaps.any(axis=1)]
        shortest = gaps[np.argsort(np.abs(gaps).sum(axis=1), kind="stable")[:1]]
        if not 0 < np.count_nonzero(shortest) <= (longest or np.inf) or np.abs(shortest).max() >= 2**31:
            break
        found.append(shortest // np.gcd.reduce(shortest[0]))
        trying = [(np.flatnonzero(shortest), found[-1][shortest != 0])]
    return sparse.csr_array(np.concatenate(found))
