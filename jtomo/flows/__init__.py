"""Route and origin-destination flows from link counts (Hazelton, 2015; Li, 2005)."""

from jtomo.flows.estimating import estimate
from jtomo.flows.problem import FlowProblem
from jtomo.flows.starting import draw, init, step

__all__ = ["FlowProblem", "draw", "estimate", "init", "step"]
