"""Furness's method: T_ij = a_i b_j seed_ij with both margins met (Carvalho, equation 1.4).

Rows and columns are scaled in turn, at two matrix-vector products a pass. Where that is slow, or the factors outgrow
the floats, damped Newton steps on the logarithms take over. Derivatives come from the margin equations at the solution.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Float

Matrix = Float[Array, "origin destination"]
Totals = tuple[Float[Array, " origin"], Float[Array, " destination"]]
_FEWEST_PASSES, _NEWTON_STEPS = 300, 400


class Balanced(NamedTuple):
    """A matrix, the largest relative error of its margins, and whether that is within the tolerance."""

    trips: Matrix
    error: Float[Array, ""]
    converged: Bool[Array, ""]


@jax.jit
def furness(seed: ArrayLike, departures: ArrayLike, arrivals: ArrayLike, tolerance: float | None = None) -> Balanced:
    """Scale a non-negative seed to these margins. A zero in the seed stays zero.

    It works under `jit`, `vmap` and `grad`.

    Args:
        seed: Shaped (origin, destination).
        departures: The row totals, shaped (origin).
        arrivals: The column totals, shaped (destination).
        tolerance: The relative error allowed in each margin: by default 1e-10, or 1e-5 in single precision.

    Returns:
        `trips`, shaped as the seed; the largest relative `error` of a margin; and `converged`. Margins that cannot be
        met give finite trips and `converged=False`.
    """
    seed, *totals = _floats(seed, departures, arrivals)
    return _solve(seed, (totals[0], totals[1]), tolerance, logarithmic=False)


@jax.jit
def balance(
    log_seed: ArrayLike, departures: ArrayLike, arrivals: ArrayLike, tolerance: float | None = None
) -> Balanced:
    """`furness` for a seed given by its logarithm, which may be far below what a float can hold."""
    log_seed, *totals = _floats(log_seed, departures, arrivals)
    return _solve(log_seed, (totals[0], totals[1]), tolerance, logarithmic=True)


def one_by_one_on_cpu(solver: Callable, *arguments: Any) -> Any:
    """Call an iterative solver, which `vmap` maps as a loop on a CPU. The arguments must carry no derivatives.

    A batch runs until its slowest member ends. An accelerator has lanes to spare for that, but a CPU does not.
    """
    solver = jax.jit(solver)
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(solver), default=solver)


def balance_on_host(log_seed: np.ndarray, departures: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """The trips of `balance`, without compiling its Newton steps unless this seed needs them."""
    trips, converged = _scale_logs(log_seed, (departures, arrivals))
    return np.asarray(trips if converged else balance(log_seed, departures, arrivals).trips)


@jax.jit
def _scale_logs(log_seed: Matrix, totals: Totals) -> tuple[Matrix, Bool[Array, ""]]:
    kernel, limit = _kernel(log_seed), default_tolerance(log_seed.dtype)
    rows, columns, error = _factors(kernel, totals, limit)
    return rows * kernel * columns, error <= limit


def _kernel(log_seed: Matrix) -> Matrix:
    return jnp.exp(log_seed - _finite(log_seed.max(axis=1, keepdims=True)))


def default_tolerance(dtype: Any) -> float:
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 1e-5


def _floats(*arrays: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(float, *map(jnp.asarray, arrays))
    return [jnp.asarray(array, dtype) for array in arrays]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def _error(sums: Array, totals: Array) -> Float[Array, ""]:
    return jnp.max(jnp.abs(sums - totals) / jnp.where(totals > 0, totals, 1))


def _logarithm(seed: Matrix) -> Matrix:
    return jnp.where(seed > 0, jnp.log(jnp.where(seed > 0, seed, 1)), -jnp.inf)


def _solve(seed: Matrix, totals: Totals, tolerance: float | None, logarithmic: bool) -> Balanced:
    limit = jnp.asarray(default_tolerance(seed.dtype) if tolerance is None else tolerance, seed.dtype)
    solver = partial(_scale_then_newton, logarithmic=logarithmic)
    trips, error = one_by_one_on_cpu(solver, *lax.stop_gradient((seed, totals, limit)))
    # This logarithm is computed only if a derivative is asked for.
    log_seed = seed if logarithmic else _logarithm(seed)
    return Balanced(_with_derivatives(trips, log_seed, *totals), error, error <= limit)


def _scale_then_newton(seed: Matrix, totals: Totals, limit: Any, logarithmic: bool) -> tuple[Matrix, Float[Array, ""]]:
    kernel = _kernel(seed) if logarithmic else seed
    rows, columns, error = _factors(kernel, totals, limit)

    def take_over(_: tuple) -> tuple:
        return jnp.array(False), _newton(seed if logarithmic else _logarithm(seed), totals, limit)

    # A loop of one turn at most: under `vmap`, a `cond` would run Newton's method even if no member needed it.
    return lax.while_loop(lambda carry: carry[0], take_over, (~(error <= limit), (rows * kernel * columns, error)))[1]


def _factors(kernel: Matrix, totals: Totals, limit: float) -> tuple[Array, Array, Float[Array, ""]]:
    """The factors of the rows and of the columns, shaped to multiply the kernel, and the error that they leave."""
    departures, arrivals = totals
    # Beyond this, an entry that underflowed in the kernel could matter.
    largest = float(jnp.finfo(kernel.dtype).tiny) ** -0.35

    def take_pass(carry: tuple) -> tuple:
        passes, _, _, row_sums, _ = carry
        rows = _ratio(departures, row_sums)
        column_sums = rows @ kernel
        columns = _ratio(arrivals, column_sums)
        row_sums = kernel @ columns
        error = jnp.maximum(_error(rows * row_sums, departures), _error(columns * column_sums, arrivals))
        return passes + 1, rows, columns, row_sums, error

    def unfinished(carry: tuple) -> Array:
        passes, rows, columns, _, error = carry
        return (passes < max(_FEWEST_PASSES, *kernel.shape)) & (error > limit) & in_range(rows, columns)

    def in_range(rows: Array, columns: Array) -> Array:
        return (rows.max() < largest) & (columns.max() < largest)

    first = 0, jnp.ones_like(departures), jnp.ones_like(arrivals), kernel @ arrivals, jnp.array(jnp.inf, kernel.dtype)
    _, rows, columns, _, error = lax.while_loop(unfinished, take_pass, first)
    return rows[:, None], columns[None], jnp.where(in_range(rows, columns), error, jnp.inf)


def _newton(logs: Matrix, totals: Totals, limit: float) -> tuple[Matrix, Float[Array, ""]]:
    """Levenberg-Marquardt steps on the column factors, with the rows kept exact. The dual objective is convex."""
    departures, arrivals = totals
    precision = jnp.finfo(logs.dtype).eps

    def fitted(logs: Matrix, margin: Array, axis: int) -> tuple[Matrix, Array]:
        """The logarithms with one margin met, and those of the factors by which it was exceeded."""
        top = _finite(logs.max(axis, keepdims=True))
        excess = jnp.log(jnp.exp(logs - top).sum(axis, keepdims=True) / jnp.expand_dims(margin, axis))
        return (logs - top) - jnp.where(excess > -jnp.inf, excess, 0), _finite(top + excess).ravel()

    def take_step(carry: tuple) -> tuple:
        steps, logs, damping, _ = carry
        logs = fitted(fitted(logs, arrivals, 0)[0], departures, 1)[0]
        trips = jnp.exp(logs)
        error = jnp.maximum(_error(trips.sum(axis=1), departures), _error(trips.sum(axis=0), arrivals))
        change = _factor_changes(trips, jnp.zeros_like(departures), arrivals - trips.sum(axis=0), damping)[1]
        moved, growth = fitted(logs + change[None], departures, 1)
        better = (departures @ growth - arrivals @ change <= 16 * precision * departures.sum()) & (error > limit)
        damping = jnp.clip(damping * jnp.where(better, 0.2, 4), 64 * precision, 1)
        return steps + 1, jnp.where(better, moved, logs), damping, error

    first = 0, logs, jnp.array(0.1, logs.dtype), jnp.array(jnp.inf, logs.dtype)
    _, logs, _, error = lax.while_loop(lambda carry: (carry[0] < _NEWTON_STEPS) & (carry[3] > limit), take_step, first)
    return jnp.exp(logs), error


def _factor_changes(trips: Matrix, row_gaps: Array, column_gaps: Array, damping: Any) -> tuple[Array, Array]:
    """The changes in the log factors that change the margins by these gaps, to first order."""
    per_row = _ratio(jnp.ones_like(row_gaps), trips.sum(axis=1))
    columns = trips.sum(axis=0)
    scale = _ratio(jnp.ones_like(columns), jnp.sqrt(jnp.where(columns > 0, columns, 1)))
    scaled, gauge = trips * scale[None], columns * scale
    system = (1 + damping) * jnp.eye(len(columns), dtype=trips.dtype) - scaled.T @ (per_row[:, None] * scaled)
    # Raising every column and lowering every row changes nothing, so that direction is pinned.
    system += _ratio(jnp.outer(gauge, gauge), columns.sum())
    column_changes = scale * jnp.linalg.solve(system, scale * (column_gaps - (per_row * row_gaps) @ trips))
    return per_row * (row_gaps - trips @ column_changes), column_changes


@jax.custom_jvp
def _with_derivatives(trips: Matrix, log_seed: Matrix, departures: Array, arrivals: Array) -> Matrix:
    return trips


@_with_derivatives.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    trips = _with_derivatives(*primals)
    _, log_seed, departures, arrivals = tangents
    return trips, change_within_margins(trips, log_seed, (departures, arrivals))


def change_within_margins(weights: Matrix, forcing: Matrix, margin_changes: Totals) -> Matrix:
    """dT_ij = w_ij (f_ij + da_i + db_j), with the da and db that change the margins as asked."""
    direct = jnp.where(weights > 0, weights * forcing, 0)
    gaps = margin_changes[0] - direct.sum(axis=1), margin_changes[1] - direct.sum(axis=0)
    rows, columns = _factor_changes(weights, *gaps, 64 * jnp.finfo(weights.dtype).eps)
    return direct + weights * (rows[:, None] + columns[None])
