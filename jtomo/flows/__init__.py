"""Route and origin-destination flows from link counts (Hazelton, 2015; Li, 2005)."""

from jtomo.flows.calibration.congested import EquilibriumFlows
from jtomo.flows.calibration.fisher_gradient import ExactGradient
from jtomo.flows.calibration.fit import calibrate
from jtomo.flows.calibration.logit import LogitRouteChoice
from jtomo.flows.design.identifiability import check
from jtomo.flows.estimate import estimate
from jtomo.flows.estimators.li_normal import li_estimates
from jtomo.flows.likelihood.normal import NormalLikelihood
from jtomo.flows.mcmc.init import draw, init, step
from jtomo.flows.problem import FlowProblem
from jtomo.flows.roads.problem import RoadProblem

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
    "init",
    "li_estimates",
    "step",
]
