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
# It has converged when the quadratic model predicts a gain of less than this many nats, for several steps running.
_TOLERANCE, _PATIENCE = 2e-3, 3


class LbfgsState(NamedTuple):
    """The best point so far, its loss (minus the log posterior), and the move to try next."""

    position: Float[Array, " size"]
    loss: Float[Array, ""]
    gradient: Float[Array, " size"]
    move: Float[Array, " size"]
    small_steps: Float[Array, ""]
    memory: PyTree

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.small_steps >= _PATIENCE


def log_posterior(design: Design, prior: Prior, position: Float[Array, " size"]) -> Float[Array, ""]:
    return design.log_likelihood(prior.parameters(position)) + prior.log_density(position)


def begin(positions: Float[np.ndarray, "start size"]) -> LbfgsState:
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), positions)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    zeros = np.zeros_like(positions)
    arrays: list[Any] = [positions, np.full(len(positions), np.inf), zeros, zeros, np.zeros(len(positions)), memory]
    return LbfgsState(*arrays)


def advance(shared: tuple[Design, Prior], state: LbfgsState) -> LbfgsState:
    """Try the move. If it gains enough, take it and plan the next; otherwise shorten it."""
    position = state.position + state.move
    loss, gradient = jax.value_and_grad(lambda at: -log_posterior(*shared, at))(position)
    gains = (loss <= state.loss + 1e-4 * state.gradient @ state.move) & jnp.isfinite(gradient).all()
    # Negative curvature would spoil the approximate Hessian, so it starts that afresh.
    convex = (gradient - state.gradient) @ state.move > 0
    memory = jax.tree.map(lambda kept, fresh: jnp.where(convex, kept, fresh), state.memory, _LBFGS.init(position))
    direction, memory = _LBFGS.update(gradient, memory, position)
    small_steps = jnp.where(gradient @ direction < 2 * _TOLERANCE, state.small_steps + 1, 0)
    taken = LbfgsState(
        position, loss, gradient, -direction / jnp.maximum(jnp.abs(direction).max() / 2, 1), small_steps, memory
    )
    # Rounding in the likelihood can hide a gain that is too small to matter.
    slight = jnp.isfinite(state.loss) & (-state.gradient @ state.move < 1e-3 * _TOLERANCE)
    shortened = state._replace(move=state.move / 3, small_steps=state.small_steps + slight)
    return jax.tree.map(lambda new, old: jnp.where(gains & ~state.converged, new, old), taken, shortened)
