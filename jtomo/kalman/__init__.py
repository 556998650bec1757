"""Linear-Gaussian state-space models, as pure functions for `jit`, `vmap` and `grad`. NaN means not observed."""

from jtomo.kalman.filtering import filter, forecast, log_likelihood, step
from jtomo.kalman.model import Diagonal, Gaussian, StateSpace
from jtomo.kalman.sampling import sample
from jtomo.kalman.smoothing import smooth

__all__ = ["Diagonal", "Gaussian", "StateSpace", "filter", "forecast", "log_likelihood", "sample", "smooth", "step"]
