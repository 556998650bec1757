"""One step up equation 11, anywhere between EM's and Newton's.

A step solves (c I + (1 − c) J) d = g, with g the score, I the complete information and J the observed one.
At caution c = 1 that is an EM step: equations 14 and 17, and a scoring step on equation 15. At 0 it is Newton's.
Above 1, caution shortens the step. Each group's weights are eliminated, and the links are solved for without a matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jtomo.times.mixture.likelihood import Expansion, block_diagonal, to_links, to_slots
from jtomo.times.mixture.panels import Panel

_LEAST_WEIGHT = 1e-9
_MOST_PRODUCTS = 300


class Point(NamedTuple):
    """Each link's mean and variance, and for each panel the weights of its candidates."""

    links: Float[Array, "link 2"]
    weights: tuple[Float[Array, "group k"], ...]


class Limits(NamedTuple):
    """The links' lower bounds, which of their moments may move, and whether the weights may."""

    least: Float[Array, "link 2"]
    free_links: Bool[Array, "link 2"]
    free_weights: Bool[Array, ""]


class Trial(NamedTuple):
    """A point to try, the gain that it promises, and whether the likelihood was concave on the way."""

    point: Point
    promise: Float[Array, ""]
    concave: Bool[Array, ""]


class _Reduced(NamedTuple):
    """A panel's equations in its slots' moments alone. The weights' step is `alone − response @ moments' step`."""

    blocks: Float[Array, "group 2*k 2*k"]
    slope: Float[Array, "group 2*k"]
    alone: Float[Array, "group k"]
    response: Float[Array, "group k 2*k"]
    gap: Float[Array, ""]


def propose(
    panels: Sequence[Panel], point: Point, limits: Limits, expansions: Sequence[Expansion], caution: Float[Array, ""]
) -> tuple[Trial, Float[Array, ""]]:
    """The next point to try, and a measure of the likelihood that is left to gain."""
    parts = [_reduce(*own, limits.free_weights, caution) for own in zip(panels, point.weights, expansions, strict=True)]

    def gather(slots: list[Array]) -> Array:
        pairs = zip(panels, slots, strict=True)
        sums = sum(to_links(panel, part.reshape(panel.routes.size, -1), len(point.links)) for panel, part in pairs)
        return jnp.tile(limits.free_links, jnp.shape(sums)[1] // 2) * sums

    def columns(expansion: Expansion, part: _Reduced) -> Array:
        complete = jnp.diagonal(expansion.complete, 0, 2, 3)
        own = jnp.diagonal(part.blocks, 0, 1, 2)
        flat = expansion.slope[..., :2], part.slope, complete[..., :2], jnp.abs(own)
        return jnp.concatenate([column.reshape(-1, 2) for column in flat], axis=1)

    slope, reduced, complete, own = jnp.split(gather(list(map(columns, expansions, parts))), 4, axis=1)
    barrier = _barrier(slope, point.links, limits.least)
    damping = barrier + (jnp.maximum(caution - 1, 0) + 1e-11) * complete
    gap = jnp.vdot(slope, slope * _inverse(complete + barrier)) + sum(part.gap for part in parts)

    def through(matrices: list[Array], links: Array) -> list[Array]:
        moments = [to_slots(panel, links).reshape(len(panel.routes), -1) for panel in panels]
        return [jnp.einsum("gij,gj->gi", *pair) for pair in zip(matrices, moments, strict=True)]

    def multiply(links: Array) -> Array:
        return gather(through([part.blocks for part in parts], links)) + damping * links

    step, concave = _conjugate_gradients(multiply, reduced, _inverse(own + damping), gap)
    step = _short_of(step, point.links, limits.least)
    moves = [
        _short_of(part.alone - response, weights, _LEAST_WEIGHT)
        for part, response, weights in zip(
            parts, through([p.response for p in parts], step), point.weights, strict=True
        )
    ]
    rise = jnp.vdot(slope, step) + sum(jnp.vdot(e.slope[..., 2], m) for e, m in zip(expansions, moves, strict=True))
    return Trial(Point(point.links + step, tuple(map(jnp.add, point.weights, moves))), rise / 2, concave), gap


def _reduce(panel: Panel, weights: Array, expansion: Expansion, movable: Array, caution: Array) -> _Reduced:
    groups, k = weights.shape
    blend = jnp.minimum(caution, 1)
    free = panel.mixed & movable
    matrix = blend * block_diagonal(expansion.complete) + (1 - blend) * expansion.observed
    own = matrix[:, :, :2, :, :2].reshape(groups, 2 * k, 2 * k)
    slope = expansion.slope[..., :2].reshape(groups, 2 * k)
    if k == 1:
        return _Reduced(own, slope, jnp.zeros((groups, 1)), jnp.zeros((groups, 1, 2)), jnp.zeros(()))
    by_weight = free * expansion.slope[..., 2]
    barrier = _barrier(by_weight, weights, _LEAST_WEIGHT)
    damping = barrier + (caution - blend + 1e-11) * expansion.complete[..., 2, 2] + ~free
    among = matrix[:, :, 2, :, 2] * free[:, None] * free[..., None] + damping[..., None] * jnp.eye(k)
    shared = matrix[:, :, 2, :, :2].reshape(groups, k, 2 * k) * free[..., None]
    solved = _solve(among, jnp.concatenate([shared, by_weight[..., None]], axis=2))
    lost = jnp.einsum("gki,gkj->gij", shared, solved)
    # A weight's complete information n / w would hide a slope away from zero, so n takes its place.
    gap = jnp.vdot(by_weight, by_weight * _inverse(panel.sizes[:, None] + barrier))
    return _Reduced(own - lost[..., :-1], slope - lost[..., -1], solved[..., -1], solved[..., :-1], gap)


def _solve(matrix: Float[Array, "group k k"], sides: Float[Array, "group k n"]) -> Float[Array, "group k n"]:
    """Gauss–Jordan on many tiny positive definite systems at once, where LAPACK would take them one by one."""
    k = matrix.shape[1]

    def eliminate(pivot: Array, table: Array) -> Array:
        row = table[:, pivot] / table[:, pivot, pivot, None]
        return jnp.where(jnp.arange(k)[:, None] == pivot, row[:, None], table - table[:, :, pivot, None] * row[:, None])

    return jax.lax.fori_loop(0, k, eliminate, jnp.concatenate([matrix, sides], axis=2))[..., k:]


def _barrier(slope: Array, position: Array, least: Array | float) -> Array:
    """Curvature that keeps a step from crossing a bound towards which the slope points (Coleman and Li's scaling)."""
    return jnp.maximum(-slope, 0) / jnp.maximum(position - least, 1e-13 * least)


def _short_of(step: Array, position: Array, least: Array | float) -> Array:
    return jnp.maximum(step, -0.99 * jnp.maximum(position - least, 0))


def _inverse(values: Array) -> Array:
    return jnp.where(values > 1e-100, 1 / jnp.maximum(values, 1e-100), 0)


def _conjugate_gradients(
    multiply: Callable[[Array], Array], slope: Array, preconditioner: Array, gap: Array
) -> tuple[Array, Bool[Array, ""]]:
    """Solve roughly when far from the maximum, and stop at negative curvature, which library solvers do not report."""
    direction = preconditioner * slope
    norm = jnp.vdot(slope, direction)
    goal = norm * jnp.clip(jnp.sqrt(gap), 1e-5, 1e-2)
    most = min(2 * slope.size, _MOST_PRODUCTS)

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
