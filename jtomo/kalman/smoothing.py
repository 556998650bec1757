"""States given every observation: their moments, and draws of whole trajectories.

Both run the adjoint of the filter backwards (Durbin and Koopman, 2002), so neither inverts a state covariance.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from jtomo.kalman.filtering import Innovation, predict, update
from jtomo.kalman.model import Gaussian, StateSpace, apply, colour, join, sandwich, split, transposed


def smooth(model: StateSpace, observed: Float[Array, "period detector"]) -> Gaussian:
    """The law of each period's state, given all the observations. Under `jit`, unused covariances cost nothing."""
    varying = split(model, len(observed))

    def forward(state: Gaussian, inputs: tuple) -> tuple[Gaussian, tuple[Gaussian, Innovation]]:
        now = join(model, inputs[0])
        state, innovation = update(now, predict(now, state), inputs[1])
        return state, (state, innovation)

    def backward(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Gaussian]:
        (score, information), (sliced, (state, innovation)) = later, inputs
        now = join(model, sliced)
        mean = state.mean + apply(state.covariance, score)
        covariance = state.covariance - sandwich(state.covariance, information)
        whitened = innovation.whitener @ now.observation
        passed = information - whitened.T @ (innovation.gain @ information)
        information = passed - (passed @ innovation.gain.T - whitened.T) @ whitened
        back = transposed(now.transition)
        earlier = apply(back, _before_update(now, innovation, score)), sandwich(back, information)
        return earlier, Gaussian(mean, covariance)

    last, filtered = lax.scan(forward, model.initial, (varying, observed))
    nothing = jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance)
    return lax.scan(backward, nothing, (varying, filtered), reverse=True)[1]


def sample(
    key: Key[Array, ""], model: StateSpace, observed: Float[Array, "period detector"]
) -> Float[Array, "period state"]:
    """One trajectory given all the observations: a draw from the prior, plus the smoothed mean of what it misses."""
    (periods, detectors), states = observed.shape, len(model.initial.mean)
    normals = jax.random.normal(key, (periods + 1, states + detectors), model.initial.mean.dtype)
    first = model.initial.mean + colour(model.initial.covariance, normals[0, :states])
    shocks = colour(model.transition_noise, normals[1:, :states])
    observed = observed - colour(model.observation_noise, normals[1:, states:])
    varying = split(model, periods)

    def forward(state: Gaussian, inputs: tuple) -> tuple[Gaussian, Innovation]:
        sliced, shock, seen = inputs
        now = join(model, sliced)
        mean, covariance = predict(now, state)
        return update(now, Gaussian(mean + shock, covariance), seen)

    def backward(score: Array, inputs: tuple) -> tuple[Array, Array]:
        sliced, shock, innovation = inputs
        now = join(model, sliced)
        score = _before_update(now, innovation, score)
        return apply(transposed(now.transition), score), shock + apply(now.transition_noise, score)

    def rebuild(state: Array, inputs: tuple) -> tuple[Array, Array]:
        state = apply(join(model, inputs[0]).transition, state) + inputs[1]
        return state, state

    _, innovations = lax.scan(forward, Gaussian(first, model.initial.covariance), (varying, shocks, observed))
    score, shocks = lax.scan(backward, jnp.zeros_like(first), (varying, shocks, innovations), reverse=True)
    return lax.scan(rebuild, first + apply(model.initial.covariance, score), (varying, shocks))[1]


def _before_update(model: StateSpace, innovation: Innovation, score: Float[Array, " state"]) -> Float[Array, " state"]:
    """The gradient of the log likelihood in the predicted mean, from that in the filtered mean."""
    surprise = innovation.residual - apply(innovation.gain, score)
    return score + apply(model.observation.T, apply(innovation.whitener.T, surprise))
