"""Route flows through time, from series of link counts (Cho, Jou and Lan, 2008)."""

from jtomo.dynamic.estimate import estimate
from jtomo.dynamic.inference.init import draw, init, step
from jtomo.dynamic.problem import DynamicProblem
from jtomo.dynamic.simulate import simulate

__all__ = ["DynamicProblem", "draw", "estimate", "init", "simulate", "step"]
