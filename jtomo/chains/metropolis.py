"""Small Metropolis updates for arrays with the chains last. None needs tuning: each draws its own step size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtomo.chains.platform import by_platform
from jtomo.chains.variates import Stream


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
        return jax.lax.fori_loop(0, len(vectors), lambda i, sums: sums + columns[i] * vectors[i, None], zeros, unroll=8)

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
) -> Float[Array, "size chain"]:
    """One Crank-Nicolson Langevin step. A normal law with this precision along these orthonormal axes always accepts it.

    The log density comes as terms, which are subtracted before they are summed. The gradient may be approximate.
    """
    uniform = stream.uniform((2, 1), value.dtype, 0)
    size = 0.03 ** (uniform[0] ** 2)
    variance = size * (2 - size) / precision
    terms, gradient = terms_and_gradient(value)
    noise = stream.fork(0).normal(value.shape[:1], value.dtype)
    change = size * transform(axes.T, gradient) / precision + jnp.sqrt(variance) * noise
    proposal = value + transform(axes, change)
    new_terms, new_gradient = terms_and_gradient(proposal)
    back = -change - size * transform(axes.T, new_gradient) / precision
    gain = total(new_terms - terms) + total(noise**2 - back**2 / variance) / 2
    return jnp.where(jnp.log(uniform[1]) < gain[None], proposal, value)
