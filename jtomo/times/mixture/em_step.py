"""One step up the likelihood (Yin et al., 2015, equation 11), anywhere between EM's step and Newton's.

A step solves (λ I + (1 − λ) J) d = g, with g the score, I the complete information and J the observed one.
At a damping λ of 1 that is an EM step: their equations 14 and 17, and a scoring step on 15. At 0 it is Newton's.
Above 1, damping shortens the step. Each group's weights are eliminated, and the links are solved for without a matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jtomo.times.mixture.likelihood import Expansion, block_diagonal, to_links, to_slots
from jtomo.times.mixture.panels import Panel

LEAST_WEIGHT = 1e-9
_MOST_PRODUCTS = 300

Links = Float[Array, "link 2"]
Weights = Float[Array, "group k"]


class Parameters(NamedTuple):
    """Each link's mean and variance, and for each panel the weights of its candidates."""

    links: Links
    weights: tuple[Weights, ...]


class Limits(NamedTuple):
    """The links' lower bounds, which of their moments may move, and whether the weights may."""

    least: Links
    free_links: Bool[Array, "link 2"]
    free_weights: Bool[Array, ""]


class Trial(NamedTuple):
    """A point to try, the gain that the quadratic model predicts, and whether the likelihood was concave on the way."""

    point: Parameters
    predicted_gain: Float[Array, ""]
    concave: Bool[Array, ""]


class Reduced(NamedTuple):
    """A panel's equations in its slots' moments alone. The weights' step is `alone − response @ moments' step`."""

    information: Float[Array, "group 2*k 2*k"]
    score: Float[Array, "group 2*k"]
    alone: Weights
    response: Float[Array, "group k 2*k"]


def propose(
    panels: Sequence[Panel], point: Parameters, limits: Limits, expansions: Sequence[Expansion], damping: Array
) -> tuple[Trial, Float[Array, ""]]:
    """The next point to try, and the Newton decrement gᵀ diag(I)⁻¹ g, which measures what is left to gain."""
    # 1. Eliminate each group's weights.
    by_panel = zip(panels, point.weights, expansions, strict=True)
    reductions = [_damp_and_eliminate(*own, limits.free_weights, damping) for own in by_panel]
    systems = [system for system, _ in reductions]

    # 2. Sum the slots' scores and curvatures over each link. One sum of four columns is cheaper than four sums.
    columns = [_slot_columns(*own) for own in zip(expansions, systems, strict=True)]
    sums = jnp.tile(limits.free_links, 4) * sum_over_links(panels, columns, len(point.links))
    score, reduced_score, complete_diagonal, reduced_diagonal = jnp.split(sums, 4, axis=1)

    # 3. Add curvature near a bound, and for any damping above EM's.
    barrier = _barrier(score, point.links, limits.least)
    added_diagonal = barrier + _ridge(damping) * complete_diagonal
    decrement = jnp.vdot(score, score * _inverse(complete_diagonal + barrier)) + sum(own for _, own in reductions)

    # 4. Solve for the links' step.
    def multiply(links: Links) -> Links:
        return limits.free_links * information_times(panels, systems, links) + added_diagonal * links

    preconditioner = _inverse(reduced_diagonal + added_diagonal)
    link_step, concave = _conjugate_gradients(multiply, reduced_score, preconditioner, decrement)
    link_step = _short_of(link_step, point.links, limits.least)

    # 5. Substitute it back for the weights' steps.
    weight_steps = [
        _short_of(weight_step(panel, system, link_step), weights, LEAST_WEIGHT)
        for panel, system, weights in zip(panels, systems, point.weights, strict=True)
    ]

    # 6. At the top of a quadratic model, the gain is half of the slope times the step.
    by_weights = sum(jnp.vdot(own.slope[..., 2], step) for own, step in zip(expansions, weight_steps, strict=True))
    predicted_gain = (jnp.vdot(score, link_step) + by_weights) / 2
    moved = Parameters(point.links + link_step, tuple(map(jnp.add, point.weights, weight_steps)))
    return Trial(moved, predicted_gain, concave), decrement


def eliminate_weights(
    information: Float[Array, "group k 3 k 3"],
    score: Float[Array, "group k 3"],
    free: Bool[Array, "group k"],
    added_diagonal: Weights | float,
) -> Reduced:
    """The Schur complement of the free weights in each group's equations."""
    groups, k = free.shape
    among_moments = information[:, :, :2, :, :2].reshape(groups, 2 * k, 2 * k)
    moment_score = score[..., :2].reshape(groups, 2 * k)
    if k == 1:
        return Reduced(among_moments, moment_score, jnp.zeros((groups, 1)), jnp.zeros((groups, 1, 2)))
    among_weights = information[:, :, 2, :, 2] * free[:, None] * free[..., None]
    among_weights += (added_diagonal + ~free)[..., None] * jnp.eye(k)
    between = information[:, :, 2, :, :2].reshape(groups, k, 2 * k) * free[..., None]
    weight_score = free * score[..., 2]
    solved = _solve(among_weights, jnp.concatenate([between, weight_score[..., None]], axis=2))
    explained = jnp.einsum("gki,gkj->gij", between, solved)
    return Reduced(
        among_moments - explained[..., :-1], moment_score - explained[..., -1], solved[..., -1], solved[..., :-1]
    )


def sum_over_links(panels: Sequence[Panel], by_slot: Sequence[Array], links: int) -> Float[Array, "link column"]:
    """For each link, the sum of every panel's values over the slots that cross it."""
    pairs = zip(panels, by_slot, strict=True)
    first, *rest = (to_links(panel, values.reshape(panel.routes.size, -1), links) for panel, values in pairs)
    return sum(rest, first)


def information_times(panels: Sequence[Panel], systems: Sequence[Reduced], links: Links) -> Links:
    """The links' information, once the weights are eliminated, times a change in the links."""
    products = [_times_slots(system.information, panel, links) for panel, system in zip(panels, systems, strict=True)]
    return sum_over_links(panels, products, len(links))


def weight_step(panel: Panel, system: Reduced, link_step: Links) -> Weights:
    return system.alone - _times_slots(system.response, panel, link_step)


def _times_slots(matrices: Float[Array, "group row 2*k"], panel: Panel, links: Links) -> Float[Array, "group row"]:
    return jnp.einsum("gij,gj->gi", matrices, to_slots(panel, links).reshape(len(panel.routes), -1))


def _damp_and_eliminate(
    panel: Panel, weights: Weights, expansion: Expansion, movable: Array, damping: Array
) -> tuple[Reduced, Float[Array, ""]]:
    """A panel's damped equations without its weights, and those weights' part of the decrement."""
    em_share = jnp.minimum(damping, 1)
    information = em_share * block_diagonal(expansion.complete) + (1 - em_share) * expansion.observed
    free = panel.mixed & movable
    weight_score = free * expansion.slope[..., 2]
    barrier = _barrier(weight_score, weights, LEAST_WEIGHT)
    added_diagonal = barrier + _ridge(damping) * expansion.complete[..., 2, 2]
    # A weight's complete information n / w would hide a slope away from zero, so n takes its place.
    decrement = jnp.vdot(weight_score, weight_score * _inverse(panel.sizes[:, None] + barrier))
    return eliminate_weights(information, expansion.slope, free, added_diagonal), decrement


def _slot_columns(expansion: Expansion, system: Reduced) -> Float[Array, "slot 8"]:
    complete_diagonal = jnp.diagonal(expansion.complete, 0, 2, 3)[..., :2]
    reduced_diagonal = jnp.abs(jnp.diagonal(system.information, 0, 1, 2))
    columns = expansion.slope[..., :2], system.score, complete_diagonal, reduced_diagonal
    return jnp.concatenate([column.reshape(-1, 2) for column in columns], axis=1)


def _ridge(damping: Array) -> Array:
    """The multiple of the complete information that is added: damping above 1, and enough to outweigh rounding."""
    return jnp.maximum(damping - 1, 0) + max(1e-11, 8 * float(jnp.finfo(damping.dtype).eps))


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
    smallest = 1e-100 if values.dtype == jnp.float64 else 1e-15
    return jnp.where(values > smallest, 1 / jnp.maximum(values, smallest), 0)


class _Search(NamedTuple):
    products: Array
    step: Links
    residual: Links
    direction: Links
    norm: Array
    concave: Array


def _conjugate_gradients(
    multiply: Callable[[Links], Links], score: Links, preconditioner: Links, decrement: Array
) -> tuple[Links, Bool[Array, ""]]:
    """Solve roughly when far from the maximum, and stop at negative curvature, which library solvers do not report."""
    direction = preconditioner * score
    first = _Search(jnp.array(0), jnp.zeros_like(score), score, direction, jnp.vdot(score, direction), jnp.array(True))
    goal = first.norm * jnp.clip(jnp.sqrt(decrement), 1e-5, 1e-2)
    most = min(2 * score.size, _MOST_PRODUCTS)

    def iterate(now: _Search) -> _Search:
        product = multiply(now.direction)
        curvature = jnp.vdot(now.direction, product)
        length = jnp.where(curvature > 0, now.norm / curvature, now.products == 0)
        residual = now.residual - length * product
        norm = jnp.vdot(residual, preconditioner * residual)
        direction = preconditioner * residual + norm / now.norm * now.direction
        return _Search(now.products + 1, now.step + length * now.direction, residual, direction, norm, curvature > 0)

    last = jax.lax.while_loop(lambda now: (now.products < most) & (now.norm > goal) & now.concave, iterate, first)
    return last.step, last.concave
