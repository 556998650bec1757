"""Whole-number flows given their means, and the exact likelihood's gradient from such draws."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jtomo.base.arrays import AnyArray
from jtomo.chains.keys import Seed, as_key, chain_keys, host_generator
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.chains.special import negative_binomial_terms
from jtomo.chains.variates import Stream
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.line import Weights, number_types
from jtomo.lattice.schedule import Layout, Schedule
from jtomo.lattice.sweep import sweep


class Conditional(eqx.Module):
    """The lattice kernel for exact counts, tuned to one set of means and valid for any."""

    schedule: Schedule
    anchor: Float[AnyArray, "period group"]

    @classmethod
    def of(
        cls, system: System, means: np.ndarray, dispersion: float, visited: np.ndarray, layout: Layout | None = None
    ) -> Self:
        centre = np.maximum(system.centres(means, dispersion, 0), 1e-4)
        schedule = system.product.schedule(centre.ravel(), 1 + dispersion, visited.astype(np.int64), layout)
        return cls(schedule, centre.astype(number_types(np.nanmax(system.model.counts.values))[0]))

    def sample(
        self,
        stream: Stream,
        points: Int[Array, "coordinate chain"],
        means: Array,
        dispersion: Any,
        sweeps: int,
        first: Any = 0,
    ) -> Int[Array, "sweep coordinate chain"]:
        """The points after each sweep. A dispersion of None is Poisson."""
        real = self.anchor.dtype
        weights = Weights(
            jnp.tile(jnp.maximum(means, 1e-30).astype(real), len(self.anchor))[:, None],
            self.anchor.reshape(-1, 1),  # pyright: ignore[reportArgumentType]
            None if dispersion is None else jnp.full((1, 1), dispersion, real),
        )

        def one(points: Array, number: Array) -> tuple[Array, Array]:
            points, _ = sweep(stream.fork(number), points, self.schedule, weights, number)
            return points, points

        return lax.scan(one, points, first + jnp.arange(sweeps, dtype=jnp.int32))[1]


def first_points(system: System, means: np.ndarray, chains: int, key: Seed) -> Int[np.ndarray, "coordinate chain"]:
    starts = system.starts(SUPERCHAINS, means, 0, 0, host_generator(key)).reshape(SUPERCHAINS, -1)
    return starts[superchain_of(chains)].T.astype(number_types(np.nanmax(system.model.counts.values))[1])


class ExactGradient(eqx.Module):
    """The gradient of the whole-number model's log-likelihood, by Fisher's identity: ∇ log p(y) = E[∇ log p(x) | y].

    Each call starts `chains` chains, discards `sweeps` sweeps and averages as many more. It is a pure function.
    """

    conditional: Conditional
    points: Int[AnyArray, "coordinate chain"]
    group_of: Int[AnyArray, " route"]
    sweeps: int = eqx.field(static=True)

    def __init__(self, problem: FlowProblem, key: Seed = 0, *, chains: int = 64, sweeps: int = 32) -> None:
        model = FlowModel.of(problem, uses_prior=False)
        model.require_exact_counts("The exact gradient")
        system, means = System(model), model.grouped(model.prior)
        self.points = first_points(system, means, chains, key)
        self.group_of = model.group_of
        self.sweeps = sweeps
        self.conditional = Conditional.of(system, means, 0, self.points.T[:SUPERCHAINS])

    def __call__(
        self, key: Key[Array, ""], route_means: Float[ArrayLike, " route"], dispersion: ArrayLike | None = None
    ) -> Float[Array, " route"]:
        """The gradient in the route means, for Poisson flows or for negative binomial ones with this dispersion."""
        periods, groups = self.conditional.anchor.shape
        means = jax.ops.segment_sum(jnp.asarray(route_means, float), self.group_of, groups)
        stream = Stream.of(chain_keys(as_key(key), jnp.arange(self.points.shape[1])))
        draws = self.conditional.sample(stream, jnp.asarray(self.points), means, dispersion, 2 * self.sweeps)
        flows = draws[self.sweeps :].swapaxes(1, 2).reshape(-1, groups).astype(means.dtype)
        if dispersion is None:
            gradient = periods * (flows.mean(axis=0) / means - 1)
        else:
            alpha = jnp.asarray(dispersion)
            gradient = jax.grad(
                lambda means: periods * negative_binomial_terms(flows, means[None], alpha).mean(axis=0).sum()
            )(means)
        return gradient.at[self.group_of].get(mode="fill", fill_value=0)
