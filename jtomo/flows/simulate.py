"""Flows and their counts, drawn from the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.base.errors import InputError, check_whole
from jtomo.chains.keys import Seed, as_key
from jtomo.chains.variates import Stream, poisson
from jtomo.flows.likelihood.incidence import as_incidence


class Simulated(NamedTuple):
    """Whole-number route flows, and the exact counts that they give."""

    flows: Int[Array, "period route"]
    counts: Float[Array, "period link"]


def simulate(key: Seed, incidence: Any, route_means: Float[ArrayLike, " route"], periods: int = 1) -> Simulated:
    """Poisson flows x for each period, and the counts y = Ax. It works under `jit` and `vmap`.

    Args:
        key: A JAX key, or a seed.
        incidence: Links by routes, dense or sparse.
        route_means: Each route's mean flow.
        periods: How many periods. Under `jit` it is static.

    Returns:
        `flows`, shaped (period, route), and `counts`, shaped (period, link).
    """
    check_whole("periods", periods, 1, 2**31)
    incidence, means = as_incidence(incidence), lax.stop_gradient(jnp.asarray(route_means, float))
    if means.shape != incidence.shape[1:]:
        raise InputError(f"route_means has the shape {means.shape}. Give one for each of {incidence.shape[1]} routes.")
    flows = poisson(Stream.of(as_key(key)[None]), jnp.tile(means, (periods, 1))[..., None])[..., 0]
    return Simulated(flows.astype(int), jax.vmap(incidence.times)(flows))
