"""Simulation-based calibration of the dynamic job's Gibbs sampler, on three routes and two noisy counters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jtomo.dynamic import DynamicProblem
from jtomo.dynamic.gibbs import Gibbs
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.parameters import OWN_SD, USUAL_COUNT_ERROR, VARIANCE_SHAPE, Parameters
from jtomo.dynamic.series import Series

_WARMUP, _DRAWS, _THIN = 100, 63, 8


def small_sampler(transition: str, seed: int = 0) -> Gibbs:
    incidence = np.array([[1, 1, 0], [0, 1, 1]])
    flows = np.random.default_rng(seed).poisson([20, 40, 10], (6, 3))
    counts = 1.0 * flows @ incidence.T
    counts[3, 0] = np.nan
    series = Series.of(DynamicProblem.from_arrays(incidence, counts, flows[:1]), None, "learn", 0)
    model = DynamicModel.of(series, "relative", transition, "learn", "learn", True)
    shared = 0.05, 0.8, 0.2, [0.5] * 3, [0.1] * 3, 0.3, 0.05
    held = Parameters(np.eye(3) if transition == "full" else np.ones(3), np.ones(3), *map(np.array, shared))
    return jax.device_put(Gibbs(model.design(model.profile.first), model.prior, held))


def draw_prior(sampler: Gibbs, generator: np.random.Generator, size: int) -> dict[str, np.ndarray]:
    held, routes = jax.device_get(sampler.held), len(sampler.held.noise)
    transition = np.tanh(generator.normal(np.arctanh(held.memory), OWN_SD, (4 * size, routes)))
    if held.transition.ndim == 2:
        others = generator.normal(0, sampler.prior.cross_sd, (4 * size, routes, routes))
        transition = np.where(np.eye(routes), transition[..., None], others)
        growth = np.log((np.linalg.matrix_power(transition, 32) ** 2).sum(axis=(1, 2)).clip(routes) / routes) / 64
        transition = transition[generator.random(4 * size) < np.exp(-((growth / 0.01) ** 2) / 2)]
    return {
        "transition": transition[:size],
        "noise": held.noise_sd**2 * VARIANCE_SHAPE / generator.gamma(VARIANCE_SHAPE, size=(size, routes)),
        "count_error": USUAL_COUNT_ERROR * np.sqrt(VARIANCE_SHAPE / generator.gamma(VARIANCE_SHAPE, size=size)),
    }


def simulate(sampler: Gibbs, key: jax.Array, drawn: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Observations and the flows behind them, by running the model forwards."""
    design = sampler.design
    parameters = sampler.held._replace(**drawn)
    keys = jax.random.split(key, 4)
    model = design.state_space(parameters)

    def normal(key: jax.Array, variance: jax.Array) -> jax.Array:
        return jnp.sqrt(variance) * jax.random.normal(key, variance.shape)

    def advance(state: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        transition, shock = inputs
        state = shock + (transition.values * state if isinstance(transition, tuple) else transition @ state)
        return state, state

    first = normal(keys[0], jnp.diag(model.initial.covariance))
    shocks = normal(keys[1], model.transition_noise.values)
    states = jax.lax.scan(advance, first, (model.transition, shocks))[1]
    white = normal(keys[2], design.noise(parameters))
    flows = design.offset + jax.vmap(design.signal)(jnp.arange(len(white)), states[design.last_step]) + white
    values = jnp.einsum("swn,sn->sw", design.observation, states) + normal(keys[3], design.count_variance(parameters))
    values = values.ravel().at[design.terms[0]].add(design.times * white.ravel()[design.terms[1]]).reshape(values.shape)
    return jnp.where(jnp.isnan(design.values), jnp.nan, values), flows


def ranks(replications: int, seed: int) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        sampler, generator = small_sampler("full"), np.random.default_rng(seed)
        truths, starts = (draw_prior(sampler, generator, replications) for _ in range(2))

        def replicate(sampler: Gibbs, key: jax.Array, truth: dict, start: dict) -> tuple[dict, dict]:
            keys = jax.random.split(key, 1 + _WARMUP + _DRAWS * _THIN)
            values, flows = simulate(sampler, keys[0], truth)
            informed = eqx.tree_at(lambda sampler: sampler.design.values, sampler, values)
            truth = truth | {"flows": flows}
            first = jax.tree.map(lambda leaf: leaf[None], start | {"flows": 0 * flows})
            path = jax.lax.scan(lambda state, key: (informed.step(key[None], state)[0],) * 2, first, keys[1:])[1]
            return path, truth

        keys = jax.random.split(jax.random.key(seed), replications)
        paths, truths = jax.device_get(jax.jit(jax.vmap(replicate, (None, 0, 0, 0)))(sampler, keys, truths, starts))
    below = {name: (paths[name][:, _WARMUP::_THIN, 0] < truths[name][:, None]).sum(axis=1) for name in truths}
    quantities = {
        "own transition": below["transition"][:, 0, 0],
        "cross transition": below["transition"][:, 0, 1],
        "noise": below["noise"][:, 1],
        "count error": below["count_error"],
        "flow": below["flows"][:, 3, 0],
    }
    return {
        f"dynamic Gibbs: {name}": (rank + generator.random(replications)) / (_DRAWS + 1)
        for name, rank in quantities.items()
    }
