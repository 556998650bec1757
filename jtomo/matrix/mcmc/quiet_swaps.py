"""Exact Gibbs draws for swaps of four pairs, of which one holds few trips. Most moves of a large table are such.

Along a swap, the ratio of each table's chance to the one before is a quotient of a few products. So the law of a
short stretch of the line can be listed with no logarithm, at a fraction of the cost of a Metropolis step.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jtomo.base.arrays import AnyArray
from jtomo.chains.variates import Stream
from jtomo.lattice.line import Weights
from jtomo.lattice.schedule import Layout, pack
from jtomo.lattice.segments import settled

# How many values of the quiet pair are listed. The window's edges move by up to a quarter, so that they can be crossed.
_WINDOW = 24
_SIGNS = np.array([1, 1, -1, -1])
_TINY = 1e-30
# How many crossing swaps there are for each pair.
_CROSSING_SHARE = 0.4


def are_quiet(
    moves: sparse.csr_array, mean: Float[np.ndarray, " cell"], variance: Float[np.ndarray, " cell"]
) -> Bool[np.ndarray, " move"]:
    """The swaps of four pairs in which one pair seldom has more trips than a window holds."""
    reach = np.minimum.reduceat((mean + 3 * np.sqrt(variance))[moves.indices], moves.indptr[:-1])
    return (np.diff(moves.indptr) == len(_SIGNS)) & (reach <= 0.875 * _WINDOW)


def crossing_swaps(mean: Float[np.ndarray, "origin destination"], generator: np.random.Generator) -> sparse.csr_array:
    """Swaps in which trips on two quiet pairs exchange destinations, and so join two busy ones.

    A basis changes the length of trips only through a few middling pairs, which many moves share. These need none.
    `mean` is 0 on forbidden pairs.
    """
    (rows, columns), quiet = mean.shape, (mean * (mean < _WINDOW / 4)).ravel()
    count = int(_CROSSING_SHARE * mean.size) if quiet.any() else 0

    def busy_in(lines: Float[np.ndarray, "line place"], chosen: Int[np.ndarray, " swap"]) -> Int[np.ndarray, " swap"]:
        shares = (lines**2).cumsum(axis=1)
        ladder = (np.arange(len(lines))[:, None] + shares / np.maximum(shares[:, -1:], 1e-300)).ravel()
        return np.searchsorted(ladder, chosen + generator.uniform(1e-9, 1 - 1e-9, count)) % lines.shape[1]

    origin, destination = np.divmod(np.searchsorted(quiet.cumsum(), quiet.sum() * generator.random(count)), columns)
    origin = origin.clip(max=rows - 1)
    other_origin, other_destination = busy_in(mean.T, destination), busy_in(mean, origin)
    cells = np.c_[origin, other_origin, origin, other_origin] * columns
    cells += np.c_[destination, other_destination, other_destination, destination]
    cells = cells[(origin != other_origin) & (destination != other_destination) & (mean.ravel()[cells] > 0).all(axis=1)]
    entries = np.tile(_SIGNS, len(cells)), cells.ravel(), 4 * np.arange(len(cells) + 1)
    return sparse.csr_array(entries, (len(cells), mean.size))


class QuietSwaps(NamedTuple):
    """The first `rounds` rounds of `cells` hold swaps: the quiet pair, the one that gains with it, and the two that lose."""

    cells: Int[AnyArray, "round 4 move"]
    rounds: Int[AnyArray, ""]

    @classmethod
    def of(cls, swaps: sparse.csr_array, variance: Float[np.ndarray, " cell"], width: int) -> Self:
        size = swaps.shape[1]
        packed = pack(swaps, swaps[:0], Layout(64 + 4 * size // width, width, 4 * width), tight=False)
        cells, signs = (array.reshape(-1, width, 4) for array in (packed.coordinates, packed.coefficients))
        is_quiet = variance.take(cells, mode="clip").argmin(axis=2)[..., None] == np.arange(4)
        gains = signs == (signs * is_quiet).sum(axis=2, keepdims=True)
        order = np.argsort(-(gains * 1 + is_quiet), axis=2, kind="stable")
        return cls(np.take_along_axis(cells, order, axis=2).swapaxes(1, 2), packed.main)

    def sweep(
        self, stream: Stream, trips: Int[Array, "cell chain"], weights: Weights
    ) -> tuple[Int[Array, "cell chain"], Float[Array, " chain"]]:
        """The new trips, and how many swaps changed each chain."""
        dtype, width = weights.mean.dtype, self.cells.shape[2]
        dispersion = jnp.zeros((1, 1), dtype) if weights.dispersion is None else weights.dispersion
        ahead = np.arange(_WINDOW - 1, dtype=dtype)[:, None, None]

        def take_round(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            trips, moved = carry
            cells = jnp.asarray(self.cells)[turn].ravel()
            held, mean, excess = (
                settled(array.at[cells].get(mode="clip").astype(dtype)).reshape(4, width, -1)
                for array in (trips, weights.mean, dispersion)
            )
            offset, uniform = stream.uniform((2, width), dtype, turn)

            # Windows tile the line, so every table in one would have chosen the same window.
            place = held[0] + jnp.floor(offset * (_WINDOW // 4))
            into_window = place - _WINDOW * jnp.floor((place + 0.5) * (1 / _WINDOW))
            back = settled(jnp.minimum(into_window, jnp.minimum(held[0], held[1])))
            room = settled(_WINDOW - 1 - into_window + back)

            # For one pair, f(n + 1) / f(n) = (mean + d n) / ((1 + d) (n + 1)), where d is its dispersion.
            above, below = settled((1 + excess[2]) * (1 + excess[3]) / ((1 + excess[0]) * (1 + excess[1]))), 1
            for pair, sign in enumerate(_SIGNS.tolist()):
                fewer = held[pair] - back + ahead if sign > 0 else held[pair] + back - ahead - 1
                rising = mean[pair] + excess[pair] * jnp.maximum(fewer, 0), jnp.maximum(fewer + 1, 0)
                above, below = above * rising[sign < 0], below * rising[sign > 0]
            ratios = jnp.where(ahead < room, above, 0) / jnp.maximum(below, _TINY)

            chances, sums = [jnp.ones_like(back)], [jnp.ones_like(back)]
            for ratio in ratios:
                chances.append(chances[-1] * ratio)
                sums.append(sums[-1] + chances[-1])
            level = settled(uniform * sums[-1])
            forth = sum(((sums[k] < level) & (chances[k + 1] > 0)).astype(dtype) for k in range(_WINDOW - 1))
            # Where the chances overflow, every table in the window stays as it is.
            step = settled(jnp.where(jnp.isfinite(level), forth - back, 0))
            updated = (held + _SIGNS[:, None, None].astype(dtype) * step).reshape(len(cells), -1).astype(trips.dtype)
            used = cells[:width, None] < len(trips)
            return trips.at[cells].set(updated, mode="drop", unique_indices=True), moved + (used & (step != 0))

        trips, moved = lax.fori_loop(0, self.rounds, take_round, (trips, jnp.zeros((width, trips.shape[1]), dtype)))
        return trips, moved.sum(axis=0)
