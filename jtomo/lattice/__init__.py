"""The whole-number points of Ax = y with x ≥ 0: finding them, listing them, and moving between them."""

from jtomo.lattice.enumeration import enumerate_points
from jtomo.lattice.line import Weights

__all__ = ["Weights", "enumerate_points"]
