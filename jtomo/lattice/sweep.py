"""One sweep of Metropolis moves through a schedule, on all chains at once."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jtomo.chains.variates import Stream
from jtomo.lattice import line
from jtomo.lattice.line import Line, Weights
from jtomo.lattice.schedule import Schedule


def sweep(
    stream: Stream,
    points: Int[Array, "coordinate chain"],
    schedule: Schedule,
    weights: Weights,
    number: Int[Array, ""] | int,
    proposal: str = "fitted",
) -> tuple[Int[Array, "coordinate chain"], Float[Array, " chain"]]:
    """The new points, and how many moves changed each. The sweep's `number` picks its rounds from the reserve."""
    dtype, schedule = weights.mean.dtype, jax.tree.map(jnp.asarray, schedule)
    sites, width = line.normal_sites(weights), schedule.width

    def take_round(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, moved = carry
        from_reserve = schedule.main + (number * schedule.extra + turn) % jnp.maximum(schedule.reserve, 1)
        index = jnp.where(turn < schedule.main, turn, from_reserve)
        coordinates, owners = schedule.coordinates[index], schedule.owners[index]
        signed = schedule.coefficients[index]
        direction = signed.astype(dtype)[:, None]

        def rows(array: Array, at: Array = coordinates) -> Array:
            return array if len(array) == 1 else array.at[at].get(mode="clip")

        def by_move(values: Float[Array, "entry #chain"]) -> Float[Array, "move #chain"]:
            return jax.ops.segment_sum(values, owners, width)

        current, local, (slope, precision) = jax.tree.map(rows, (points, weights, sites))
        value = current.astype(dtype)
        room = (value / jnp.maximum(jnp.abs(direction), 1)).astype(points.dtype)
        ends = jax.ops.segment_min(room, 2 * owners + (signed < 0), 2 * width).reshape(width, 2, -1)
        ends = jnp.where(ends == jnp.iinfo(points.dtype).max, jnp.inf, ends.astype(dtype))
        low, high = -ends[:, 0], ends[:, 1]
        variance = 1 / jnp.maximum(by_move(direction**2 * precision), 1e-30)
        pull = by_move(direction * (slope + precision * (local.anchor - value)))
        dispersion = 0.0 if local.dispersion is None else local.dispersion
        if jnp.ndim(dispersion) and len(dispersion) > 1:
            dispersion = by_move(dispersion * precision) * variance
        choice, uniform, threshold = stream.uniform((3, width), dtype, turn)
        step, correction = line.PROPOSALS[proposal](Line(low, high, pull * variance, variance), dispersion, choice, uniform)
        step = (jnp.where((low <= step) & (step <= high) & jnp.isfinite(low), step, 0))
        gain = by_move(line.log_ratio(local, value, direction * rows(step, owners)))
        step = (jnp.where(jnp.log(threshold) < gain + correction, step, 0))
        updated = current + (direction * rows(step, owners)).astype(points.dtype)
        return points.at[coordinates].set(updated, mode="drop", unique_indices=True), moved + (step != 0)

    moved = jnp.zeros((width, points.shape[1]), dtype)
    points, moved = lax.fori_loop(0, schedule.main + schedule.extra, take_round, (points, moved))
    return points, moved.sum(axis=0)
