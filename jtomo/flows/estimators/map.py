"""The method `map`: the posterior mode of the logarithms of the route means, with Laplace intervals."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, sparse

from jtomo.base.arrays import AnyArray
from jtomo.base.errors import option, warning_if
from jtomo.base.linear import gram
from jtomo.base.tables import Estimates, from_gamma, stack
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import Incidence
from jtomo.flows.likelihood.linearised import Linearised
from jtomo.flows.likelihood.normal import GroupLikelihood
from jtomo.flows.model import FlowModel
from jtomo.flows.tables import Fit, parameters_at_mode, predictive
from jtomo.flows.task import FlowTask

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
    centre = model.grouped(hyper.around.centre)
    rates, (_, dispersion, count_error, *_) = model.rates(hyper.scales), hyper.scales
    flows = System(model).centres(centre, dispersion + 1 / rates, count_error)[:, : model.groups]
    return (rates * centre + flows.sum(axis=0) / (1 + dispersion)) / (rates + model.periods / (1 + dispersion))


def linearised_at(model: FlowModel, hyper: HyperFit, means: Float[np.ndarray, " group"]) -> Linearised:
    centre = hyper.around.centre
    return Linearised(model, hyper.scales, centre, model.shared_out(means, centre))


class Laplace(NamedTuple):
    """The posterior's curvature at some means and flows.

    A flow and its mean move by the same share, so the model is linearised at the flows, and a mean's variance is scaled
    from there. For a Poisson flow that the counts fix, this gives its mean's exact variance.
    """

    around: Linearised
    means: Float[np.ndarray, " route"]
    flows: Float[np.ndarray, "period route"]

    @classmethod
    def of(cls, model: FlowModel, hyper: HyperFit, means: np.ndarray, flows: np.ndarray) -> Self:
        return cls(
            Linearised(model, hyper.scales, hyper.around.centre, np.maximum(flows.mean(axis=0), 1e-3 * means)),
            means,
            flows,
        )

    def mean_variance(self, sums: sparse.csr_array | None = None) -> Float[np.ndarray, " sum"]:
        """For sums of the means, or by default for each."""
        scaling = sparse.diags_array(self.means / self.around.means, format="csr")
        return self.around.variance(scaling if sums is None else sums @ scaling)

    def flow_estimates(self, sums: sparse.csr_array, level: float) -> Estimates:
        """Sums of each period's flows, with Gamma intervals."""
        periods = enumerate(self.flows)
        gamma = stack(
            [from_gamma(sums @ flows, self.around.variance(sums, period), level) for period, flows in periods]
        )
        # Flows are whole, so the quantiles of their law are the nearest whole numbers to those of a smooth one.
        wide = gamma.sd > 1
        return gamma._replace(
            lower=np.where(wide, np.minimum(np.rint(gamma.lower), gamma.estimate), gamma.lower),
            upper=np.where(wide, np.maximum(np.rint(gamma.upper), gamma.estimate), gamma.upper),
        )


@jax.jit
@jax.value_and_grad
def _loss(
    white: Array,
    origin: Array,
    whitening: Whitening,
    likelihood: GroupLikelihood,
    shape: Array,
    rates: Array,
    scales: Array,
) -> Array:
    change = whitening(likelihood.incidence, white)
    prior = shape * change - rates * origin * jnp.expm1(change)
    return -prior.sum() - likelihood(origin * jnp.exp(change), scales[1], scales[2])


_apply = jax.jit(Whitening.__call__)


def find_mode(task: FlowTask) -> Fit:
    model, hyper, level, clock = task.model, task.hyper, task.level, task.clock
    scales, rates = hyper.scales, model.rates(hyper.scales)
    likelihood = jax.device_put(GroupLikelihood(model, scales.bias_sd))
    fixed = likelihood, rates * model.grouped(hyper.around.centre), rates, np.array(scales, float)
    means = first_guess(model, hyper)
    converged = False
    zeros = np.zeros(model.groups)

    def loss(white: np.ndarray, whitening: Whitening) -> tuple[float, np.ndarray]:
        value, gradient = _loss(white, means, whitening, *fixed)
        return (float(value), np.asarray(gradient)) if np.isfinite(value) else (1e300, zeros)

    # L-BFGS, in coordinates that are whitened afresh every few steps.
    for _ in range(_ROUNDS):
        around = linearised_at(model, hyper, means)
        whitening = Whitening.of(around, (rates * means + 0.01) ** -0.5, means)
        with clock.phase("compile"):
            value, gradient = loss(zeros, whitening)
        converged = value < 1e300 and np.linalg.norm(gradient) < _TOLERANCE
        if converged or task.out_of_time:
            break
        with clock.phase("sampling"):
            limits = {"maxiter": _STEPS_A_ROUND, "ftol": 0, "gtol": _TOLERANCE / 4 / np.sqrt(model.groups)}
            found = optimize.minimize(loss, zeros, (whitening,), "L-BFGS-B", jac=True, options=limits)
            means = means * np.exp(_apply(whitening, likelihood.incidence, found.x))

    route_means = model.shared_out(means, hyper.around.centre)
    flows = System(model).centres(means, scales.dispersion, scales.count_error)[:, : model.groups]
    laplace = Laplace.of(
        model, hyper, route_means, np.array([model.shared_out(period, route_means) for period in flows])
    )
    converged = bool(converged and hyper.converged)
    return Fit(
        means=lambda sums: from_gamma(sums @ route_means, laplace.mean_variance(sums), level),
        flows=lambda sums: laplace.flow_estimates(sums, level),
        forecast=predictive(route_means, laplace.mean_variance(), scales.dispersion, level),
        parameters=parameters_at_mode(model, hyper, level),
        converged=converged,
        warnings=warning_if(
            not converged,
            f"Not converged: the search for the mode stopped short. "
            f"Try {option('method', 'mcmc')}, or a fixed {option('prior_weight')}.",
        ),
    )
