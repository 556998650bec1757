"""Packing moves into rounds of equal shape. The moves of a round share no coordinate, so they are taken together."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse

# A sweep takes this share of extra rounds from the reserve: few where the basis has slack, and many where it has not.
_RESERVE_SHARE = {False: 0.05, True: 0.5}
_MOST_ENTRIES = 4096


class ScheduleShape(NamedTuple):
    """Room for `rounds` rounds, each of up to `moves` moves with `entries` coordinates between them."""

    rounds: int
    moves: int
    entries: int


Layout = ScheduleShape  # The name that other packages import.


class Schedule(eqx.Module):
    """Moves in rounds. A sweep takes the first `main` rounds, and the next `extra` of the `reserve` that follow them.

    `owners` gives the move, within its round, that an entry belongs to. Unused entries have a coefficient of 0.
    """

    coordinates: Int[np.ndarray, "round entry"]
    coefficients: Int[np.ndarray, "round entry"]
    owners: Int[np.ndarray, "round entry"]
    main: Int[np.ndarray, ""]
    reserve: Int[np.ndarray, ""]
    extra: Int[np.ndarray, ""]
    width: int = eqx.field(static=True)

    @property
    def layout(self) -> ScheduleShape:
        return ScheduleShape(len(self.coordinates), self.width, self.coordinates.shape[1])

    def round(self, turn: Int[Array, ""], sweep: Int[Array, ""] | int) -> tuple[Int[Array, " entry"], ...]:
        """The coordinates, coefficients and owners of a sweep's round."""
        from_reserve = self.main + (sweep * self.extra + turn) % jnp.maximum(self.reserve, 1)
        index = jnp.where(turn < self.main, turn, from_reserve)
        return tuple(jnp.asarray(array)[index] for array in (self.coordinates, self.coefficients, self.owners))

    def moves(self, size: int) -> sparse.csr_array:
        """The moves as the rows of a matrix with `size` columns."""
        used = np.nonzero(self.coefficients)
        distinct, rows = np.unique(used[0] * self.width + self.owners[used], return_inverse=True)
        values = self.coefficients[used].astype(np.int64)
        return sparse.csr_array((values, (rows, self.coordinates[used])), (len(distinct), size))


def choose_layout(moves: sparse.csr_array) -> ScheduleShape:
    """A shape that these moves, and others like them, will fill well."""
    lengths = np.diff(moves.indptr)
    if not len(lengths):
        return ScheduleShape(64, 1, 8)
    # The busiest coordinate needs a round for each of its moves, which caps how many moves a round can average.
    abreast = 0.8 * len(lengths) / np.bincount(moves.indices).max()
    entries = _round_up(max(1.3 * lengths.max(), min(abreast * lengths.mean(), _MOST_ENTRIES), 8), 4)
    width = max(round(entries / lengths.mean()), 1)
    return ScheduleShape(_round_up(12 * len(lengths) / min(abreast, width) + 128, 128), width, entries)


def pack(main: sparse.csr_array, reserve: sparse.csr_array, layout: ScheduleShape, tight: bool) -> Schedule:
    """Pack moves in `layout`, which grows only if they cannot fit. `tight` says that the main moves are often blocked."""
    longest = max(np.diff(moves.indptr).max(initial=0) for moves in (main, reserve))
    layout = layout if longest <= layout.entries else layout._replace(entries=_round_up(1.2 * longest, 4))
    first, second = _first_fit(main, layout), _first_fit(reserve, layout)
    used = first.shape[1] + second.shape[1]
    rounds = layout.rounds if used <= layout.rounds else _round_up(1.5 * used, 128)
    arrays = np.concatenate([first, second, _empty(rounds - used, layout, main.shape[1])], axis=1)
    extra = min(second.shape[1], int(np.ceil(max(_RESERVE_SHARE[tight] * first.shape[1], 8 * tight, 1))))
    sizes = (np.array(size, np.int32) for size in (first.shape[1], second.shape[1], extra))
    return Schedule(*arrays, *sizes, width=layout.moves)


def _round_up(value: float, unit: int) -> int:
    return unit * int(np.ceil(value / unit))


def _empty(rounds: int, layout: ScheduleShape, size: int) -> Int[np.ndarray, "3 round entry"]:
    """Unused entries point past the last coordinate and the last move, so that what they write is dropped."""
    arrays = np.zeros((3, rounds, layout.entries), np.int32)
    arrays[0] = size + np.arange(layout.entries)
    arrays[2] = layout.moves
    return arrays


def _first_fit(moves: sparse.csr_array, layout: ScheduleShape) -> Int[np.ndarray, "3 round entry"]:
    """Put each move in the earliest round that has room, and none of its coordinates. Sets of rounds are bit masks."""
    lengths = np.diff(moves.indptr)
    indices = moves.indices.tolist()
    ends = moves.indptr.tolist()
    crowding = abs(moves.sign()) @ np.bincount(moves.indices, minlength=moves.shape[1])
    taken = [0] * moves.shape[1]
    too_full = dict.fromkeys(lengths.tolist(), 0)
    filled = [0] * len(lengths)
    owned = [0] * len(lengths)
    places = np.zeros((len(lengths), 3), int)
    for move in np.argsort(-crowding, kind="stable").tolist():
        support = indices[ends[move] : ends[move + 1]]
        clashes = 0
        for coordinate in support:
            clashes |= taken[coordinate]
        while True:
            closed = clashes | too_full[len(support)]
            number = (~closed & (closed + 1)).bit_length() - 1
            if owned[number] < layout.moves and filled[number] + len(support) <= layout.entries:
                break
            too_full[len(support)] |= 1 << number
        places[move] = number, filled[number], owned[number]
        filled[number] += len(support)
        owned[number] += 1
        for coordinate in support:
            taken[coordinate] |= 1 << number
    arrays = _empty(places[:, 0].max(initial=-1) + 1, layout, moves.shape[1])
    rounds, firsts, owners = np.repeat(places, lengths, axis=0).T
    entries = firsts + np.arange(moves.nnz) - np.repeat(moves.indptr[:-1], lengths)
    arrays[:, rounds, entries] = moves.indices, moves.data, owners
    return arrays
