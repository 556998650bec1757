"""Fitting a deterrence by gradient, through the implicit derivative of the balancing."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jtomo.base.arrays import AnyArray
from jtomo.base.errors import InputError
from jtomo.chains.job import job
from jtomo.matrix.point.furness import one_by_one_on_cpu
from jtomo.matrix.point.gravity import PARAMETERS, Deterrence, gravity, log_deterrence
from jtomo.matrix.point.likelihood import allowed_trips, log_terms
from jtomo.matrix.problem import Lengths

_MOST_STEPS = 300


class Calibration(NamedTuple):
    """`converged` is false if the margins are unmet, or if no finite parameters are best."""

    parameters: AnyArray
    trips: AnyArray
    converged: AnyArray


class _Data(NamedTuple):
    costs: Any
    totals: tuple[Any, Any]
    survey: Any
    mean_cost: Any
    lengths: tuple[Any, Any] | None


class _Tolerances(NamedTuple):
    """In `_units`: the last step, the slope at a minimum, the rise round it, and the squared miss of a mean cost."""

    step: float
    slope: float
    rise: float
    miss: float


_TOLERANCES = {64: _Tolerances(1e-7, 1e-5, 1e-9, 1e-10), 32: _Tolerances(1e-4, 3e-3, 1e-5, 1e-6)}


def calibrate(
    costs: Any,
    departures: Any,
    arrivals: Any,
    *,
    survey: Any = None,
    mean_cost: Any = None,
    lengths: Any = None,
    deterrence: Deterrence = "exponential",
    initial: Any = None,
) -> Calibration:
    """Fit the parameters of `gravity` to a mean cost, or by maximum likelihood to a survey, trip lengths or both.

    It works under `jit`, `vmap` and `grad`, in the caller's precision. Derivatives come from the condition that the
    loss has no slope at its minimum. With nothing traced it works in double precision, and gives NumPy arrays.

    Args:
        costs: As for `gravity`.
        departures: The row totals, shaped (origin).
        arrivals: The column totals, shaped (destination).
        survey: Trips that were seen, shaped (origin, destination). It is compared with the gravity matrix that has
            the survey's own margins, so zones may be sampled at different rates.
        mean_cost: The mean cost of a trip, in place of a survey and lengths.
        lengths: A pair (upper, trips), each shaped (band).
        deterrence: As for `gravity`.
        initial: First values of the parameters. Needed for a deterrence of your own.

    Returns:
        `parameters`, shaped (parameter); the gravity matrix `trips`; and `converged`.
    """
    if (mean_cost is None) == (survey is None and lengths is None):
        raise InputError("Give either a mean cost, or a survey, trip lengths or both, to calibrate to.")
    if np.ndim(costs) != 2 and (mean_cost is not None or lengths is not None):
        raise InputError("A mean cost and trip lengths need one cost for each pair. Fit covariates to a survey.")
    if initial is None and not isinstance(deterrence, str):
        raise InputError("A deterrence of your own needs first values for its parameters. Give `initial`.")
    if initial is None:
        initial = np.zeros(len(PARAMETERS[str(deterrence)]) if deterrence in PARAMETERS else np.shape(costs)[-1])
    bands = None if lengths is None else (_floats(lengths[0]), _floats(lengths[1]))
    if bands is not None and not _traced(bands):
        Lengths(*bands)
    data = _Data(_floats(costs), (_floats(departures), _floats(arrivals)), _floats(survey), _floats(mean_cost), bands)
    initial = _floats(initial).reshape(-1)
    return (_calibrate if _traced((initial, data)) else _on_host)(initial, data, deterrence)


def _traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))  # pyright: ignore


def _floats(values: Any) -> Any:
    return None if values is None else (jnp if _traced(values) else np).asarray(values, float)


@job
def _on_host(initial: np.ndarray, data: _Data, deterrence: Deterrence) -> Calibration:
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        parameters, trips, converged = _calibrate(initial, data, deterrence)
    return Calibration(np.array(parameters), np.asarray(trips), bool(converged))


@partial(jax.jit, static_argnames="deterrence")
def _calibrate(initial: Array, data: _Data, deterrence: Deterrence) -> Calibration:
    initial, fixed = lax.stop_gradient((initial, data))
    best, settled = one_by_one_on_cpu(partial(_minimise, deterrence=deterrence), initial, fixed)
    parameters = _with_derivatives(deterrence, best, data)
    fit = gravity(data.costs, *data.totals, parameters, deterrence)
    return Calibration(parameters, fit.trips, settled & fit.converged)


def _minimise(initial: Array, data: _Data, deterrence: Deterrence) -> tuple[Array, Bool[Array, ""]]:
    """BFGS, and then one Newton step, since rounding hides the loss's last fall but not its slope."""
    import optimistix as optx  # Slow to import, and most runs never calibrate.

    units, size = _units(initial, data.costs, deterrence), len(initial)
    limits = _TOLERANCES[jnp.finfo(initial.dtype).bits]

    def loss(position: Array, _: None = None) -> Array:
        return _loss(initial + units * position, data, deterrence)

    solver: Any = optx.BFGS(rtol=limits.step, atol=limits.step)
    best = optx.minimise(loss, solver, jnp.zeros_like(initial), max_steps=_MOST_STEPS, throw=False).value
    nudge, axes = limits.step**0.5, jnp.eye(size)
    probes = jnp.concatenate([jnp.zeros((1, size)), nudge * axes, axes, -axes])
    values, slopes = lax.map(jax.value_and_grad(loss), best + probes)
    if data.mean_cost is not None:
        settled = values[0] < limits.miss
    else:
        # The slope also vanishes where the loss is flat, or falls for ever. At a true minimum it rises all round.
        rises = (values[1 + size :] > values[0] + limits.rise).all()
        settled = rises & (jnp.abs(slopes[0]).max() < limits.slope)
    hessian = (slopes[1 : 1 + size] - slopes[0]) / nudge
    step = jnp.linalg.pinv(hessian, nudge / 10) @ slopes[0]
    return initial + units * jnp.where(settled & (jnp.abs(step).max() < 0.1), best - step, best), settled


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(deterrence: Deterrence, best: Array, data: _Data) -> Array:
    return best


@_with_derivatives.defjvp
def _implicit_derivative(deterrence: Deterrence, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dθ = −H⁺ (∂g/∂data) d data, with g the slope of the loss and H its Hessian."""
    best, data = _with_derivatives(deterrence, *primals), primals[1]
    slope: Callable = jax.grad(partial(_loss, deterrence=deterrence))
    units = lax.stop_gradient(_units(best, data.costs, deterrence))
    scales = jnp.outer(units, units)
    hessian = scales * jax.jacfwd(slope)(best, data)
    inverse = scales * jnp.linalg.pinv(hessian, jnp.finfo(best.dtype).eps ** 0.6)
    return best, -inverse @ jax.jvp(partial(slope, best), (data,), (tangents[1],))[1]


def _units(initial: Array, costs: Array, deterrence: Deterrence) -> Float[Array, " parameter"]:
    """The change in each parameter that changes a typical pair's log deterrence by about 1."""
    slopes = jax.jacfwd(lambda parameters: log_deterrence(costs, parameters, deterrence))(initial)
    spread = jnp.nanstd(jnp.where(jnp.isfinite(slopes), slopes, jnp.nan), axis=(0, 1))
    return jnp.where(spread > 0, 1 / spread, 1)


def _loss(parameters: Array, data: _Data, deterrence: Deterrence) -> Float[Array, ""]:
    """A squared relative error, or the negative log-likelihood for each trip that was seen."""
    costs = data.costs
    if data.mean_cost is not None:
        trips = gravity(costs, *data.totals, parameters, deterrence).trips
        finite = jnp.where(jnp.isinf(costs), 0, costs)
        return (((trips * finite).sum() / trips.sum() - data.mean_cost) / finite.std()) ** 2
    seen = []
    if data.survey is not None:
        survey = allowed_trips(data.survey, costs)
        seen.append((survey, gravity(costs, survey.sum(axis=1), survey.sum(axis=0), parameters, deterrence).trips))
    if data.lengths is not None:
        upper, counts = data.lengths
        bands = jnp.searchsorted(lax.stop_gradient(upper), lax.stop_gradient(costs).ravel())
        trips = gravity(costs, *data.totals, parameters, deterrence).trips
        seen.append((counts, jax.ops.segment_sum(trips.ravel(), bands, len(counts))))
    terms = [log_terms(counts, fitted / fitted.sum()) for counts, fitted in seen]
    return -jnp.stack(terms).sum() / sum(counts.sum() for counts, _ in seen)
