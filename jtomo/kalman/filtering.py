"""The Kalman filter (Cho, Jou and Lan, equations 5 to 10), its likelihood and its forecasts."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jtomo.kalman.model import Gaussian, StateSpace, apply, dense, join, rounding, sandwich, split

# An exact observation is redundant if the others leave it less than this many times the rounding error.
_REDUNDANT = 8


class Innovation(NamedTuple):
    """What one period's observations add. With S = H P Hᵀ + R = L Lᵀ, each array is whitened by L⁻¹."""

    whitener: Float[Array, "detector detector"]
    gain: Float[Array, "state detector"]
    residual: Float[Array, " detector"]
    log_likelihood: Float[Array, ""]

    def pull(self, score: Float[Array, " state"]) -> Float[Array, " detector"]:
        """Minus the whole log likelihood's gradient in these observations, from the later ones' in the filtered mean."""
        return (self.residual - score @ self.gain) @ self.whitener


def predict(model: StateSpace, state: Gaussian) -> Gaussian:
    covariance = sandwich(model.transition, state.covariance) + dense(model.transition_noise)
    return Gaussian(apply(model.transition, state.mean), covariance)


def update(model: StateSpace, state: Gaussian, observed: Float[Array, " detector"]) -> tuple[Gaussian, Innovation]:
    noise = dense(model.observation_noise)
    matrix = model.observation
    cross = state.covariance @ matrix.T
    magnitude = matrix**2 @ jnp.abs(jnp.diagonal(state.covariance)) + jnp.diagonal(noise)
    surprise = observed - matrix @ state.mean
    return condition(state, surprise, cross, matrix @ cross + noise, magnitude, jnp.diagonal(noise) > 0)


def condition(
    state: Gaussian,
    surprise: Float[Array, " detector"],
    cross: Float[Array, "state detector"],
    spread: Float[Array, "detector detector"],
    magnitude: Float[Array, " detector"],
    noisy: Bool[Array, " detector"],
) -> tuple[Gaussian, Innovation]:
    """Condition on observations less their means, given their covariances with the state and with each other.

    `magnitude` is the size of the terms that were summed for each one's variance.
    """
    seen = ~jnp.isnan(surprise)
    # Noise as large as the rounding error keeps covariances positive, however diffuse the prior or exact the counts.
    slack = lax.stop_gradient(rounding(cross) * magnitude + jnp.finfo(cross.dtype).tiny ** 0.5)
    spread = jnp.where(seen[:, None] & seen[None], spread, 0) + jnp.diag(jnp.where(seen, slack, 1))
    root = lax.linalg.cholesky(spread, symmetrize_input=False)
    pivots = jnp.diagonal(root)
    used = seen & (noisy | (pivots**2 > _REDUNDANT * slack))
    whitener = jnp.where(used[:, None], solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True), 0)
    gain = cross @ whitener.T
    residual = whitener @ jnp.where(seen, surprise, 0)
    log_density = -jnp.where(used, jnp.log(pivots) + (residual**2 + math.log(2 * math.pi)) / 2, 0).sum()
    after = Gaussian(state.mean + gain @ residual, state.covariance - gain @ gain.T)
    return after, Innovation(whitener, gain, residual, log_density)


def step(model: StateSpace, state: Gaussian, observed: Float[Array, " detector"]) -> tuple[Gaussian, Float[Array, ""]]:
    """Update a running filter with one period's observations, and give their log density given the past.

    Start from `model.initial`. If the model varies in time, pass `model.at(period)`.
    """
    after, innovation = update(model, predict(model, state), observed)
    return after, innovation.log_likelihood


def filter(model: StateSpace, observed: Float[Array, "period detector"]) -> Gaussian:
    """The law of each period's state, given the observations up to that period."""

    def advance(state: Gaussian, inputs: tuple) -> tuple[Gaussian, Gaussian]:
        state, _ = step(join(model, inputs[0]), state, inputs[1])
        return state, state

    return lax.scan(advance, model.initial, (split(model, len(observed)), observed))[1]


def log_likelihood(model: StateSpace, observed: Float[Array, "period detector"]) -> Float[Array, ""]:
    """log p(y), with the states integrated out. An exact observation that earlier ones imply adds nothing."""

    def advance(state: Gaussian, inputs: tuple) -> tuple[Gaussian, Array]:
        return step(join(model, inputs[0]), state, inputs[1])

    # The gradient then keeps one covariance a period, and not every intermediate.
    advance_again = jax.checkpoint(advance, prevent_cse=False)
    return lax.scan(advance_again, model.initial, (split(model, len(observed)), observed))[1].sum()


def forecast(model: StateSpace, state: Gaussian, steps: int) -> Gaussian:
    """The law of the next states after `state` (equations 16 to 18). A transition that varies needs `steps` periods."""
    model = model._replace(observation=jnp.zeros((0, 0)), observation_noise=jnp.zeros((0, 0)))

    def advance(state: Gaussian, sliced: tuple) -> tuple[Gaussian, Gaussian]:
        state = predict(join(model, sliced), state)
        return state, state

    return lax.scan(advance, state, split(model, steps), length=steps)[1]
