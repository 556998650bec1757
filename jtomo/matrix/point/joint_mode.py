"""The extended Furness method: the joint mode of the trips and their Dirichlet proportions (Carvalho, section 3.1)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jtomo.matrix.point.furness import (
    Balanced,
    Matrix,
    change_within_margins,
    default_tolerance,
    furness,
    one_by_one_on_cpu,
)

_MOST_PASSES = 200_000


def joint_mode(counts: ArrayLike, departures: ArrayLike, arrivals: ArrayLike, allowed: ArrayLike = True) -> Balanced:
    """The matrix T that is its own Furness fit to the proportions p ∝ T + counts.

    Each pass updates the proportions and scales the rows and columns once. A small survey needs many passes.
    It works under `jit`, `vmap` and `grad`.

    Args:
        counts: The survey plus the Dirichlet concentration less 1, shaped (origin, destination). Not negative.
        departures: The row totals, shaped (origin).
        arrivals: The column totals, shaped (destination).
        allowed: A mask of the pairs that may hold trips.

    Returns:
        As `furness` does. `converged` also says that the mode has stopped moving.
    """
    return approach_mode(counts, departures, arrivals, allowed, _MOST_PASSES)


@jax.jit
def approach_mode(
    counts: ArrayLike, departures: ArrayLike, arrivals: ArrayLike, allowed: ArrayLike, passes: int
) -> Balanced:
    dtype = jnp.result_type(float)
    rows, columns = (jnp.asarray(totals, dtype) for totals in (departures, arrivals))
    start = jnp.where(jnp.asarray(allowed), jnp.outer(rows, columns) / rows.sum(), 0)
    counts = jnp.where(start > 0, jnp.asarray(counts, dtype), 0)
    fit = one_by_one_on_cpu(_iterate, *lax.stop_gradient((start, counts, rows, columns)), passes)
    return fit._replace(trips=_with_derivatives(fit.trips, counts, rows, columns))


def _iterate(start: Matrix, counts: Matrix, rows: Array, columns: Array, passes: int) -> Balanced:
    tolerance = default_tolerance(start.dtype)

    def factors(totals: Array, sums: Array) -> Array:
        return totals / jnp.where(sums > 0, sums, 1)

    def change(new: Array, old: Array) -> Array:
        return jnp.max(jnp.abs(new - old) / (1 + old))

    def take_pass(carry: tuple) -> tuple:
        number, trips, by_column, _ = carry
        seed = trips + counts
        by_row = factors(rows, seed @ by_column)
        by_column = factors(columns, by_row @ seed)
        updated = by_row[:, None] * seed * by_column[None]
        return number + 1, updated, by_column, change(updated, trips)

    first = 0, start, jnp.ones_like(columns), jnp.array(jnp.inf, start.dtype)
    trips = lax.while_loop(lambda carry: (carry[0] < passes) & (carry[3] > tolerance), take_pass, first)[1]
    fit = furness(trips + counts, rows, columns)
    return fit._replace(converged=fit.converged & (change(fit.trips, trips) < tolerance**0.6))


@jax.custom_jvp
def _with_derivatives(trips: Matrix, counts: Matrix, departures: Array, arrivals: Array) -> Matrix:
    return trips


@_with_derivatives.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """At the mode log T − log(T + t) = a_i + b_j, so dT = T (T + t) / t × (dt / (T + t) + da_i + db_j)."""
    trips, counts = _with_derivatives(*primals), primals[1]
    # A pair without counts is either on its way to zero, or takes up whatever the margins leave.
    empty = (trips <= 0) | ((counts <= 0) & (trips < default_tolerance(trips.dtype) ** 0.4))
    seed = jnp.where(empty, 1, trips + counts)
    weights = jnp.where(counts > 0, trips * seed / jnp.where(counts > 0, counts, 1), 0)
    # The latter's weight is infinite. It is made as large as the solve's precision can bear.
    huge = jnp.maximum(weights.max(), trips.max()) / (8 * jnp.finfo(trips.dtype).eps ** 0.5)
    weights = jnp.where(empty, 0, jnp.where(counts > 0, weights, huge))
    return trips, change_within_margins(weights, tangents[1] / seed, (tangents[2], tangents[3]))
