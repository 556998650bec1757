"""The moments of the states given every observation.

The smoother runs the adjoint of the filter backwards (Bryson and Frazier), so it never inverts a state covariance.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jtomo.kalman.filtering import Innovation, predict, update
from jtomo.kalman.model import Gaussian, StateSpace, apply, join, sandwich, split, transposed


def smooth(model: StateSpace, observed: Float[Array, "period detector"]) -> Gaussian:
    """The law of each period's state, given all the observations. Under `jit`, unused covariances cost nothing.

    Args:
        model: The model.
        observed: Shaped (period, detector), with NaN for "not observed".

    Returns:
        `mean` (period, state) and `covariance` (period, state, state). The means are NaN if exact observations
        contradict each other.
    """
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
        passed = information - whitened.T @ (innovation.gain.T @ information)
        information = passed - (passed @ innovation.gain - whitened.T) @ whitened
        back = transposed(now.transition)
        earlier = apply(back, score + innovation.smoothing_error(score) @ now.observation), sandwich(back, information)
        return earlier, Gaussian(mean, covariance)

    last, filtered = lax.scan(forward, model.initial, (varying, observed))
    nothing = jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance)
    states = lax.scan(backward, nothing, (varying, filtered), reverse=True)[1]
    return states._replace(mean=jnp.where(filtered[1].contradicted.any(), jnp.nan, states.mean))
