"""Whole-number flows given their means, and the exact likelihood's gradient from such draws."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jtomo.base.arrays import AnyArray
from jtomo.base.callable import CallableModule
from jtomo.chains.keys import Seed, as_key, chain_keys, host_generator
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.chains.special import negative_binomial_terms
from jtomo.chains.variates import Stream
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import Incidence
from jtomo.flows.likelihood.saddlepoint import conditional_flows
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.line import Weights, number_types
from jtomo.lattice.schedule import Layout, Schedule
from jtomo.lattice.sweep import sweep

_FEWEST_SWEEPS, _MOST_BLOCKS, _MOST_BETWEEN_CHAINS = 8, 32, 0.7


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


class SampledGradient(NamedTuple):
    """A gradient with its Monte Carlo standard error, whether the chains mixed, and where they ended."""

    gradient: Float[Array, " route"]
    sd: Float[Array, " route"]
    converged: Bool[Array, ""]
    points: Int[Array, "coordinate chain"]


class ExactGradient(CallableModule):
    """The gradient of the whole-number model's log-likelihood, by Fisher's identity: ∇ log p(y) = E[∇ log p(x) | y].

    Each call centres its proposals on the flows that the given means suggest, and discards sweeps until the chains have
    mixed. It is a pure function.

    Args:
        problem: Routes and exact counts. The prior, if there is one, picks the lattice basis.
        key: A seed or a JAX key, for the chains' first points.
        chains: How many chains each call runs.
        sweeps: How many sweeps it averages, and at least 8. It discards as many first, or up to 31 times as many.
    """

    conditional: Conditional
    points: Int[AnyArray, "coordinate chain"]
    group_of: Int[AnyArray, " route"]
    incidence: Incidence
    counts: Float[AnyArray, "period link"]
    sweeps: int = eqx.field(static=True)

    def __init__(self, problem: FlowProblem, key: Seed = 0, *, chains: int = 64, sweeps: int = 32) -> None:
        model = FlowModel.of(problem, uses_prior=False)
        model.require_exact_counts("The exact gradient")
        system, means = System(model), model.grouped(model.prior)
        self.points = first_points(system, means, chains, key)
        self.group_of, self.incidence = model.group_of, Incidence.of(model.incidence)
        self.counts = np.where(model.informative, model.counts.values, np.nan)
        self.sweeps = max(sweeps, _FEWEST_SWEEPS)
        self.conditional = Conditional.of(system, means, 0, self.points.T[:SUPERCHAINS])

    def __call__(
        self, key: Key[Array, ""], route_means: Float[ArrayLike, " route"], dispersion: ArrayLike | None = None
    ) -> Float[Array, " route"]:
        """The gradient in the route means.

        Args:
            key: A JAX key.
            route_means: Each route's mean flow.
            dispersion: For negative binomial flows. None is Poisson.

        Returns:
            The gradient, shaped (route). It is NaN if the chains have not mixed: `estimate` then says more.
        """
        found = self.estimate(key, route_means, dispersion)
        return jnp.where(found.converged, found.gradient, jnp.nan)

    def estimate(
        self,
        key: Key[Array, ""],
        route_means: Float[ArrayLike, " route"],
        dispersion: ArrayLike | None = None,
        points: Int[Array, "coordinate chain"] | None = None,
    ) -> SampledGradient:
        """The gradient, with what is needed to judge it.

        Args:
            key: A JAX key.
            route_means: Each route's mean flow.
            dispersion: For negative binomial flows. None is Poisson.
            points: Those of an earlier estimate, for the chains to go on from.

        Returns:
            `gradient` and its standard error `sd`, shaped (route); `converged`; and the chains' last `points`.
        """
        means = lax.stop_gradient(jnp.asarray(route_means, float))
        return _estimate(self, as_key(key), means, dispersion, self.points if points is None else points)


@jax.jit
def _estimate(of: ExactGradient, key: Array, route_means: Array, dispersion: Any, points: Array) -> SampledGradient:
    (periods, groups), chains = of.conditional.anchor.shape, points.shape[1]
    means = jnp.maximum(jax.ops.segment_sum(route_means, of.group_of, groups), 1e-20)
    centres = jax.vmap(conditional_flows, (None, None, 0, 0, None))(
        of.incidence, means, of.counts, jnp.zeros_like(of.counts), 0.0 if dispersion is None else dispersion
    )
    centres = jnp.where(jnp.isfinite(centres), jnp.maximum(centres, 1e-4), of.conditional.anchor)
    conditional = Conditional(of.conditional.schedule, centres.astype(of.conditional.anchor.dtype))
    stream = Stream.of(chain_keys(key, jnp.arange(chains)))

    def block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, number = carry
        draws = conditional.sample(stream, before[-1], means, dispersion, of.sweeps, number * of.sweeps)
        return draws, (number > 0) & _have_mixed(before, draws, centres.ravel()), number + 1

    start = jnp.tile(points, (of.sweeps, 1, 1)), jnp.array(False), jnp.int32(0)
    draws, mixed, _ = lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _MOST_BLOCKS), block, start)
    flows = draws.reshape(of.sweeps * periods, groups, chains).astype(means.dtype)

    def of_chain(flows: Float[Array, "draw group"]) -> Float[Array, " group"]:
        if dispersion is None:
            return periods * (flows.mean(axis=0) / means - 1)
        return periods * jax.grad(
            lambda means: negative_binomial_terms(flows, means, jnp.asarray(dispersion)).mean(axis=0).sum()
        )(means)

    gradients = jax.vmap(of_chain, 2)(flows)
    by_route = gradients.at[:, of.group_of].get(mode="fill", fill_value=0)
    return SampledGradient(by_route.mean(axis=0), by_route.std(axis=0) / max(chains - 1, 1) ** 0.5, mixed, draws[-1])


def _have_mixed(
    before: Int[Array, "sweep coordinate chain"], draws: Int[Array, "sweep coordinate chain"], centres: Array
) -> Bool[Array, ""]:
    """Whether the chains have arrived, have stopped drifting, and each cover much of the range of all."""
    before, draws = (part.astype(centres.dtype) - centres[:, None] for part in (before[len(before) // 2 :], draws))
    variance, of_chains = draws.var(axis=(0, 2)), draws.mean(axis=0)
    # The saddlepoint is within a vehicle or two of the mean.
    arrived = jnp.abs(of_chains.mean(axis=1)) <= 2 + jnp.sqrt(variance)
    drift = of_chains - before.mean(axis=0)
    steady = jnp.abs(drift.mean(axis=1)) <= 0.25 + 5 * drift.std(axis=1) / drift.shape[1] ** 0.5
    moving = (variance < 1) | (of_chains.var(axis=1) < _MOST_BETWEEN_CHAINS * variance)
    return (arrived & steady & moving).all()
