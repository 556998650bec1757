"""Tiny cases of the pure functions of `times`: (function, array, whether it is smooth)."""

import jax
import numpy as np

from jtomo import times
from jtomo.base.routes import Routes

ROUTES = Routes(["a", "b", "ab"], ["1", "2", "2"], ["2", "3", "3"], ["a", "b", "a b"])
INCIDENCE = np.array([[1.0, 0, 1], [0, 1, 1]])
CANDIDATES = np.repeat([[1, 0, 0], [0, 1, 0], [0, 1, 1]], [4, 4, 6], axis=0) > 0
DURATIONS = np.array([8.1, 9.7, 10.6, 12.2, 16.9, 19.3, 21.4, 23.2, 18.2, 22.1, 26.3, 29.5, 31.2, 33.9])
MEANS, SPREADS = np.array([10.0, 20]), np.array([1.5, 2.5])


def fit_em():
    return lambda durations: times.fit_em(INCIDENCE, durations, CANDIDATES), DURATIONS, True


def log_likelihood():
    problem = times.TimeProblem.from_arrays(ROUTES, DURATIONS, [0] * 4 + [1] * 4 + [-1] * 6, [0] * 4 + [1] * 10)
    (_, *others), structure = jax.tree.flatten(problem)
    return lambda own: times.log_likelihood(structure.unflatten([own, *others]), MEANS, SPREADS), DURATIONS, True


def simulate():
    return lambda means: times.simulate(jax.random.key(0), INCIDENCE, means, SPREADS, CANDIDATES), MEANS, True


CASES = {f"times.{case.__name__}": case for case in (fit_em, log_likelihood, simulate)}
