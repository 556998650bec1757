"""The extended Furness method: the joint mode of the trips and their Dirichlet proportions (Carvalho, section 3.1)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jtomo.matrix.point.furness import Balanced, default_tolerance, furness

_MOST_PASSES = 200_000


def joint_mode(counts: ArrayLike, departures: ArrayLike, arrivals: ArrayLike, allowed: ArrayLike = True) -> Balanced:
    """The matrix T that is its own Furness fit to the proportions p ∝ T + counts.

    `counts` is the survey plus the Dirichlet concentration less 1, and must not be negative. Each pass updates the
    proportions and scales the rows and columns once. A small survey needs many passes. It is not differentiable.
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
    tolerance = default_tolerance(dtype)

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
