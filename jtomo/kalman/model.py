"""A linear-Gaussian state-space model, and the few operations on its matrices."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float


class Diagonal(NamedTuple):
    """A diagonal matrix. As a transition it makes a step quadratic in the states, where a full one is cubic.

    Attributes:
        values: The diagonal, shaped (state), or (period, state) if it changes.
    """

    values: Float[Array, "*period size"]


Matrix: TypeAlias = Float[Array, "*period rows columns"] | Diagonal


class Gaussian(NamedTuple):
    """A normal law of the state, or one for each period.

    Attributes:
        mean: Shaped (state), or (period, state).
        covariance: Shaped (state, state), or (period, state, state).
    """

    mean: Float[Array, "*period state"]
    covariance: Float[Array, "*period state state"]


class StateSpace(NamedTuple):
    """x_t = F x_{t−1} + N(0, Q) and y_t = H x_t + N(0, R), for t from 1 (Cho, Jou and Lan, 2008, equations 1 and 2).

    Each matrix may have a first axis of periods, and each but H may be a `Diagonal`. Covariances may be singular.

    Attributes:
        initial: The law of x_0.
        transition: F, shaped (state, state).
        transition_noise: Q, shaped (state, state).
        observation: H, shaped (detector, state).
        observation_noise: R, shaped (detector, detector). A variance of 0 makes an observation exact.
    """

    initial: Gaussian
    transition: Matrix
    transition_noise: Matrix
    observation: Float[Array, "*period detector state"]
    observation_noise: Matrix

    def at(self, period: Array | int) -> "StateSpace":
        """The model with the matrices of one period, counted from 0.

        Args:
            period: The period's number.

        Returns:
            A model whose matrices do not change.
        """

        def pick(matrix: Matrix) -> Matrix:
            if not varies(matrix):
                return matrix
            if isinstance(matrix, Diagonal):
                return Diagonal(jnp.asarray(matrix.values)[period])
            return jnp.asarray(matrix)[period]

        return StateSpace(self.initial, *map(pick, self[1:]))  # pyright: ignore[reportArgumentType]


def varies(matrix: Matrix) -> bool:
    return matrix.values.ndim == 2 if isinstance(matrix, Diagonal) else matrix.ndim == 3


def split(model: StateSpace, periods: int) -> tuple[Matrix | None, ...]:
    """The matrices that vary, for a scan to slice. `join` puts a slice back."""
    for name, matrix in zip(model._fields[1:], model[1:], strict=True):
        if varies(matrix) and (given := len(matrix.values if isinstance(matrix, Diagonal) else matrix)) != periods:
            raise ValueError(f"{name} has {given} periods, and {periods} are needed.")
    return tuple(matrix if varies(matrix) else None for matrix in model[1:])


def join(model: StateSpace, sliced: tuple[Matrix | None, ...]) -> StateSpace:
    matrices = (whole if part is None else part for whole, part in zip(model[1:], sliced, strict=True))
    return StateSpace(model.initial, *matrices)  # pyright: ignore[reportArgumentType]


def dense(matrix: Matrix) -> Float[Array, "size size"]:
    return jnp.diag(matrix.values) if isinstance(matrix, Diagonal) else matrix


def transposed(matrix: Matrix) -> Matrix:
    return matrix if isinstance(matrix, Diagonal) else matrix.T


def apply(matrix: Matrix, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
    return matrix.values * vector if isinstance(matrix, Diagonal) else matrix @ vector


def sandwich(matrix: Matrix, covariance: Float[Array, "size size"]) -> Float[Array, "rows rows"]:
    """M P Mᵀ."""
    if isinstance(matrix, Diagonal):
        return jnp.outer(matrix.values, matrix.values) * covariance
    product = matrix @ covariance @ matrix.T
    return (product + product.T) / 2


def rounding(array: Array) -> float:
    """A share of a variance that safely exceeds the rounding error in it."""
    return 32 * float(jnp.finfo(array.dtype).eps)


def colour(covariance: Matrix, normals: Float[Array, "*period size"]) -> Float[Array, "*period size"]:
    """Standard normal variates, given this covariance."""
    if isinstance(covariance, Diagonal):
        return jnp.broadcast_to(_root(covariance.values), normals.shape) * normals
    # As correlations, so that what keeps a singular matrix factorable is small beside every variance.
    sd = _root(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    divisor, size = jnp.where(sd > 0, sd, 1), sd.shape[-1]
    correlation = covariance / divisor[..., None] / divisor[..., None, :]
    ridge = jnp.broadcast_to(rounding(sd) * size**0.5 * jnp.eye(size, dtype=sd.dtype), correlation.shape)
    root = sd[..., None] * jnp.linalg.cholesky(correlation + ridge)
    return jnp.einsum("...ij,...j->...i", root, normals)


def _root(variance: Array) -> Array:
    """A square root whose gradient is finite at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
