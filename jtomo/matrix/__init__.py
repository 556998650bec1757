"""Trip matrices from zone totals (Carvalho)."""

from jtomo.matrix.balancing import furness
from jtomo.matrix.calibration import calibrate
from jtomo.matrix.deterrence import gravity
from jtomo.matrix.estimating import estimate
from jtomo.matrix.extended_furness import joint_mode
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.reporting import posterior_of
from jtomo.matrix.starting import draw, init, step

__all__ = [
    "MatrixProblem",
    "calibrate",
    "draw",
    "estimate",
    "furness",
    "gravity",
    "init",
    "joint_mode",
    "posterior_of",
    "step",
]
