"""Trips drawn from the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jtomo.base.errors import InputError
from jtomo.chains.keys import Seed, as_key
from jtomo.times.model import TimeDistribution
from jtomo.times.paths import Paths


class SimulatedTrips(NamedTuple):
    """How long each trip took, and by which route. A trip without a candidate has NaN and -1."""

    durations: Float[Array, " trip"]
    routes: Int[Array, " trip"]


def simulate(
    key: Seed,
    incidence: Any,
    means: Float[ArrayLike, " link"],
    spreads: Float[ArrayLike, " link"],
    candidates: Bool[ArrayLike, "trip route"],
    shares: Float[ArrayLike, " route"] | None = None,
    *,
    distribution: str = "normal",
) -> SimulatedTrips:
    """Draw each trip's route, and then a time with mean Σ μ and variance Σ σ² (Yin et al., 2015, equations 2 and 3).

    Args:
        key: A seed, or a JAX key.
        incidence: Shaped (link, route): dense, SciPy sparse or BCOO.
        means: Each link's mean time, shaped (link).
        spreads: Each link's standard deviation between vehicles, shaped (link).
        candidates: A (trip, route) mask of the routes that each trip may take.
        shares: Shaped (route), and scaled to sum to one over each trip's candidates. Equal by default.
        distribution: `normal` or `lognormal` route times. A normal one can be negative.

    Returns:
        `durations` and `routes`, each shaped (trip). The durations are differentiable in the means and spreads.
    """
    law, paths = TimeDistribution(distribution), Paths.of(incidence)
    routes = len(paths.links)
    means, spreads, candidates = jnp.asarray(means, float), jnp.asarray(spreads, float), jnp.asarray(candidates, bool)
    shares = jnp.ones(routes) if shares is None else jnp.asarray(shares, float)
    if not means.shape == spreads.shape == (paths.size,) or not candidates.shape[1:] == shares.shape == (routes,):
        raise InputError(
            f"The incidence is shaped {paths.size, routes}. Give a mean and a spread for each link, and a share and a "
            "column of candidates for each route."
        )
    route_key, time_key = jax.random.split(as_key(key))
    weights = jax.lax.stop_gradient(candidates * shares)
    taken = jax.random.categorical(route_key, jnp.log(weights))
    centre, variance = law.parameters(paths.along_routes(means)[taken], paths.along_routes(spreads**2)[taken])
    values = centre + jnp.sqrt(variance) * jax.random.normal(time_key, taken.shape)
    possible = weights.sum(axis=1) > 0
    durations = jnp.exp(values) if law.logarithmic else values
    return SimulatedTrips(jnp.where(possible, durations, jnp.nan), jnp.where(possible, taken, -1))
