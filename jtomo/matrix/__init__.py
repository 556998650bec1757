"""Trip matrices from zone totals (Carvalho)."""

from jtomo.matrix.estimate import estimate
from jtomo.matrix.mcmc.init import draw, init, step
from jtomo.matrix.point.calibration import calibrate
from jtomo.matrix.point.furness import furness
from jtomo.matrix.point.gravity import gravity
from jtomo.matrix.point.joint_mode import joint_mode
from jtomo.matrix.point.likelihood import log_likelihood
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.simulate import simulate
from jtomo.matrix.tables import posterior_of

__all__ = [
    "MatrixProblem",
    "calibrate",
    "draw",
    "estimate",
    "furness",
    "gravity",
    "init",
    "joint_mode",
    "log_likelihood",
    "posterior_of",
    "simulate",
    "step",
]
