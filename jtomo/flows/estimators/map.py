"""The method `map`: the posterior mode of the logarithms of the route means, with Laplace intervals."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jtomo.base.errors import option, warning_if
from jtomo.base.tables import Estimates, from_gamma, stack
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.estimators.map_newton import Posterior, climb
from jtomo.flows.likelihood.across_periods import system_of
from jtomo.flows.likelihood.linearised import LEAST_FLOW_SHARE, Linearised
from jtomo.flows.likelihood.normal import GroupLikelihood
from jtomo.flows.model import FlowModel
from jtomo.flows.tables import Fit, parameters_at_mode, predictive
from jtomo.flows.task import FlowTask

_ROUNDS, _STEPS_A_ROUND = 60, 10
# The distance to the mode in posterior sds.
_TOLERANCE = 0.02


def first_guess(model: FlowModel, hyper: HyperFit) -> Float[np.ndarray, " group"]:
    """Group means near the posterior's: the prior, updated by flows that meet the counts."""
    centre = model.grouped(hyper.around.centre)
    rates, (_, dispersion, count_error, *_) = model.rates(hyper.scales), hyper.scales
    flows = system_of(model).centres(centre, dispersion + 1 / rates, count_error)[:, : model.groups]
    return (rates * centre + flows.sum(axis=0) / (1 + dispersion)) / (rates + model.exposure / (1 + dispersion))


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
            Linearised(
                model,
                hyper.scales,
                hyper.around.centre,
                np.maximum(flows.sum(axis=0) / model.exposure, LEAST_FLOW_SHARE * means),
            ),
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


def find_mode(task: FlowTask) -> Fit:
    model, hyper, level, clock = task.model, task.hyper, task.level, task.clock
    scales, rates = hyper.scales, model.rates(hyper.scales)
    likelihood, shape = GroupLikelihood.of(model, scales.bias_sd), rates * model.grouped(hyper.around.centre)
    posterior = jax.device_put(Posterior(likelihood, shape, rates, float(scales.dispersion), float(scales.count_error)))
    means, converged = first_guess(model, hyper), False
    with clock.phase("compile"):
        jax.block_until_ready(climb(posterior, means, _TOLERANCE, 0))
    with clock.phase("sampling"):
        for _ in range(_ROUNDS):
            means, distance = map(np.asarray, climb(posterior, means, _TOLERANCE, _STEPS_A_ROUND))
            if (converged := distance < _TOLERANCE) or not np.isfinite(distance) or task.out_of_time:
                break

    route_means = model.shared_out(means, hyper.around.centre)
    flows = system_of(model).centres(means, scales.dispersion, scales.count_error)[:, : model.groups]
    by_route = [
        model.shared_out(period, route_means * length) for period, length in zip(flows, model.lengths, strict=True)
    ]
    laplace = Laplace.of(model, hyper, route_means, np.array(by_route))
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
