"""Route flows through time, from series of link counts (Cho, Jou and Lan, 2008)."""

from jtomo.dynamic.estimate import estimate
from jtomo.dynamic.problem import DynamicProblem

__all__ = ["DynamicProblem", "estimate"]
