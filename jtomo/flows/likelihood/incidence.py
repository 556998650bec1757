"""A sparse links-by-routes matrix in JAX, and conditioning flows on counts in the space of the links."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jtomo.base.arrays import AnyArray

# The normal approximation is followed until it would cut a flow to this share of its mean.
_KNEE = 0.1


class Incidence(eqx.Module):
    """The entries of A, and of each column's outer product (its upper half), which A diag(w) Aᵀ sums."""

    rows: Int[AnyArray, " entry"]
    columns: Int[AnyArray, " entry"]
    values: Float[AnyArray, " entry"]
    pair_cells: Int[AnyArray, " pair"]
    pair_columns: Int[AnyArray, " pair"]
    pair_values: Float[AnyArray, " pair"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: Any) -> Self:
        matrix = sparse.csc_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=float)
        matrix.sort_indices()
        columns = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))
        later = matrix.indptr[1:][columns] - np.arange(matrix.nnz)
        first = np.repeat(np.arange(matrix.nnz), later)
        second = first + np.arange(len(first)) - np.repeat(later.cumsum() - later, later)
        cells = matrix.indices[first].astype(np.int32) * matrix.shape[0] + matrix.indices[second]
        products = matrix.data[first] * matrix.data[second] / np.where(first == second, 2, 1)
        return cls(matrix.indices, columns, matrix.data, cells, columns[first], products, matrix.shape)

    def times(self, flows: Float[Array, " route"]) -> Float[Array, " link"]:
        return jax.ops.segment_sum(self.values * flows[self.columns], self.rows, self.shape[0])

    def transposed_times(self, values: Float[Array, " link"]) -> Float[Array, " route"]:
        return jax.ops.segment_sum(self.values * values[self.rows], self.columns, self.shape[1])

    def gram(self, weights: Float[Array, " route"]) -> Float[Array, "link link"]:
        links = self.shape[0]
        half = jax.ops.segment_sum(self.pair_values * weights[self.pair_columns], self.pair_cells, links**2)
        return half.reshape(links, links) + half.reshape(links, links).T

    def quadratic_forms(self, symmetric: Float[Array, "link link"]) -> Float[Array, " route"]:
        """aᵀ Q a for each column a."""
        return 2 * jax.ops.segment_sum(
            self.pair_values * symmetric.ravel()[self.pair_cells], self.pair_columns, self.shape[1]
        )


def masked_covariance(
    gram: Float[Array, "link link"], noise: Float[Array, " link"], seen: Bool[Array, " link"]
) -> Float[Array, "link link"]:
    """gram + diag(noise), with the identity in the place of the links that were not seen."""
    ridge = 30 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    return jnp.where(seen[:, None] & seen[None], gram, 0) + jnp.diag(jnp.where(seen, noise + ridge, 1))


def correction(change: Float[Array, " route"]) -> tuple[Float[Array, " route"], Float[Array, " route"]]:
    """The factor 1 + t of Li's Lemma 2, bent into an exponential before it reaches zero; and its slope."""
    slope = jnp.exp(jnp.clip((1 + change) / _KNEE - 1, -40, 0))
    return jnp.where(1 + change > _KNEE, 1 + change, _KNEE * slope), slope


def reconcile(
    incidence: Incidence,
    flows: Float[Array, " route"],
    counts: Float[Array, " link"],
    noise: Float[Array, " link"],
    multipliers: Float[Array, " link"],
    steps: int,
) -> Float[Array, " link"]:
    """Newton steps towards λ for which flows × correction(Aᵀλ) meets the counts, less noise × λ. NaN is not measured."""
    seen = ~jnp.isnan(counts)

    def newton(_: int, multipliers: Array) -> Array:
        factor, slope = correction(incidence.transposed_times(multipliers))
        gap = jnp.where(seen, jnp.nan_to_num(counts) - incidence.times(flows * factor) - noise * multipliers, 0)
        # The slope's floor keeps a step from leaping where flows have been pressed nearly to zero.
        curvature = masked_covariance(incidence.gram(flows * jnp.maximum(slope, 1e-3)), noise + 1e-9, seen)
        return multipliers + solve(curvature, gap, assume_a="pos")

    return lax.fori_loop(0, steps, newton, multipliers)
