"""The derivative of a maximum with respect to the data, by the implicit function theorem."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jtomo.times.mixture.em import Climb
from jtomo.times.mixture.em_step import (
    LEAST_WEIGHT,
    Links,
    Parameters,
    eliminate_weights,
    information_times,
    sum_over_links,
    weight_step,
)
from jtomo.times.mixture.likelihood import panel_log_likelihood
from jtomo.times.mixture.panels import Panel
from jtomo.times.model import TimeDistribution


def with_derivatives(best: Climb, panels: Sequence[Panel], least: Links, law: TimeDistribution) -> Parameters:
    """The point of `best`, which moves with the panels so that its score stays zero, or else with its bound."""
    fixed_panels, fixed_least = lax.stop_gradient((panels, least))
    free = _off_bounds(best, fixed_panels, fixed_least)
    held = best.point._replace(links=best.point.links + (least - fixed_least))

    def completed(point: Parameters) -> Parameters:
        return jax.tree.map(jnp.where, free, point, held)

    def log_likelihood(point: Parameters) -> Array:
        links, weights = completed(point)
        return jnp.stack(
            [
                panel_log_likelihood(panel, links, own, law) - jnp.vdot(panel.sizes, own.sum(axis=1))
                for panel, own in zip(panels, weights, strict=True)
            ]
        ).sum()

    def tangent_solve(hessian: Callable, score: Parameters) -> Parameters:
        def solve(_: Callable, score: Parameters) -> Parameters:
            return jax.tree.map(jnp.negative, _newton_step(best, fixed_panels, free, score))

        return lax.custom_linear_solve(hessian, score, solve, symmetric=True)

    return completed(lax.custom_root(jax.grad(log_likelihood), best.point, lambda _, point: point, tangent_solve))


def _off_bounds(best: Climb, panels: Sequence[Panel], least: Links) -> Parameters:
    """Masks of the parameters that a scoring step would not push through their bounds."""
    score = sum_over_links(panels, [own.slope[..., :2] for own in best.expansions], len(least))
    curvatures = [jnp.diagonal(own.complete, 0, 2, 3)[..., :2] for own in best.expansions]
    links = -score < sum_over_links(panels, curvatures, len(least)) * (best.point.links - least)
    weights = [
        panel.mixed & (-own.slope[..., 2] < panel.sizes[:, None] * (weights - LEAST_WEIGHT)) & (weights > 1e-6)
        for panel, own, weights in zip(panels, best.expansions, best.point.weights, strict=True)
    ]
    return Parameters(links, tuple(weights))


def _newton_step(best: Climb, panels: Sequence[Panel], free: Parameters, score: Parameters) -> Parameters:
    """J⁺g in the free parameters, with J the observed information."""
    systems = [
        eliminate_weights(own.observed, jnp.zeros_like(own.slope).at[..., 2].set(weight_score), movable, 0.0)
        for own, weight_score, movable in zip(best.expansions, score.weights, free.weights, strict=True)
    ]
    size = len(score.links)
    link_score = score.links + sum_over_links(panels, [system.score for system in systems], size)
    unit_changes = jnp.eye(2 * size).reshape(-1, size, 2)
    information = jax.vmap(lambda change: information_times(panels, systems, change).ravel())(unit_changes)
    link_step = (_pseudo_inverse(information, free.links.ravel()) @ link_score.ravel()).reshape(size, 2)
    weight_steps = [weight_step(panel, system, link_step) for panel, system in zip(panels, systems, strict=True)]
    return Parameters(link_step, tuple(weight_steps))


def _pseudo_inverse(matrix: Array, free: Bool[Array, " n"]) -> Array:
    """Of the free rows and columns, scaled so that units do not decide which directions count as not identified."""
    diagonal = jnp.diag(matrix)
    scale = jnp.where(free & (diagonal > 0), diagonal, jnp.inf) ** -0.5
    scales = jnp.outer(scale, scale)
    return scales * jnp.linalg.pinv(scales * matrix, jnp.finfo(matrix.dtype).eps ** 0.7, hermitian=True)
