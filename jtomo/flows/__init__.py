"""Route and origin-destination flows from link counts (Hazelton, 2015; Li, 2005)."""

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
