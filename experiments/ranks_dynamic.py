"""Simulation-based calibration of the dynamic job's samplers, on three routes and two noisy counters.

`estimate` scales its prior by the data, which ranks cannot allow for. So this file alone goes beneath the public API,
and holds the profile and the prior fixed while the counts change.
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jtomo
from experiments.common import Experiment, rank_of
from jtomo.chains import Plan, Task
from jtomo.chains.nuts import Nuts
from jtomo.dynamic import DynamicProblem
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.inference.gibbs import Gibbs
from jtomo.dynamic.inference.samplers import Marginal
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space.parameters import (
    OWN_SD,
    SHARED_SPREADS,
    USUAL_COUNT_ERROR,
    VARIANCE_SHAPE,
    Parameters,
    Prior,
)

WARMUP, DRAWS, THIN = 100, 31, {"gibbs": 16, "nuts": 3}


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


_simulate = jax.jit(simulate)


def draw_position(prior: Prior, generator: np.random.Generator) -> np.ndarray:
    """From the prior that NUTS samples under, for a diagonal transition."""
    error, noise, own, _ = prior.blocks
    log_variances = np.log(VARIANCE_SHAPE / generator.gamma(VARIANCE_SHAPE, size=error + noise))
    return np.r_[generator.normal(0, SHARED_SPREADS) / prior.stride, log_variances, generator.normal(size=own)]


def replicate(generator: np.random.Generator, gibbs: Gibbs, method: str) -> dict[str, float]:
    seed = int(generator.integers(2**31))
    if method == "gibbs":
        truth, first = ({name: values[0] for name, values in draw_prior(gibbs, generator, 8).items()} for _ in range(2))
    else:
        truth = gibbs.prior.parameters(draw_position(gibbs.prior, generator))._asdict()
    values, flows = _simulate(gibbs, jax.random.key(seed + 1), truth)
    sampler = eqx.tree_at(lambda sampler: sampler.design.values, gibbs, values)
    if method == "gibbs":
        start = jax.tree.map(lambda leaf: np.asarray(leaf)[None], first | {"flows": 0 * flows})
    else:
        sampler = Nuts(Marginal(sampler.design, sampler.prior), WARMUP)
        start = sampler.start(draw_position(gibbs.prior, generator)[None], 1)
    task = Task.begin("ranks", seed, jtomo.Sampling(draws=DRAWS, thin=THIN[method]), level=0.95)
    draws = task.sample(sampler, lambda chains: start, Plan(chains=1, warmup=[WARMUP])).draws
    return {
        "a transition": rank_of(
            np.ravel(truth["transition"])[1], draws["transition"].reshape(DRAWS, -1)[:, 1], generator
        ),
        "a noise": rank_of(truth["noise"][1], draws["noise"][..., 1], generator),
        "the count error": rank_of(truth["count_error"], draws["count_error"], generator),
        "a flow": rank_of(flows[3, 0], draws["flows"][..., 3, 0], generator),
    }


def ranks(experiment: Experiment, replications: int) -> Iterator[tuple[str, list[dict[str, float]]]]:
    for method, transition in (("gibbs", "full"), ("nuts", "diagonal"))[: experiment.size(2, 1)]:
        with jax.enable_x64(True):
            sampler, generator = small_sampler(transition), np.random.default_rng(0)
            rows = [replicate(generator, sampler, method) for _ in range(replications)]
        yield f"dynamic {method}", rows
