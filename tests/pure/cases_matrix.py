"""Tiny cases of the pure functions of `matrix`: (function, array, whether it is smooth)."""

import jax
import numpy as np

from jtomo import matrix

COSTS = np.array([[1.0, 4, 6], [5, 2, 3], [7, 4, 1]])
TOTALS = np.array([40.0, 30, 30]), np.array([25.0, 35, 40])
SURVEY = np.array([[9.0, 4, 2], [3, 8, 5], [1, 3, 10]])


def furness():
    return lambda seed: matrix.furness(seed, *TOTALS).trips, SURVEY, True


def gravity():
    return lambda costs: matrix.gravity(costs, *TOTALS, 0.3).trips, COSTS, True


def joint_mode():
    return lambda counts: matrix.joint_mode(counts, *TOTALS).trips, SURVEY, True


def calibrate():
    return lambda survey: matrix.calibrate(COSTS, *TOTALS, survey=survey), SURVEY, True


def log_likelihood():
    return lambda trips: matrix.log_likelihood(0.3, COSTS, trips), SURVEY, True


def simulate():
    return lambda costs: matrix.simulate(jax.random.key(0), costs, *TOTALS, 0.3), COSTS, False


def _sampled(function):
    sampler, state = matrix.init(matrix.MatrixProblem.from_arrays(*TOTALS, COSTS), chains=2, model="fixed", beta=0.3)

    def of_seed(seed):
        return function(sampler, jax.random.key(seed[0].astype("uint32")), state)

    return of_seed, np.array([1000.5]), False


def step():
    return _sampled(matrix.step)


def draw():
    return _sampled(matrix.draw)


CASES = {
    f"matrix.{case.__name__}": case
    for case in (furness, gravity, joint_mode, calibrate, log_likelihood, simulate, step, draw)
}
