"""The Kalman functions of one array, which sets the transition, both noises and an observation."""

import jax
import jax.numpy as jnp

from jtomo import kalman


def case(function):
    def of_values(values):
        initial = kalman.Gaussian(jnp.array([1.0, -1.0]), jnp.eye(2))
        transition = jnp.array([[values[0], 0.1], [0.2, 0.5]])
        noises = kalman.Diagonal(values[1] * jnp.ones(2)), jnp.diag(jnp.array([values[2], 0.0]))
        model = kalman.StateSpace(initial, transition, noises[0], jnp.array([[1.0, 1.0], [0.0, 1.0]]), noises[1])
        return function(model, jnp.array([[values[3], 0.3], [jnp.nan, 1.0], [0.5, -0.4]]))

    return lambda: (of_values, jnp.array([0.7, 0.4, 0.3, 2.0]), True)


CASES = {
    "kalman.filter": case(kalman.filter),
    "kalman.forecast": case(lambda model, _: kalman.forecast(model, model.initial, 2)),
    "kalman.log_likelihood": case(kalman.log_likelihood),
    "kalman.sample": case(lambda model, observed: kalman.sample(jax.random.key(0), model, observed)),
    "kalman.smooth": case(kalman.smooth),
    "kalman.step": case(lambda model, observed: kalman.step(model, model.initial, observed[0])),
}
