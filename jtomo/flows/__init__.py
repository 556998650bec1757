"""Route and origin-destination flows from link counts (Hazelton, 2015; Li, 2005)."""

from jtomo.flows.calibration import calibrate
from jtomo.flows.checking import check
from jtomo.flows.choice import LogitRouteChoice
from jtomo.flows.conditional import ExactGradient
from jtomo.flows.estimating import estimate
from jtomo.flows.li import li_estimates
from jtomo.flows.likelihood import NormalLikelihood
from jtomo.flows.problem import FlowProblem
from jtomo.flows.starting import draw, init, step

__all__ = [
    "ExactGradient",
    "FlowProblem",
    "LogitRouteChoice",
    "NormalLikelihood",
    "calibrate",
    "check",
    "draw",
    "estimate",
    "init",
    "li_estimates",
    "step",
]
