"""The pure functions of `dynamic`. Its `init` sets up on the host."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jtomo import dynamic

INCIDENCE = np.array([[1, 1, 0], [0, 1, 1]])


@cache
def started():
    counts = [[30, 20], [34, 25], [28, 22], [31, 19]]
    return dynamic.init(dynamic.DynamicProblem.from_arrays(INCIDENCE, counts, [[20, 10, 10]]), chains=2)


def key_of(values):
    return jax.random.fold_in(jax.random.key(0), (1000 * values[0]).astype(jnp.uint32))


def step():
    sampler, state = started()
    return lambda values: dynamic.step(sampler, key_of(values), state)[0], jnp.array([1.2345]), False


def draw():
    sampler, state = started()

    def function(values):
        return dynamic.draw(sampler, key_of(values), state | {"flows": state["flows"] * values[0]})

    return function, jnp.array([1.2345]), False


def simulate():
    def function(values):
        options = {"transition": values[3], "noise": values[4], "count_error": values[5], "lags": [[0, 1, 0], [0] * 3]}
        return dynamic.simulate(jax.random.key(0), INCIDENCE, values[:3], 4, **options)

    return function, jnp.array([50.0, 80.0, 60.0, 0.6, 0.02, 0.05]), True


CASES = {"dynamic.draw": draw, "dynamic.simulate": simulate, "dynamic.step": step}
