"""`--method map`: the posterior mode of the logarithms of the route means, with Laplace intervals."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, sparse

from jtomo.base.arrays import AnyArray
from jtomo.base.tables import Estimates, from_gamma, stack
from jtomo.flows.fit import Fit, Task, parameters_at_mode, predictive
from jtomo.flows.hyper import HyperFit
from jtomo.flows.incidence import Incidence
from jtomo.flows.likelihood import NormalLikelihood
from jtomo.flows.linearised import Linearised, gram
from jtomo.flows.model import FlowModel
from jtomo.flows.system import System

_ROUNDS, _STEPS_A_ROUND = 30, 25
# The gradient's length in whitened coordinates, which is the distance to the mode in posterior sds.
_TOLERANCE = 0.02


class Whitening(eqx.Module):
    """A square root of the posterior covariance, as a diagonal corrected in the space of the links."""

    scale: Float[AnyArray, " group"]
    loading: Float[AnyArray, " group"]
    core: Float[AnyArray, "link link"]

    @classmethod
    def of(cls, around: Linearised, scale: Float[np.ndarray, " group"], slope: Float[np.ndarray, " group"]) -> Self:
        """For coordinates with the prior sd `scale`, in which the groups' means have this slope."""
        values, vectors = np.linalg.eigh(around.precisions.sum(axis=0))
        root = vectors * np.sqrt(np.maximum(values, 0))
        gains, axes = np.linalg.eigh(root.T @ gram(around.model.incidence, (scale * slope) ** 2) @ root)
        shrink = np.sqrt(1 + np.maximum(gains, 0))
        return cls(scale, scale * slope, -(root @ axes) / (shrink * (1 + shrink)) @ (root @ axes).T)

    def __call__(self, incidence: Incidence, white: Float[Array, " group"]) -> Float[Array, " group"]:
        through_links = incidence.transposed_times(self.core @ incidence.times(self.loading * white))
        return self.scale * (white + self.loading * through_links)


def first_guess(model: FlowModel, hyper: HyperFit) -> Float[np.ndarray, " group"]:
    """Group means near the posterior's: the prior, updated by flows that meet the counts."""
    centre, (weight, dispersion, count_error, *_) = model.grouped(hyper.around.centre), hyper.scales
    flows = System(model).centres(centre, dispersion + 1 / weight, count_error)[:, : model.groups]
    return (weight * centre + flows.sum(axis=0) / (1 + dispersion)) / (weight + model.periods / (1 + dispersion))


def linearised_at(model: FlowModel, hyper: HyperFit, means: Float[np.ndarray, " group"]) -> Linearised:
    centre = hyper.around.centre
    return Linearised(model, hyper.scales, centre, model.shared_out(means, centre))


@jax.jit
@jax.value_and_grad
def _loss(
    white: Array, origin: Array, whitening: Whitening, likelihood: NormalLikelihood, shape: Array, scales: Array
) -> Array:
    change = whitening(likelihood.incidence, white)
    prior = shape * change - scales[0] * origin * jnp.expm1(change)
    return -prior.sum() - likelihood.of_groups(origin * jnp.exp(change), scales[1], scales[2])


_apply = jax.jit(Whitening.__call__)


def find_mode(task: Task) -> Fit:
    model, hyper, level, clock = task.model, task.hyper, task.level, task.clock
    scales, likelihood = hyper.scales, jax.device_put(NormalLikelihood(model))
    fixed = likelihood, scales.prior_weight * model.grouped(hyper.around.centre), np.array(scales, float)
    means, converged, zeros = first_guess(model, hyper), False, np.zeros(model.groups)

    def loss(white: np.ndarray, whitening: Whitening) -> tuple[float, np.ndarray]:
        value, gradient = _loss(white, means, whitening, *fixed)
        return (float(value), np.asarray(gradient)) if np.isfinite(value) else (1e300, zeros)

    # L-BFGS, in coordinates that are whitened afresh every few steps.
    for _ in range(_ROUNDS):
        around = linearised_at(model, hyper, means)
        whitening = Whitening.of(around, (scales.prior_weight * means + 0.01) ** -0.5, means)
        with clock.phase("compile"):
            value, gradient = loss(zeros, whitening)
        converged = value < 1e300 and np.linalg.norm(gradient) < _TOLERANCE
        if converged or clock.elapsed > task.sampling.time_limit:
            break
        with clock.phase("sampling"):
            limits = {"maxiter": _STEPS_A_ROUND, "ftol": 0, "gtol": _TOLERANCE / 4 / np.sqrt(model.groups)}
            found = optimize.minimize(loss, zeros, (whitening,), "L-BFGS-B", jac=True, options=limits)
            means = means * np.exp(_apply(whitening, likelihood.incidence, found.x))

    around = linearised_at(model, hyper, means)
    flows = System(model).centres(means, scales.dispersion, scales.count_error)[:, : model.groups]
    flows = np.array([model.shared_out(period, around.means) for period in flows])
    each = sparse.eye_array(len(around.means), format="csr")
    converged = bool(converged and hyper.converged)
    return Fit(
        means=lambda sums: from_gamma(sums @ around.means, around.variance(sums), level),
        flows=lambda sums: flow_estimates(around, flows, sums, level),
        forecast=predictive(around.means, around.variance(each), scales.dispersion, level),
        parameters=parameters_at_mode(model, hyper, level),
        converged=converged,
        warnings=["Not converged: the search for the mode stopped short. Try --method mcmc, or a fixed --prior-weight."]
        * (not converged),
    )


def flow_estimates(
    around: Linearised, flows: Float[np.ndarray, "period route"], sums: sparse.csr_array, level: float
) -> Estimates:
    """Sums of each period's flows, with Gamma intervals from the normal approximation's variances."""
    return stack(
        [from_gamma(sums @ values, around.variance(sums, period), level) for period, values in enumerate(flows)]
    )
