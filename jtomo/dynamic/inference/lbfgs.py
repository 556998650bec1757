"""L-BFGS on the marginal posterior of the parameters, one evaluation a call, so that the host can watch the clock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from jtomo.dynamic.state_space.design import Design
from jtomo.dynamic.state_space.parameters import Prior

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
# The summit is reached when the quadratic model has promised less than this many nats, for several steps running.
_PROMISE, _CALM_STEPS = 2e-3, 3


class Climb(NamedTuple):
    """The best point so far, its loss (minus the log posterior), and the move to try next."""

    position: Float[Array, " size"]
    loss: Float[Array, ""]
    gradient: Float[Array, " size"]
    move: Float[Array, " size"]
    calm: Float[Array, ""]
    memory: PyTree

    @property
    def arrived(self) -> Bool[Array, ""]:
        return self.calm >= _CALM_STEPS


def log_posterior(design: Design, prior: Prior, position: Float[Array, " size"]) -> Float[Array, ""]:
    return design.log_likelihood(prior.parameters(position)) + prior.log_density(position)


def begin(positions: Float[np.ndarray, "start size"]) -> Climb:
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), positions)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    zeros = np.zeros_like(positions)
    arrays: list[Any] = [positions, np.full(len(positions), np.inf), zeros, zeros, np.zeros(len(positions)), memory]
    return Climb(*arrays)


def advance(shared: tuple[Design, Prior], climb: Climb) -> Climb:
    """Try the move. If it gains enough, take it and plan the next; otherwise shorten it."""
    position = climb.position + climb.move
    loss, gradient = jax.value_and_grad(lambda at: -log_posterior(*shared, at))(position)
    gains = (loss <= climb.loss + 1e-4 * climb.gradient @ climb.move) & jnp.isfinite(gradient).all()
    # Negative curvature would spoil the approximate Hessian, so it starts that afresh.
    convex = (gradient - climb.gradient) @ climb.move > 0
    memory = jax.tree.map(lambda kept, fresh: jnp.where(convex, kept, fresh), climb.memory, _LBFGS.init(position))
    direction, memory = _LBFGS.update(gradient, memory, position)
    calm = jnp.where(gradient @ direction < 2 * _PROMISE, climb.calm + 1, 0)
    taken = Climb(position, loss, gradient, -direction / jnp.maximum(jnp.abs(direction).max() / 2, 1), calm, memory)
    # Rounding in the likelihood can hide a gain that is too small to matter.
    slight = jnp.isfinite(climb.loss) & (-climb.gradient @ climb.move < 1e-3 * _PROMISE)
    shortened = climb._replace(move=climb.move / 3, calm=climb.calm + slight)
    return jax.tree.map(lambda new, old: jnp.where(gains & ~climb.arrived, new, old), taken, shortened)
