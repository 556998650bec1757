"""A sparse links-by-routes matrix in JAX, and conditioning flows on counts in the space of the links."""

from contextlib import nullcontext
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.scipy.linalg import solve
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jtomo.base.arrays import AnyArray
from jtomo.base.errors import InputError

# The normal approximation is followed until it would cut a flow to this share of its mean.
_LEAST_LINEAR = 0.1
_MOST_DENSE = 2**14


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
        return jax.ops.segment_sum(self.values * jnp.asarray(flows)[self.columns], self.rows, self.shape[0])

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


class DenseIncidence(eqx.Module):
    """The same operations on a dense matrix, which may be traced."""

    matrix: Float[Array, "link route"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def times(self, flows: Float[Array, " route"]) -> Float[Array, " link"]:
        return jnp.dot(self.matrix, flows, precision="highest")

    def transposed_times(self, values: Float[Array, " link"]) -> Float[Array, " route"]:
        return jnp.dot(values, self.matrix, precision="highest")

    def gram(self, weights: Float[Array, " route"]) -> Float[Array, "link link"]:
        return jnp.dot(self.matrix * weights, self.matrix.T, precision="highest")

    def quadratic_forms(self, symmetric: Float[Array, "link link"]) -> Float[Array, " route"]:
        return (self.matrix * jnp.dot(symmetric, self.matrix, precision="highest")).sum(axis=0)


AnyIncidence = Incidence | DenseIncidence


def as_incidence(matrix: Any) -> AnyIncidence:
    """A user's matrix. A large one stays sparse if its entries are known, and any other is made dense."""
    if len(np.shape(matrix)) != 2:
        raise InputError(f"The incidence has the shape {np.shape(matrix)}. Give a matrix of links by routes.")
    known = not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(matrix))
    if not sparse.issparse(matrix) and hasattr(matrix, "todense"):
        with jax.ensure_compile_time_eval() if known else nullcontext():
            matrix = matrix.todense()
    if known and np.prod(np.shape(matrix)) > _MOST_DENSE:
        return Incidence.of(matrix)
    return DenseIncidence(jnp.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float))


def masked_covariance(
    gram: Float[Array, "link link"], noise: Float[Array, " link"], seen: Bool[Array, " link"]
) -> Float[Array, "link link"]:
    """gram + diag(noise), with the identity in the place of the links that were not seen."""
    ridge = 30 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    return jnp.where(seen[:, None] & seen[None], gram, 0) + jnp.diag(jnp.where(seen, noise + ridge, 1))


def correction(change: Float[Array, " route"]) -> tuple[Float[Array, " route"], Float[Array, " route"]]:
    """The factor 1 + t of Li's Lemma 2, bent into an exponential before it reaches zero; and its slope."""
    slope = jnp.exp(jnp.clip((1 + change) / _LEAST_LINEAR - 1, -40, 0))
    return jnp.where(1 + change > _LEAST_LINEAR, 1 + change, _LEAST_LINEAR * slope), slope


def reconcile(
    incidence: AnyIncidence,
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
