"""The simulation smoother of Durbin and Koopman (2002): a draw from the prior, plus the smoothed mean of what it misses."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from jtomo.chains.keys import as_key
from jtomo.chains.variates import Stream
from jtomo.kalman.filtering import Innovation, predict, update
from jtomo.kalman.model import Gaussian, StateSpace, apply, colour, join, split, transposed
from jtomo.kalman.striding import best_stride, strided_smoothing_errors


def sample(
    key: Key[Array, ""], model: StateSpace, observed: Float[Array, "period detector"]
) -> Float[Array, "period state"]:
    """One whole trajectory, given all the observations.

    Args:
        key: A JAX key.
        model: The model.
        observed: Shaped (period, detector), with NaN for "not observed". An exact observation that earlier ones imply
            is left out unchecked: `log_likelihood` says whether it agrees with them.

    Returns:
        The states, shaped (period, state).
    """
    (periods, detectors), (mean, covariance) = observed.shape, model.initial
    # Single precision resolves a variate far more finely than any Monte Carlo error, at a third of the cost.
    stream, states = Stream.of(as_key(key)[None]), len(mean)
    first, shocks, errors = (
        colour(noise, stream.fork(purpose).normal(shape, jnp.float32)[..., 0].astype(mean.dtype))
        for purpose, (noise, shape) in enumerate(
            [
                (covariance, (states,)),
                (model.transition_noise, (periods, states)),
                (model.observation_noise, (periods, detectors)),
            ]
        )
    )
    varying, stride = split(model, periods), best_stride(model, periods)

    def run(start: Array, shocks: Array) -> Array:
        def advance(state: Array, inputs: tuple) -> tuple[Array, Array]:
            state = apply(join(model, inputs[0]).transition, state) + inputs[1]
            return state, state

        return lax.scan(advance, start, (varying, shocks))[1]

    def forward(state: Gaussian, inputs: tuple) -> tuple[Gaussian, Innovation]:
        sliced, shock, seen = inputs
        now = join(model, sliced)
        mean, covariance = predict(now, state)
        return update(now, Gaussian(mean + shock, covariance), seen)

    def backward(score: Array, inputs: tuple) -> tuple[Array, Array]:
        sliced, shock, innovation = inputs
        now = join(model, sliced)
        score += (innovation if stride > 1 else innovation.smoothing_error(score)) @ now.observation
        return apply(transposed(now.transition), score), shock + apply(now.transition_noise, score)

    if stride > 1:
        innovation = strided_smoothing_errors(
            model, observed - errors - run(mean + first, shocks) @ model.observation.T, stride
        )
    else:
        innovation = lax.scan(forward, Gaussian(mean + first, covariance), (varying, shocks, observed - errors))[1]
    score, shocks = lax.scan(backward, jnp.zeros_like(mean), (varying, shocks, innovation), reverse=True)
    return run(mean + first + covariance @ score, shocks)
