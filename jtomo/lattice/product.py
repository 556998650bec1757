"""Several fibres side by side, one for each period, as one vector of coordinates with one schedule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.lattice.fibre import Fibre
from jtomo.lattice.schedule import Schedule, ScheduleShape, choose_layout, pack
from jtomo.lattice.shorten import shorten

_SHORT = 10


@dataclass(frozen=True, eq=False)
class FibreProduct:
    """Fibres with equally many columns. Their moves never share a coordinate, so one round serves many of them."""

    fibres: Sequence[Fibre]

    def schedule(
        self,
        weight: Float[np.ndarray, " coordinate"],
        jump: float,
        visited: Int[np.ndarray, "point coordinate"],
        layout: ScheduleShape | None = None,
        constant: Bool[np.ndarray, " coordinate"] | None = None,
    ) -> Schedule:
        """Adapted moves, in `layout` if they fit. Coordinates that were `constant` get moves of their own if blocked."""
        main, reserve, tight = [], [], False
        for number, fibre in enumerate(self.fibres):
            part = self._part(number)
            moves = fibre.moves(weight[part], jump, visited[:, part], None if layout is None else layout.entries)
            repairs = moves.main[:0]
            if constant is not None:
                known = sparse.vstack([moves.main, moves.reserve], format="csr")
                repairs, _ = fibre.blocked(known, visited[:, part], constant[part])
            main.append(sparse.vstack([moves.main, repairs], format="csr"))
            reserve.append(moves.reserve)
            tight |= moves.tight
        main, reserve = _side_by_side(main), _side_by_side(reserve)
        return pack(main, reserve, layout or choose_layout(main), tight)

    def layout(self, weight: Float[np.ndarray, " column"]) -> ScheduleShape:
        """A layout for flows of about these sizes in every fibre, whatever the totals are."""
        matrix = max((fibre.matrix for fibre in self.fibres), key=lambda matrix: matrix.nnz)
        moves = shorten(Fibre(matrix, np.ones(matrix.shape[0])).basis(weight), weight)
        layout = choose_layout(_side_by_side([moves] * len(self.fibres)))
        # No move is longer than the rank plus 1. Where that is short, leaving room for it is cheap.
        return layout._replace(entries=max(layout.entries, min(matrix.shape[0] + 1, matrix.shape[1], _SHORT)))

    def fixed_schedule(self, weight: Float[np.ndarray, " coordinate"]) -> Schedule:
        """One basis and nothing else, as in Tebaldi and West (1998)."""
        moves = _side_by_side([fibre.basis(weight[self._part(number)]) for number, fibre in enumerate(self.fibres)])
        return pack(moves, moves[:0], choose_layout(moves), tight=False)

    def stuck(
        self, schedule: Schedule, points: Int[np.ndarray, "point coordinate"], constant: Bool[np.ndarray, " coordinate"]
    ) -> Bool[np.ndarray, " coordinate"]:
        """The constant coordinates that the totals leave free, but that no move in the schedule could change."""
        moves = schedule.moves(len(constant))
        stuck = np.zeros_like(constant)
        for number, fibre in enumerate(self.fibres):
            if constant[part := self._part(number)].any():
                stuck[part] = fibre.blocked(moves[:, part], points[:, part], constant[part])[1]
        return stuck

    def _part(self, number: int) -> slice:
        size = self.fibres[0].matrix.shape[1]
        return slice(number * size, (number + 1) * size)


def _side_by_side(moves: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag(moves, format="csr", dtype=np.int64))
