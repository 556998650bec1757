"""Filtering several periods at a stride, for a constant model with a full transition and few detectors.

F P Fᵀ is then most of the work. With Fᵏ in place of F, and k periods' observations stacked, it is needed k times less.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jtomo.kalman.filtering import Innovation, condition
from jtomo.kalman.model import Diagonal, Gaussian, StateSpace, dense, sandwich, varies


def best_stride(model: StateSpace, periods: int) -> int:
    """The stride with the fewest operations. Small factorisations and the steps themselves have a large fixed cost."""
    if isinstance(model.transition, Diagonal) or any(map(varies, model[1:])):
        return 1
    detectors, states = model.observation.shape

    def cost(stride: int) -> float:
        width = stride * detectors
        products = 4 + 2 * (stride > 1)
        each = 4 * states**3 + states**2 * (60 + products * width) + width**2 * (4 * states + 200 + width) + 15_000
        return -(-periods // stride) * each + 6 * (stride - 1) * states**3

    return min((1, 2, 3, 4), key=cost)


def strided_smoothing_errors(
    model: StateSpace, observed: Float[Array, "period detector"], stride: int
) -> Float[Array, "period detector"]:
    """Cov(y)⁻¹ y over all the periods, with 0 where y is missing."""
    periods, detectors = observed.shape
    transition = jnp.asarray(model.transition)
    matrix = model.observation
    shock, error = dense(model.transition_noise), dense(model.observation_noise)
    # What one stride's shocks and errors add to the covariances of its last state and of its observations.
    added = shock
    added_cross = shock[:, :0]
    views = [matrix]
    rows = []
    for period in range(stride):
        added = sandwich(transition, added) + shock if period else added
        added_cross = jnp.concatenate([transition @ added_cross, added @ matrix.T], axis=1)
        row = (matrix @ added_cross).at[:, -detectors:].add(error)
        rows.append(jnp.pad(row, ((0, 0), (0, (stride - 1 - period) * detectors))))
        views.append(views[-1] @ transition)
    power = jnp.linalg.matrix_power(transition, stride)
    view = jnp.vstack(views[1:])
    # Cholesky's factor reads the lower half alone, but its derivative needs both.
    added_spread = jnp.tril(jnp.vstack(rows)) + jnp.tril(jnp.vstack(rows), -1).T
    noisy = jnp.tile(jnp.diagonal(error) > 0, stride)

    def forward(state: Gaussian, seen: Array) -> tuple[Gaussian, Innovation]:
        cross = state.covariance @ view.T
        magnitude = view**2 @ jnp.abs(jnp.diagonal(state.covariance)) + jnp.diagonal(added_spread)
        ahead = Gaussian(power @ state.mean, sandwich(power, state.covariance) + added)
        surprise, spread = seen - view @ state.mean, view @ cross + added_spread
        return condition(ahead, view, surprise, power @ cross + added_cross, spread, magnitude, jnp.abs(seen), noisy)

    def backward(score: Array, innovation: Innovation) -> tuple[Array, Array]:
        errors = innovation.smoothing_error(score)
        return score @ power + errors @ view, errors

    stacked = jnp.pad(observed, ((0, -periods % stride), (0, 0)), constant_values=jnp.nan).reshape(-1, len(view))
    zero = jnp.zeros_like(model.initial.mean)
    innovations = lax.scan(forward, Gaussian(zero, model.initial.covariance), stacked)[1]
    return lax.scan(backward, zero, innovations, reverse=True)[1].reshape(-1, detectors)[:periods]
