"""The Kalman filter (Cho, Jou and Lan, 2008, equations 5 to 10), its likelihood and its forecasts."""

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
# The sd by which it may miss what they imply: if its row of H follows from theirs, and at most if it does not.
_IMPLIED, _UNRESOLVED = 8, 1000


class Innovation(NamedTuple):
    """What one period's observations add. With S = H P Hᵀ + R = L Lᵀ, each array is whitened by L⁻¹."""

    whitener: Float[Array, "detector detector"]
    gain: Float[Array, "state detector"]
    residual: Float[Array, " detector"]
    log_likelihood: Float[Array, ""]
    contradicted: Bool[Array, ""]

    def smoothing_error(self, score: Float[Array, " state"]) -> Float[Array, " detector"]:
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
    size = jnp.abs(observed) + jnp.abs(matrix) @ jnp.abs(state.mean)
    return condition(state, matrix, surprise, cross, matrix @ cross + noise, magnitude, size, jnp.diagonal(noise) > 0)


def condition(
    state: Gaussian,
    matrix: Float[Array, "detector state"],
    surprise: Float[Array, " detector"],
    cross: Float[Array, "state detector"],
    spread: Float[Array, "detector detector"],
    magnitude: Float[Array, " detector"],
    size: Float[Array, " detector"],
    noisy: Bool[Array, " detector"],
) -> tuple[Gaussian, Innovation]:
    """Condition on observations less their means, given their covariances with the state and with each other.

    `magnitude` is the size of the terms that were summed for each one's variance, and `size` of those for its mean.
    """
    seen = ~jnp.isnan(surprise)
    # Noise as large as the rounding error keeps covariances positive, however diffuse the prior or exact the counts.
    slack = lax.stop_gradient(rounding(cross) * magnitude + jnp.finfo(cross.dtype).tiny ** 0.5)
    spread = jnp.where(seen[:, None] & seen[None], spread, 0) + jnp.diag(jnp.where(seen, slack, 1))
    root = lax.linalg.cholesky(spread, symmetrize_input=False)
    pivots = jnp.diagonal(root)
    used = seen & (noisy | (pivots**2 > _REDUNDANT * slack))
    inverse = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
    whitener = jnp.where(used[:, None], inverse, 0)
    gain = cross @ whitener.T
    surprise = jnp.where(seen, surprise, 0)
    residual = whitener @ surprise
    after = Gaussian(state.mean + gain @ residual, state.covariance - gain @ gain.T)

    size = jnp.where(seen, size, 0)
    allowance = _allowance(inverse, jnp.where(seen[:, None], matrix, 0), residual, size)
    contradicted = (seen & ~used & (jnp.abs(inverse @ surprise) > allowance)).any()
    # Where exact readings have already fixed the state, a miss in the last digit is not evidence.
    last_digit = ~noisy & (jnp.abs(residual) * pivots < jnp.finfo(cross.dtype).eps * size)
    squares = jnp.where(last_digit, 0, residual) ** 2
    log_density = -jnp.where(used, jnp.log(pivots) + (squares + math.log(2 * math.pi)) / 2, 0).sum()
    return after, Innovation(whitener, gain, residual, jnp.where(contradicted, -jnp.inf, log_density), contradicted)


def _allowance(
    inverse: Float[Array, "detector detector"],
    matrix: Float[Array, "detector state"],
    residual: Float[Array, " detector"],
    size: Float[Array, " detector"],
) -> Float[Array, " detector"]:
    """How far a redundant observation's whitened miss may be from 0 without a contradiction."""
    scale = jnp.sqrt(1 + residual @ residual)
    lengths = jnp.linalg.norm(matrix, axis=1)
    state_size = 4 * (size / jnp.where(lengths > 0, lengths, jnp.inf)).max(initial=0)
    # It may see a direction of the state that the others do not, whose variance is merely too small to resolve.
    unresolved = jnp.minimum(jnp.linalg.norm(inverse @ matrix, axis=1) * state_size, _UNRESOLVED * scale)
    return _IMPLIED * scale + unresolved + jnp.abs(inverse) @ (rounding(size) * size)


def step(model: StateSpace, state: Gaussian, observed: Float[Array, " detector"]) -> tuple[Gaussian, Float[Array, ""]]:
    """Update a running filter with one period's observations.

    Args:
        model: The model. If it varies in time, pass `model.at(period)`.
        state: The law of the last period's state; at first `model.initial`.
        observed: Shaped (detector,), with NaN for "not observed".

    Returns:
        The law of this period's state, and the observations' log density given the past. That is −∞ if an exact
        observation contradicts earlier ones, and the state then leaves it out, so that the filter can go on.
    """
    after, innovation = update(model, predict(model, state), observed)
    return after, innovation.log_likelihood


def filter(model: StateSpace, observed: Float[Array, "period detector"]) -> Gaussian:
    """The law of each period's state, given the observations up to that period.

    Args:
        model: The model.
        observed: Shaped (period, detector), with NaN for "not observed".

    Returns:
        `mean` (period, state) and `covariance` (period, state, state). Exact observations that contradict each other
        leave no law, so the means are NaN from their period on.
    """

    def advance(state: Gaussian, inputs: tuple) -> tuple[Gaussian, tuple[Gaussian, Array]]:
        now = join(model, inputs[0])
        state, innovation = update(now, predict(now, state), inputs[1])
        return state, (state, innovation.contradicted)

    states, contradicted = lax.scan(advance, model.initial, (split(model, len(observed)), observed))[1]
    return states._replace(mean=jnp.where(contradicted.cumsum()[:, None] > 0, jnp.nan, states.mean))


def log_likelihood(model: StateSpace, observed: Float[Array, "period detector"]) -> Float[Array, ""]:
    """log p(y) = Σ_t log N(y_t; H m_t, H P_t Hᵀ + R), where m_t and P_t are the state's moments given the past.

    Args:
        model: The model.
        observed: Shaped (period, detector), with NaN for "not observed".

    Returns:
        A scalar. An exact observation that others imply adds nothing if it agrees with them, and −∞ if it does not.
    """

    def advance(state: Gaussian, inputs: tuple) -> tuple[Gaussian, Array]:
        return step(join(model, inputs[0]), state, inputs[1])

    # The gradient then keeps one covariance a period, and not every intermediate.
    advance_again = jax.checkpoint(advance, prevent_cse=False)
    return lax.scan(advance_again, model.initial, (split(model, len(observed)), observed))[1].sum()


def forecast(model: StateSpace, state: Gaussian, steps: int) -> Gaussian:
    """The law of the coming states (Cho, Jou and Lan, 2008, equations 16 to 18).

    Args:
        model: The model. A transition or its noise that varies in time needs `steps` periods.
        state: The law of the present state.
        steps: How many periods ahead. It is static under `jit`.

    Returns:
        `mean` (step, state) and `covariance` (step, state, state).
    """
    model = model._replace(observation=jnp.zeros((0, 0)), observation_noise=jnp.zeros((0, 0)))

    def advance(state: Gaussian, sliced: tuple) -> tuple[Gaussian, Gaussian]:
        state = predict(join(model, sliced), state)
        return state, state

    return lax.scan(advance, state, split(model, steps), length=steps)[1]
