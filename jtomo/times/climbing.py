"""The EM of section 2.2.2, which turns into Newton's method as it nears a maximum.

A step solves (c I + (1 − c) J) d = g, with g the score, I the complete information and J the observed one.
At caution c = 1 that is an EM step: equations 14 and 17, and a scoring step on equation 15. At 0 it is Newton's.
A step that lowers the likelihood is not taken. Above 1, caution shortens the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jtomo.times.likelihood import Expansion, block_diagonal, expand, to_links, to_slots
from jtomo.times.panels import Law, Panel

STEPS_AT_ONCE = 40
LEAST_WEIGHT = 1e-9
_TOLERANCE = 1e-9
_MOST_CAUTION = 1e7


class Point(NamedTuple):
    """Each link's mean and variance, and for each panel the weights of its candidates."""

    links: Float[Array, "link 2"]
    weights: tuple[Float[Array, "group k"], ...]


class Task(NamedTuple):
    """What all starts share. Panels and the links' lower bounds have the periods along their first axis."""

    panels: tuple[Panel, ...]
    least: Float[Array, "period link 2"]
    hard: Bool[Array, ""]
    law: Law


class Start(NamedTuple):
    """A point from which to take up to `steps` steps, with the mean of link `pinned` held still (-1 for none)."""

    point: Point
    period: Int[Array, ""]
    pinned: Int[Array, ""]
    caution: Float[Array, ""]
    steps: Int[Array, ""]


class Climb(NamedTuple):
    """Where a climb has got to. `trace` is the log likelihood after each step, and then NaN."""

    point: Point
    value: Float[Array, ""]
    expansions: tuple[Expansion, ...]
    caution: Float[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]
    trace: Float[Array, " step"]


class _Trial(NamedTuple):
    position: Float[Array, " parameter"]
    promise: Float[Array, ""]
    concave: Bool[Array, ""]


def climb(task: Task, start: Start) -> Climb:
    panels, least = jax.tree.map(lambda part: part[start.period], (task.panels, task.least))
    origin, unravel = ravel_pytree(start.point)
    lowest = ravel_pytree(Point(least, tuple(jnp.full(panel.routes.shape, LEAST_WEIGHT) for panel in panels)))[0]
    movable = Point(
        (jnp.arange(len(least)) != start.pinned)[:, None] | jnp.array([False, True]),
        tuple((panel.routes >= 0) & ~task.hard & (panel.routes.shape[1] > 1) for panel in panels),
    )
    free = ravel_pytree(movable)[0]

    def spread(position: Array) -> list[Array]:
        point = unravel(position)
        return [to_slots(panel, point.links, weights) for panel, weights in zip(panels, point.weights, strict=True)]

    def gather(slots: list[Array]) -> Array:
        links = sum(to_links(panel, part, len(least)) for panel, part in zip(panels, slots, strict=True))
        return free * ravel_pytree((links, [part[..., 2] for part in slots]))[0]

    def evaluate(position: Array) -> tuple[Expansion, ...]:
        return tuple(expand(*pair, task.law, task.hard) for pair in zip(panels, spread(position), strict=True))

    def iterate(state: tuple[Array, Climb, _Trial]) -> tuple[Array, Climb, _Trial]:
        step, now, trial = state
        expansions = evaluate(trial.position)
        value = sum(expansion.value for expansion in expansions)
        rose, trusted = value >= now.value, trial.concave & (value - now.value > trial.promise / 4)
        caution = jnp.where(rose, now.caution / jnp.where(trusted, 5, 1), jnp.maximum(6 * now.caution, 1e-3))
        tried = unravel(trial.position), value, expansions
        point, value, expansions = jax.tree.map(lambda new, old: jnp.where(rose, new, old), tried, now[:3])
        trial, gap = _propose(ravel_pytree(point)[0], lowest, expansions, caution, spread, gather)
        # Rounding hides gains below a few units in the last place of the likelihood.
        stuck, tolerance = caution > _MOST_CAUTION, _TOLERANCE + 4e-15 * jnp.abs(value)
        converged = gap < tolerance * jnp.where(stuck, 1e4, 1)
        return (
            step + 1,
            Climb(point, value, expansions, caution, converged, stuck, now.trace.at[step].set(value)),
            trial,
        )

    def unfinished(state: tuple[Array, Climb, _Trial]) -> Array:
        return (state[0] < start.steps) & ~state[1].converged & ~state[1].stuck

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluate, origin))
    no, lowest_value = jnp.array(False), jnp.array(-jnp.inf, origin.dtype)
    first = Climb(start.point, lowest_value, blank, start.caution, no, no, jnp.full(STEPS_AT_ONCE, jnp.nan))
    return jax.lax.while_loop(unfinished, iterate, (jnp.array(0), first, _Trial(origin, jnp.zeros(()), no)))[1]


def _propose(
    position: Array,
    lowest: Array,
    expansions: tuple[Expansion, ...],
    caution: Array,
    spread: Callable[[Array], list[Array]],
    gather: Callable[[list[Array]], Array],
) -> tuple[_Trial, Float[Array, ""]]:
    """The next point to try, and a measure of the likelihood that is left to gain."""
    slope = gather([expansion.slope for expansion in expansions])
    diagonals = [jnp.diagonal(expansion.complete, axis1=2, axis2=3) for expansion in expansions]
    blend, diagonal = jnp.minimum(caution, 1), gather(diagonals)
    blocks = [blend * block_diagonal(part.complete) + (1 - blend) * part.observed for part in expansions]
    # Curvature that keeps a step from crossing a bound towards which the slope points (Coleman and Li, 1996).
    room = jnp.maximum(position - lowest, 1e-13 * lowest)
    barrier = jnp.maximum(-slope, 0) / room
    damping = barrier + (caution - blend + 1e-11) * diagonal

    def multiply(direction: Array) -> Array:
        pairs = zip(blocks, spread(direction), strict=True)
        return gather([(block * part[:, None, None]).sum(axis=(3, 4)) for block, part in pairs]) + damping * direction

    # A weight's complete information n / w would hide a slope away from zero, so n takes its place.
    links = position.size - sum(part[..., 2].size for part in diagonals)
    scale = jnp.where(jnp.arange(position.size) < links, diagonal, diagonal * position)
    gap = jnp.vdot(slope, slope * _inverse(scale + barrier))
    step, concave = _conjugate_gradients(
        multiply, slope, _inverse(blend * diagonal + (1 - blend) * scale + damping), gap
    )
    step = jnp.maximum(step, -0.99 * jnp.maximum(position - lowest, 0))
    return _Trial(position + step, jnp.vdot(slope, step) / 2, concave), gap


def _inverse(values: Array) -> Array:
    return jnp.where(values > 1e-100, 1 / jnp.maximum(values, 1e-100), 0)


def _conjugate_gradients(
    multiply: Callable[[Array], Array], slope: Array, preconditioner: Array, gap: Array
) -> tuple[Array, Bool[Array, ""]]:
    """Solve roughly when far from the maximum, and stop at negative curvature, which library solvers do not report."""
    direction = preconditioner * slope
    norm = jnp.vdot(slope, direction)
    goal, most = norm * jnp.clip(jnp.sqrt(gap), 1e-5, 1e-3), min(slope.size, 400)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, step, residual, direction, norm, _ = state
        product = multiply(direction)
        curvature = jnp.vdot(direction, product)
        length = jnp.where(curvature > 0, norm / curvature, count == 0)
        residual -= length * product
        new_norm = jnp.vdot(residual, preconditioner * residual)
        turned = preconditioner * residual + new_norm / norm * direction
        return count + 1, step + length * direction, residual, turned, new_norm, curvature > 0

    first = jnp.array(0), jnp.zeros_like(slope), slope, direction, norm, jnp.array(True)
    last = jax.lax.while_loop(lambda state: (state[0] < most) & (state[4] > goal) & state[5], iterate, first)
    return last[1], last[5]
