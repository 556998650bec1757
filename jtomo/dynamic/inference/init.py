"""The Gibbs sampler for a user's own loop: `init` sets it up on the host, and `step` and `draw` are pure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtomo.base.counts import Learnable
from jtomo.base.errors import check_whole
from jtomo.chains import Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, as_key, chain_keys, host_generator
from jtomo.chains.settings import SUPERCHAINS
from jtomo.dynamic.detectors import BIAS_PURPOSE
from jtomo.dynamic.inference.gibbs import Gibbs, State
from jtomo.dynamic.inference.samplers import Reporting, build_gibbs, mode_for_sampling
from jtomo.dynamic.preparation import check_options, prepare
from jtomo.dynamic.problem import DynamicProblem

# In single precision an exact count needs this share of the flows' variance, or redundant ones cannot be factored.
_SINGLE_PRECISION_JITTER = 1e-5


class DynamicSampler(eqx.Module):
    """The command's kernel, what it reports of a state, and how learned biases and a shared error move the flows."""

    kernel: Gibbs
    reporting: Reporting
    bias_shifts: tuple[Float[Array | np.ndarray, "cell source"], Float[Array | np.ndarray, "period route"]] | None


def init(
    problem: DynamicProblem,
    key: Seed = 0,
    *,
    chains: int = SUPERCHAINS,
    model: str = "relative",
    transition: str = "diagonal",
    noise: Learnable = "learn",
    season: int | None = None,
    count_error: Learnable = 0.0,
    forecast: int = 1,
) -> tuple[DynamicSampler, State]:
    """Find the posterior mode on the host, and start the chains of `method="gibbs"` about it.

    The arrays have JAX's current precision. The command uses double, and discards the first 200 steps.

    Args:
        problem: Routes, counts, and perhaps a survey, a prior and lags.
        key: A seed, or a JAX key.
        chains: How many chains. They start from eight points, in turn.
        model: `relative` or `paper`. This and the options below are those of `estimate`.
        transition: `diagonal`, `full` or `historical`.
        noise: The variance of each route's shock, or `learn`.
        season: The periods in a day or week.
        count_error: The counts' relative standard deviation, or `learn`.
        forecast: How many coming periods to draw.

    Returns:
        The sampler and the first state. Both are pytrees, and the state's arrays have the chains first.
    """
    check_options(problem, model, transition, season, forecast)
    check_whole("chains", chains, 1, 2**31 - 1)
    double = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]

    @job
    def on_host() -> tuple[DynamicSampler, State]:
        task = Task.begin("dynamic", key, None, method="gibbs", level=0.95)
        fitted, detectors = prepare(problem, model, transition, noise, season, count_error, forecast, sampled=True)
        mode = mode_for_sampling(task, fitted, chains)
        kernel, start = build_gibbs(task.key, fitted, mode)
        if not double:
            design = mode.design
            variance = np.diagonal(mode.smoothed.errors, axis1=1, axis2=2)
            jitter = _SINGLE_PRECISION_JITTER * variance * (design.error_base == 0)
            kernel = eqx.tree_at(lambda kernel: kernel.design.variance, kernel, design.variance + jitter)
        shifts = None
        if detectors.bias is not None:
            flows, error = np.asarray(mode.smoothed.signal), float(mode.parameters.count_error)
            shifts = detectors.shifts(detectors.bias, flows, error, host_generator(task.key, BIAS_PURPOSE))
        return DynamicSampler(kernel, Reporting.of(fitted), shifts), start(chains)

    sampler, state = jax.tree.map(jnp.asarray, on_host())
    # One step gives the first state flows that meet the counts. Its key is not one that the caller can split off.
    return sampler, _first_step(sampler, chain_keys(as_key(key), jnp.arange(1))[0], state)[0]


def step(sampler: DynamicSampler, key: Seed, state: State) -> tuple[State, None]:
    """One sweep of every chain: whole trajectories, then F, Σ and the count error (Cho, Jou and Lan, 2008, section 2.4).

    Args:
        sampler: From `init`.
        key: A new JAX key for each step.
        state: From `init`, or from the last step.

    Returns:
        The next state, and None where other samplers give information about the step.
    """
    return sampler.kernel.step(chain_keys(as_key(key), jnp.arange(len(state["flows"]))), state)


def draw(sampler: DynamicSampler, key: Seed, state: State) -> dict[str, Array]:
    """A posterior draw from every chain, named as in a result's `draws`.

    Args:
        sampler: From `init`.
        key: A new JAX key for each draw. It draws the detectors' biases, where those are learned.
        state: From `init` or `step`.

    Returns:
        `route_flow` (chain, period, route), and `forecast` (chain, step, route) if there is one. Where they are
        learned, also `transition` (chain, route) or (chain, route, source), `noise` (chain, route) and
        `count_error` (chain,). The flows are Gaussian, so a small one can be negative.
    """
    flows = state["flows"]
    if sampler.bias_shifts is not None:
        lasting, passing = sampler.bias_shifts
        bias_key, shared_key = jax.random.split(as_key(key))
        biases = jax.random.normal(bias_key, (len(flows), lasting.shape[1])) @ lasting.T
        flows += biases.reshape(flows.shape) + jax.random.normal(shared_key, (*flows.shape[:2], 1)) * passing[None]
    return sampler.reporting.variables(state | {"flows": flows}, jnp.where)


_first_step = jax.jit(step)
