"""The likelihood of a deterrence, given trips that were seen."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jtomo.base.errors import InputError
from jtomo.matrix.point.gravity import Deterrence, gravity, log_deterrence


def log_likelihood(
    parameters: ArrayLike,
    costs: ArrayLike,
    trips: Float[ArrayLike, "origin destination"],
    deterrence: Deterrence = "exponential",
) -> Float[Array, ""]:
    """Σ log Poisson(t_ij | a_i b_j d(c_ij)), with the zone factors at their maximum, where they meet the margins of t.

    This profile likelihood is what `calibrate` maximises for a survey. It works under `jit`, `vmap` and `grad`.

    Args:
        parameters: As for `gravity`.
        costs: As for `gravity`. Trips of forbidden pairs are left out.
        trips: A survey or a whole matrix, shaped (origin, destination).
        deterrence: As for `gravity`.

    Returns:
        A scalar, which is NaN if the deterrence is not defined.
    """
    costs = jnp.asarray(costs)
    trips = allowed_trips(jnp.asarray(trips, float), costs)
    fit = gravity(costs, trips.sum(axis=1), trips.sum(axis=0), parameters, deterrence)
    value = log_terms(trips, fit.trips) - fit.trips.sum() - gammaln(trips + 1).sum()
    return jnp.where((log_deterrence(costs, parameters, deterrence) < jnp.inf).all(), value, jnp.nan)


def allowed_trips(trips: Float[Array, "origin destination"], costs: Array) -> Float[Array, "origin destination"]:
    if trips.shape != costs.shape[:2]:
        raise InputError(f"The trips are shaped {trips.shape} and the costs {costs.shape}. Give both for every pair.")
    return trips * jnp.isfinite(costs).reshape(*trips.shape, -1).all(axis=-1)


def log_terms(counts: Array, fitted: Array) -> Float[Array, ""]:
    """Σ t log T, which stays finite, with its derivatives, where T is zero."""
    smallest = float(jnp.finfo(fitted.dtype).tiny) ** 0.45
    return (counts * jnp.log(fitted + smallest)).sum()
