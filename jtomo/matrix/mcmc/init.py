"""The matrix sampler as pure functions: `init` on the host, then `step` and `draw` under any JAX transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from jtomo.base.errors import InputError, option
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, as_key, chain_keys, host_generator
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.lattice.line import number_types
from jtomo.matrix.lines.stops import problem_of
from jtomo.matrix.mcmc.cycles import schedule_of
from jtomo.matrix.mcmc.feasible_tables import Table, rounded
from jtomo.matrix.mcmc.kernel import MatrixInfo, MatrixSampler, MatrixState
from jtomo.matrix.model import Model, dirichlet_model, fixed_model
from jtomo.matrix.models.hierarchical import hierarchical_model
from jtomo.matrix.models.random_beta import gravity_model
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.region import Grid, Region

_SPARSE_ROTATIONS = 16


def init(
    problem: MatrixProblem,
    key: Seed = 0,
    *,
    chains: int = 64,
    model: str = "hierarchical",
    beta: float | None = None,
    alpha: float | None = None,
    deterrence: str = "exponential",
    proportions: Any = None,
    concentration: float = 1.0,
    survey_weight: float = 1.0,
    balance: str | None = None,
) -> tuple[MatrixSampler, MatrixState]:
    """A sampler, and first states that meet the margins and lie apart. The options are those of `estimate`.

    `estimate` also tunes the sampler in pilot phases.

    Args:
        problem: Totals, and perhaps costs, a survey and trip lengths. It is read on the host.
        key: A seed, or a JAX key.
        chains: The number of chains.
        model, beta, alpha, deterrence, proportions, concentration, survey_weight, balance: As for `estimate`.

    Returns:
        The sampler and its state, for `step` and `draw`.
    """
    chosen = ModelOptions(
        model=model,
        beta=beta,
        alpha=alpha,
        deterrence=deterrence,
        proportions=proportions,
        concentration=concentration,
        survey_weight=survey_weight,
        balance=balance,
    )
    if problem.lines is not None:
        line, *others = problem.lines
        if others or len(line.runs) > 1:
            raise InputError("The sampler's pure functions take one set of totals. Use estimate for lines and runs.")
        problem = problem_of(problem, line)
    region = chosen.region(problem)
    # The types follow the caller's precision, though the set-up always runs in double.
    types = types_of(region)
    sampler, start = job(lambda: build(region, model_of(region, chosen, key), key, types))()
    return jax.tree.map(jnp.asarray, (sampler, start(chains)))


def step(sampler: MatrixSampler, key: Key[Array, ""], state: MatrixState) -> tuple[MatrixState, MatrixInfo]:
    """One step of every chain.

    Args:
        sampler: From `init`.
        key: A JAX key.
        state: From `init` or `step`, with the chains along the last axis.

    Returns:
        The next state, and the number of `moves` that changed each chain.
    """
    return sampler.step(chain_keys(as_key(key), jnp.arange(len(state.sweeps))), state)


def draw(sampler: MatrixSampler, key: Key[Array, ""], state: MatrixState) -> dict[str, Array]:
    """A posterior draw from every chain.

    Args:
        sampler: From `init`.
        key: A JAX key.
        state: From `init` or `step`, with the chains along the last axis.

    Returns:
        `trips`, shaped (chain, origin, destination), and the model's parameters, shaped (chain).
    """
    return sampler.draw(chain_keys(as_key(key), jnp.arange(len(state.sweeps))), state)


def types_of(region: Region) -> tuple[type, type]:
    return number_types(min(region.departures.max(), region.arrivals.max()))


def model_of(region: Region, options: ModelOptions, key: Seed) -> Model:
    if options.known and options.model == "gravity":
        raise InputError(
            f"The gravity model learns beta. Leave out {option('beta')}, or hold it with {option('model', 'fixed')}."
        )
    if options.model == "hierarchical":
        return hierarchical_model(region, options, host_generator(key, 1))
    return {"fixed": fixed_model, "dirichlet": dirichlet_model, "gravity": gravity_model}[options.model](
        region, options
    )


def build(
    region: Region, model: Model, key: Seed, types: tuple[type, type], released: bool = False
) -> tuple[MatrixSampler, Callable[[int], MatrixState]]:
    """The sampler, and a function that gives its first state for a number of chains.

    A run that is `released` began under the first release, whose checkpoints have every move in one schedule.
    """
    (real, whole), generator = types, host_generator(key)
    sparse = region.total < region.support.sum()
    expected = None if released else model.expected
    schedule, swaps = schedule_of(expected, model.variance, region.support, bool(sparse), generator)
    sampler = MatrixSampler(
        law=model.law,
        schedule=schedule,
        swaps=swaps,
        rotations=np.array(_SPARSE_ROTATIONS if sparse else 1, np.int32),
        support=region.support,
        cost_shares=region.costs.reshape(-1, 1) / region.total,
        expected=model.expected.ravel(),
        rows=region.rows.astype(np.int32),
        columns=region.columns.astype(np.int32),
        shape=(len(region.problem.origins), len(region.problem.destinations)),
    )
    sampler = jax.tree.map(lambda leaf: np.asarray(leaf, real if leaf.dtype.kind == "f" else None), sampler)
    starts = [model.starts[number % len(model.starts)] for number in range(SUPERCHAINS)]
    latent = np.array([values for values, _ in starts], real)
    tables = np.array([_random_table(region, mean, model.shape, generator).ravel() for _, mean in starts], whole)

    def start(chains: int) -> MatrixState:
        own = superchain_of(chains)
        return MatrixState(tables[own].T, latent[own].T, np.zeros(chains, np.int32))  # pyright: ignore

    return sampler, start


def _random_table(region: Region, mean: Grid, shape: Grid | None, generator: np.random.Generator) -> Table:
    """Independent trips from about the model's law, balanced and rounded to the margins."""
    scattered = mean if shape is None else mean * generator.gamma(shape) / shape
    trips = region.balanced(np.log(generator.poisson(scattered) + 0.05 * mean + 1e-30))
    return rounded(trips, region.support, region.departures, region.arrivals, generator)
