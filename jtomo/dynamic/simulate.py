"""Route flows through time and their link counts, drawn from the state-space model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jtomo.base.errors import InputError, option
from jtomo.chains.keys import Seed, as_key


class Simulation(NamedTuple):
    """The flows x by period of departure, the counts y by period of passing, and the relative deviations z."""

    flows: Float[Array, "period route"]
    counts: Float[Array, "period link"]
    deviations: Float[Array, "period route"]


def simulate(
    key: Seed,
    incidence: Any,
    route_means: Float[ArrayLike, "*period route"],
    periods: int | None = None,
    *,
    transition: Float[ArrayLike, "..."] = 0.5,
    noise: Float[ArrayLike, "..."] = 0.01,
    dispersion: Float[ArrayLike, ""] = 1.0,
    count_error: Float[ArrayLike, "..."] = 0.0,
    lags: Any = None,
) -> Simulation:
    """Draw one series, as a pure function for `jit`, `vmap` and `grad` (after Cho, Jou and Lan, 2008, equations 1 and 2).

        z_t = F z_{t−1} + N(0, Σ),   x_t = m_t (1 + z_t) + N(0, φ m_t),   y_t = (Σ_lag A_lag x_{t−lag}) (1 + N(0, σ²))

    z is 0 before the first departure. A flow or a count that would be negative is 0.

    Args:
        key: A seed, or a JAX key.
        incidence: A, shaped (link, route), dense or sparse.
        route_means: m, shaped (route,), or (period, route) for a profile.
        periods: How many periods; by default those of `route_means`. It is static under `jit`.
        transition: F: one number, its diagonal (route,), or all of it (route, route).
        noise: The diagonal of Σ: one variance, or (route,).
        dispersion: φ, the variance ÷ mean of a flow about its trend.
        count_error: σ, the counts' relative standard deviation: one number, or (link,).
        lags: Whole periods from departure to passing, shaped (link, route). They cannot be traced. The first counts
            then include earlier departures, at the first period's means.

    Returns:
        `flows` and `deviations`, shaped (period, route), and `counts`, shaped (period, link).
    """
    incidence = jnp.asarray(incidence.todense() if hasattr(incidence, "todense") else incidence, float)
    means = jnp.atleast_2d(jnp.asarray(route_means, float))
    periods = len(means) if periods is None else periods
    if incidence.ndim != 2 or means.shape[1:] != incidence.shape[1:] or len(means) not in (1, periods) or periods < 1:
        raise InputError(
            f"route_means is shaped {np.shape(route_means)}, which does not suit an incidence matrix of shape "
            f"{incidence.shape} and {option('periods', periods)}. Give a mean for each route, or for each period and route."
        )
    lags = np.zeros(incidence.shape, int) if lags is None else np.asarray(lags)
    if lags.shape != incidence.shape or not ((lags >= 0) & (lags == lags.round())).all():
        raise InputError("Lags need the incidence matrix's shape, and whole numbers of 0 or more.")
    early = int(lags.max(initial=0))
    means = jnp.pad(means, ((early + periods - len(means), 0), (0, 0)), mode="edge")
    transition = jnp.asarray(transition, float)
    shock_key, flow_key, count_key = jax.random.split(as_key(key), 3)

    def advance(before: Array, shock: Array) -> tuple[Array, Array]:
        after = (transition @ before if transition.ndim == 2 else transition * before) + shock
        return after, after

    shocks = _normal(shock_key, jnp.broadcast_to(jnp.asarray(noise, float), means.shape))
    deviations = lax.scan(advance, jnp.zeros_like(shocks[0]), shocks)[1]
    flows = jnp.maximum(means * (1 + deviations) + _normal(flow_key, means * dispersion), 0)
    passing = jnp.zeros((periods, len(incidence)))
    for lag in np.unique(lags).astype(int):
        passing += flows[early - lag : early - lag + periods] @ (incidence * (lags == lag)).T
    errors = jnp.broadcast_to(jnp.asarray(count_error), passing.shape) * jax.random.normal(count_key, passing.shape)
    return Simulation(flows[early:], jnp.maximum(passing * (1 + errors), 0), deviations[early:])


def _normal(key: Array, variance: Float[Array, "period route"]) -> Float[Array, "period route"]:
    """Normal variates about 0, whose gradient is finite at a variance of 0."""
    sd = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return sd * jax.random.normal(key, variance.shape)
