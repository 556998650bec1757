"""Small Metropolis updates for arrays with the chains last. None needs tuning: each draws its own step size."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtomo.chains.platform import by_platform
from jtomo.chains.variates import Stream

_SHORTEST_STEP = 0.03


def total(values: Float[Array, "... chain"]) -> Float[Array, " chain"]:
    """A sum for each chain, on a CPU in a fixed order. `jnp.sum` orders its terms by how many chains share the device."""

    def in_order(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, jnp.zeros(len(terms), jnp.int32), 1)[0]

    terms = values.reshape(-1, values.shape[-1])
    return by_platform(terms, cpu=in_order, accelerator=lambda terms: terms.sum(axis=0, dtype=terms.dtype))


def transform(matrix: Float[Array, "row column"], vectors: Float[Array, "column chain"]) -> Float[Array, "row chain"]:
    """matrix @ vectors, on a CPU in a fixed order."""

    def in_order(matrix: Array, vectors: Array) -> Array:
        columns = matrix.T[..., None]
        zeros = jnp.zeros((len(matrix), vectors.shape[1]), vectors.dtype)
        return jax.lax.fori_loop(0, len(vectors), lambda i, sums: sums + columns[i] * vectors[i, None], zeros, unroll=4)

    def product(matrix: Array, vectors: Array) -> Array:
        # A GPU's default keeps ten bits, which is too few for a Metropolis ratio.
        return jnp.matmul(matrix, vectors, precision="highest")

    return by_platform(matrix, vectors, cpu=in_order, accelerator=product)


def random_walk(
    stream: Stream,
    value: Float[Array, "*batch chain"],
    gain: Callable[[Float[Array, "*batch chain"]], Float[Array, "*batch chain"]],
    sd: Float[Array, "*batch chain"] | float,
) -> Float[Array, "*batch chain"]:
    """One step for each element, given its conditional sd to within a few times, and the gain in log density at a proposal."""
    shape, dtype = value.shape[:-1], value.dtype
    proposal = value + sd * 5 ** stream.uniform(shape, dtype, 0) * stream.normal(shape, dtype, 1)
    return jnp.where(jnp.log(stream.uniform(shape, dtype, 2)) < gain(proposal), proposal, value)


def langevin(
    stream: Stream,
    value: Float[Array, "size chain"],
    terms_and_gradient: Callable[[Float[Array, "size chain"]], tuple[Float[Array, "term chain"], Array]],
    axes: Float[Array, "size size"],
    precision: Float[Array, "size chain"],
    steps: int = 1,
) -> Float[Array, "size chain"]:
    """Crank-Nicolson Langevin steps. A normal law with this precision along these orthonormal axes accepts them all.

    The log density comes as terms, which are subtracted before they are summed. The gradient may be approximate.
    """

    def take_step(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, terms, gradient = carry
        uniform = stream.uniform((2, 1), value.dtype, turn)
        size = _SHORTEST_STEP ** (uniform[0] ** 3)
        variance = size * (2 - size) / precision
        noise = stream.fork(0).normal(value.shape[:1], value.dtype, turn)
        change = jnp.where(turn == 0, 0, size * gradient / precision + jnp.sqrt(variance) * noise)
        proposal = value + transform(axes, change)
        new_terms, new_gradient = terms_and_gradient(proposal)
        new_gradient = transform(axes.T, new_gradient)
        back = -change - size * new_gradient / precision
        gain = total(new_terms - terms) + total(noise**2 - back**2 / variance) / 2
        accepted = (turn == 0) | (jnp.log(uniform[1]) < gain[None])
        return jax.tree.map(partial(jnp.where, accepted), (proposal, new_terms, new_gradient), carry)

    # Turn 0 stands still to learn the density where it is, so that the density is compiled only once.
    blanks = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms_and_gradient, value))
    return jax.lax.fori_loop(0, steps + 1, take_step, (value, *blanks))[0]
