"""Reductions over the entries of each move in a round: scatters on a CPU, and masked reductions on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtomo.chains.platform import by_platform

# A mask multiplies the work by the number of moves, so wider rounds keep the scatter on every platform.
_MOST_MASKED = 32


def settled(values: Float[Array, "row chain"]) -> Float[Array, "row chain"]:
    """The same values, on a CPU written to memory. XLA's CPU backend would otherwise work them out again for each use,
    and it drops `optimization_barrier` before it decides."""

    def stored(values: Array) -> Array:
        return jax.ops.segment_sum(values, jnp.arange(len(values)), len(values), unique_indices=True)

    return by_platform(values, cpu=stored, accelerator=lambda values: values)


def sum_by_move(
    values: Float[Array, "entry chain"], owners: Int[Array, " entry"], moves: int
) -> Float[Array, "move chain"]:
    """The sum of each move's entries. Those whose owner is past the last move are left out."""

    def scattered(values: Array, owners: Array) -> Array:
        return jax.ops.segment_sum(values, owners, moves)

    def masked(values: Array, owners: Array) -> Array:
        return jnp.where(_membership(owners, moves), values[None], 0).sum(axis=1)

    return by_platform(values, owners, cpu=scattered, accelerator=masked if moves <= _MOST_MASKED else scattered)


def feasible_steps(
    values: Float[Array, "entry chain"],
    coefficients: Int[Array, " entry"],
    owners: Int[Array, " entry"],
    moves: int,
    whole: bool = True,
) -> tuple[Float[Array, "move chain"], Float[Array, "move chain"]]:
    """The least and the greatest t for which x + t u ≥ 0, for each move u. They are `whole` numbers, or real ones."""
    dtype = values.dtype
    room = values / jnp.maximum(jnp.abs(coefficients.astype(dtype)[:, None]), 1)
    room = jnp.abs(jnp.floor(room) if whole else room)
    # Rising entries bound a move from below, and falling ones from above. Unused entries point past both.
    end_of = owners * (1 + (coefficients == 0)) + moves * (coefficients < 0)

    def by_bits(room: Array, end_of: Array) -> Array:
        # Non-negative floats sort like their bits, and a minimum of integers is several times quicker on a CPU.
        infinity = np.array(np.inf, dtype).view(f"i{dtype.itemsize}")
        bits = lax.bitcast_convert_type(room, infinity.dtype)
        least = jnp.full((2 * moves, room.shape[1]), infinity).at[end_of].min(bits, mode="drop")
        return lax.bitcast_convert_type(least, dtype)

    def masked(room: Array, end_of: Array) -> Array:
        return jnp.where(_membership(end_of, 2 * moves), room[None], jnp.inf).min(axis=1)

    ends = by_platform(room, end_of, cpu=by_bits, accelerator=masked if moves <= _MOST_MASKED else by_bits)
    return -ends[:moves], ends[moves:]


def _membership(labels: Int[Array, " entry"], segments: int) -> Bool[Array, "segment entry 1"]:
    return (labels[None] == jnp.arange(segments, dtype=labels.dtype)[:, None])[..., None]
