"""Route and origin-destination flows from link counts (Hazelton, 2015; Li, 2005)."""

from typing import TYPE_CHECKING

from jtomo import chains as _chains  # noqa: F401  It makes a problem's counts a pytree.
from jtomo.base.lazy import load_on_use

if TYPE_CHECKING:
    from jtomo.flows.calibration.congested import EquilibriumFlows
    from jtomo.flows.calibration.fisher_gradient import ExactGradient
    from jtomo.flows.calibration.fit import calibrate
    from jtomo.flows.calibration.logit import LogitRouteChoice
    from jtomo.flows.design.identifiability import check
    from jtomo.flows.estimate import estimate
    from jtomo.flows.estimators.fit_map import fit_map
    from jtomo.flows.estimators.li_normal import li_estimates
    from jtomo.flows.likelihood.normal import NormalLikelihood, log_likelihood
    from jtomo.flows.mcmc.init import draw, init, step
    from jtomo.flows.problem import FlowProblem
    from jtomo.flows.roads.problem import RoadProblem
    from jtomo.flows.simulate import simulate

__all__ = [
    "EquilibriumFlows",
    "ExactGradient",
    "FlowProblem",
    "LogitRouteChoice",
    "NormalLikelihood",
    "RoadProblem",
    "calibrate",
    "check",
    "draw",
    "estimate",
    "fit_map",
    "init",
    "li_estimates",
    "log_likelihood",
    "simulate",
    "step",
]

load_on_use(
    __name__,
    {
        "EquilibriumFlows": "calibration.congested",
        "ExactGradient": "calibration.fisher_gradient",
        "FlowProblem": "problem",
        "LogitRouteChoice": "calibration.logit",
        "NormalLikelihood": "likelihood.normal",
        "RoadProblem": "roads.problem",
        "calibrate": "calibration.fit",
        "check": "design.identifiability",
        "draw": "mcmc.init",
        "estimate": "estimate",
        "fit_map": "estimators.fit_map",
        "init": "mcmc.init",
        "li_estimates": "estimators.li_normal",
        "log_likelihood": "likelihood.normal",
        "simulate": "simulate",
        "step": "mcmc.init",
    },
)
