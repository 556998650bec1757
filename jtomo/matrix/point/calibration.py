"""Fitting a deterrence by gradient, through the implicit derivative of the balancing."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jtomo.base.errors import InputError
from jtomo.chains.job import job
from jtomo.matrix.point.gravity import PARAMETERS, Deterrence, gravity, log_deterrence
from jtomo.matrix.problem import Lengths


class Calibration(NamedTuple):
    """`converged` is false if the margins are unmet, or if no finite parameters are best."""

    parameters: Float[np.ndarray, " parameter"]
    trips: Float[np.ndarray, "origin destination"]
    converged: bool


@job
def calibrate(
    costs: Any,
    departures: Any,
    arrivals: Any,
    *,
    survey: Any = None,
    mean_cost: float | None = None,
    lengths: Any = None,
    deterrence: Deterrence = "exponential",
    initial: Any = None,
) -> Calibration:
    """Fit the parameters of `gravity` to a mean cost, or by maximum likelihood to a survey, trip lengths or both.

    The survey is compared with the gravity matrix that has the survey's own margins, so zones may be sampled at
    different rates. `lengths` is a pair (upper, trips). `initial` is needed for a deterrence of your own.
    """
    costs = np.asarray(costs, float)
    totals = np.asarray(departures, float), np.asarray(arrivals, float)
    if (mean_cost is None) == (survey is None and lengths is None):
        raise InputError("Give either a mean cost, or a survey, trip lengths or both, to calibrate to.")
    if costs.ndim != 2 and (mean_cost is not None or lengths is not None):
        raise InputError("A mean cost and trip lengths need one cost for each pair. Fit covariates to a survey.")
    if initial is None and not isinstance(deterrence, str):
        raise InputError("A deterrence of your own needs first values for its parameters. Give `initial`.")
    if initial is None:
        initial = np.zeros(len(PARAMETERS[str(deterrence)]) if deterrence in PARAMETERS else costs.shape[-1])
    initial = np.atleast_1d(np.asarray(initial, float))
    targets = {}
    if mean_cost is not None:
        targets["mean_cost"] = float(mean_cost)
    if survey is not None:
        targets["survey"] = np.asarray(survey, float) * np.isfinite(costs).reshape(*costs.shape[:2], -1).all(axis=-1)
    if lengths is not None:
        bands = Lengths(np.asarray(lengths[0], float), np.asarray(lengths[1], float))
        targets["lengths"] = bands.band_of(costs), bands.trips

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss_and_gradient(parameters, costs, totals, targets, deterrence)
        return float(value), np.asarray(gradient)

    parameters, settled = _minimise(loss, initial, np.asarray(_units(initial, costs, deterrence)))
    fit = gravity(costs, *totals, parameters, deterrence)
    if mean_cost is not None:
        settled = loss(parameters)[0] < 1e-10
    return Calibration(parameters, np.asarray(fit.trips), bool(settled and fit.converged))


def _minimise(loss: Callable, initial: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    def scaled(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(initial + units * position)
        return value, units * gradient

    options = {"gtol": 1e-9, "ftol": 1e-15, "maxiter": 200}
    best = optimize.minimize(scaled, np.zeros_like(initial), jac=True, method="L-BFGS-B", options=options)
    # The gradient also vanishes where the loss is flat, or falls for ever. At a true minimum it rises all round.
    rises = all(scaled(best.x + step)[0] > best.fun + 1e-9 for step in (*np.eye(len(initial)), *-np.eye(len(initial))))
    return initial + units * best.x, bool(rises and np.abs(best.jac).max() < 1e-5)


@partial(jax.jit, static_argnames="deterrence")
def _units(initial: Array, costs: Array, deterrence: Deterrence) -> Float[Array, " parameter"]:
    """The change in each parameter that changes a typical pair's log deterrence by about 1."""
    slopes = jax.jacfwd(lambda parameters: log_deterrence(costs, parameters, deterrence))(initial)
    spread = jnp.nanstd(jnp.where(jnp.isfinite(slopes), slopes, jnp.nan), axis=(0, 1))
    return jnp.where(spread > 0, 1 / spread, 1)


@partial(jax.jit, static_argnames="deterrence")
@jax.value_and_grad
def _loss_and_gradient(
    parameters: Array, costs: Array, totals: tuple[Array, Array], targets: dict, deterrence: Deterrence
) -> Array:
    """A squared relative error, or the negative log-likelihood for each trip that was seen."""
    if "mean_cost" in targets:
        trips = gravity(costs, *totals, parameters, deterrence).trips
        finite = jnp.where(jnp.isinf(costs), 0, costs)
        return (((trips * finite).sum() / trips.sum() - targets["mean_cost"]) / finite.std()) ** 2
    seen = []
    if "survey" in targets:
        survey = targets["survey"]
        seen.append((survey, gravity(costs, survey.sum(axis=1), survey.sum(axis=0), parameters, deterrence).trips))
    if "lengths" in targets:
        bands, counts = targets["lengths"]
        trips = gravity(costs, *totals, parameters, deterrence).trips
        seen.append((counts, jax.ops.segment_sum(trips.ravel(), bands.ravel(), len(counts))))
    terms = [(counts * jnp.log(fitted / fitted.sum() + 1e-300)).sum() for counts, fitted in seen]
    return -jnp.stack(terms).sum() / sum(counts.sum() for counts, _ in seen)
