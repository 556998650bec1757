"""One sweep of Metropolis moves through a schedule, on all chains at once (Hazelton, 2015, section 3.2)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jtomo.chains.variates import Stream
from jtomo.lattice import line
from jtomo.lattice.line import Line, Weights
from jtomo.lattice.schedule import Schedule
from jtomo.lattice.segments import feasible_steps, settled, sum_by_move


def sweep(
    stream: Stream,
    points: Int[Array, "coordinate chain"],
    schedule: Schedule,
    weights: Weights,
    number: Int[Array, ""] | int,
    proposal: str = "fitted",
) -> tuple[Int[Array, "coordinate chain"], Float[Array, " chain"]]:
    """The new points, and how many moves changed each. The sweep's `number` picks its rounds from the reserve."""
    dtype = weights.mean.dtype
    schedule, weights = jax.tree.map(jnp.asarray, (schedule, weights))
    sites, width = line.normal_sites(weights), schedule.width

    def take_round(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, moved = carry
        coordinates, signed, owners = schedule.round(turn, number)
        direction = signed.astype(dtype)[:, None]

        def rows(array: Array, at: Array = coordinates) -> Array:
            return array if len(array) == 1 else array.at[at].get(mode="clip")

        value, local, sites_here = jax.tree.map(rows, (points, weights, sites))
        along = fit_line(value, local, sites_here, signed, owners, width)
        choice, uniform, threshold = stream.uniform((3, width), dtype, turn)
        step, correction = line.PROPOSALS[proposal](along, choice, uniform)
        step = jnp.where((along.low <= step) & (step <= along.high) & jnp.isfinite(along.low), step, 0)
        change = settled(direction * rows(settled(step), owners))
        gain = sum_by_move(line.log_ratio(local, value, change), owners, width)
        step = settled(jnp.where(jnp.log(threshold) < gain + correction, step, 0))
        updated = value + direction * rows(step, owners)
        return points.at[coordinates].set(updated, mode="drop", unique_indices=True), moved + (step != 0)

    moved = jnp.zeros((width, points.shape[1]), dtype)
    # Whole numbers are exact as floats of this size, and converting them in every round would cost a quarter more.
    real, moved = lax.fori_loop(0, schedule.main + schedule.extra, take_round, (points.astype(dtype), moved))
    return real.astype(points.dtype), moved.sum(axis=0)


def fit_line(
    value: Float[Array, "entry chain"],
    weights: Weights,
    sites: tuple[Float[Array, "entry #chain"], Float[Array, "entry #chain"]],
    coefficients: Int[Array, " entry"],
    owners: Int[Array, " entry"],
    moves: int,
) -> Line:
    """The line of each move in a round, from its entries' values, laws and `normal_sites`."""
    direction, (slope, precision) = coefficients.astype(value.dtype)[:, None], sites

    def by_move(values: Float[Array, "entry #chain"]) -> Float[Array, "move #chain"]:
        return sum_by_move(values, owners, moves)

    low, high = feasible_steps(value, coefficients, owners, moves)
    variance = 1 / jnp.maximum(by_move(direction**2 * precision), 1e-30)
    gradient = by_move(direction * (slope + precision * (weights.anchor - value)))
    if weights.dispersion is None:
        return Line(low, high, gradient * variance, variance)
    dispersion = weights.dispersion
    if len(dispersion) > 1:
        dispersion = by_move(dispersion * precision) * variance
    below, above = feasible_steps(weights.anchor, coefficients, owners, moves, whole=False)
    return Line(low, high, gradient * variance, variance, dispersion, jnp.minimum(-below, above))
