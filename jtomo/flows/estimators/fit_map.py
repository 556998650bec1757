"""The method `map` under Hazelton's prior, as a pure function of arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.flows.estimators.map_newton import Posterior, mode_of
from jtomo.flows.likelihood.incidence import AnyIncidence, as_incidence
from jtomo.flows.likelihood.linearised import LEAST_FLOW_SHARE, MOST_STRETCH
from jtomo.flows.likelihood.normal import GroupLikelihood, precisions_of
from jtomo.flows.likelihood.saddlepoint import conditional_flows
from jtomo.flows.prior import NOT_SEEN

_MOST_STEPS = 300
# How near the mode is near enough, in posterior sds; and how many sds from any possible flows exact counts may lie.
_CONVERGED, _CONFLICT = 0.02, 0.01


class MapFit(NamedTuple):
    """Each route's mean flow at the mode, its Laplace sd, and whether the mode was reached."""

    route_means: Float[Array, " route"]
    sd: Float[Array, " route"]
    converged: Bool[Array, ""]


def fit_map(
    incidence: Any,
    counts: Float[ArrayLike, "*period link"],
    prior: Float[ArrayLike, " route"],
    prior_weight: ArrayLike,
    sd: Float[ArrayLike, "..."] = 0.0,
) -> MapFit:
    """The posterior mode of the logarithms of the route means, which `estimate` gives for `map` with a fixed weight.

    The means are Gamma(prior_weight × prior, prior_weight), and the counts follow `log_likelihood`. It works under `jit`
    and `vmap`, and under `grad` by implicit differentiation.

    Args:
        incidence: Links by routes, dense or sparse.
        counts: Shaped (period, link) or (link), with NaN for "not measured".
        prior: Each route's prior mean flow. A zero is read as "not seen".
        prior_weight: How many periods of data the prior is worth.
        sd: The sd of each count's error, in vehicles, in any shape that broadcasts to the counts'.

    Returns:
        `route_means` and `sd`, shaped (route), and `converged`, which is false too where exact counts conflict.
    """
    prior = jnp.asarray(prior, float)
    return _fit(as_incidence(incidence), jnp.asarray(counts, float), prior, jnp.asarray(prior_weight, float), sd)


@jax.jit
def _fit(incidence: AnyIncidence, counts: Array, prior: Array, weight: Array, sd: ArrayLike) -> MapFit:
    likelihood = GroupLikelihood.of_arrays(incidence, counts, sd, len(prior))
    prior = jnp.where(prior == 0, NOT_SEEN * jnp.where(prior > 0, prior, 1).min(initial=1), prior)
    flows_given = jax.vmap(conditional_flows, (None, None, 0, 0, None))
    informative, errors = likelihood.counts, jnp.asarray(likelihood.fixed_sd)
    guessed = flows_given(incidence, prior, informative, errors, 1 / weight)
    start = (weight * prior + guessed.sum(axis=0)) / (weight + len(guessed))
    tolerance = min(float(jnp.finfo(prior.dtype).eps) ** 0.4, _CONVERGED) * (1 + 4 * (prior.dtype != jnp.float64))
    posterior = Posterior(likelihood, weight * prior, weight + jnp.zeros_like(prior))
    means, distance = mode_of(posterior, start, tolerance, _MOST_STEPS)

    flows = flows_given(incidence, means, informative, errors, 0.0)
    unmet = jnp.abs(jax.vmap(incidence.times)(flows) - counts) / jnp.sqrt(1 + counts)
    conflict = (
        jnp.where(errors == 0, unmet, 0) > _CONFLICT + 100 * jnp.finfo(prior.dtype).eps * jnp.sqrt(counts)
    ).any()
    spread = _laplace_sd(likelihood, means, flows.mean(axis=0), prior, weight)
    return MapFit(means, spread, (distance < _CONVERGED) & ~conflict)


def _laplace_sd(likelihood: GroupLikelihood, means: Array, flows: Array, prior: Array, weight: Array) -> Array:
    """What `Laplace.mean_variance` gives each route where nothing grows: the model is linearised at the flows."""
    incidence, flows = likelihood.incidence, jnp.maximum(flows, LEAST_FLOW_SHARE * means)
    before = flows * jnp.minimum(flows / prior, MOST_STRETCH) / weight
    pooled = precisions_of(incidence.gram(flows), likelihood.fixed_sd**2 + 1e-9, likelihood.counts).sum(axis=0)
    told = jnp.linalg.solve(jnp.eye(len(pooled)) + pooled @ incidence.gram(before), pooled)
    variance = before - before**2 * incidence.quadratic_forms((told + told.T) / 2)
    return means / flows * jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * before))
