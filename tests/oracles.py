"""Independent answers to test against, and tolerances from Monte Carlo standard errors."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import special, stats

import jtomo

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(jtomo.__file__).parent / "examples"
# Hazelton's equations 11 and 15.
EXAMPLE_3 = np.array([[1, 1, 1, 0, 0, 0], [1, 1, 1, 1, 1, 1], [0, 1, 1, 0, 1, 1], [0, 0, 1, 0, 0, 1]])
EQUATION_15 = np.array([[1, 0, 1, 0], [1, 1, 0, 0], [0, 1, 1, 1]])


def solutions(matrix, totals):
    """Every x ≥ 0 with Ax = y, by plain recursion."""
    matrix = np.asarray(matrix)
    totals = np.asarray(totals).astype(int)
    if matrix.shape[1] == 0:
        return np.zeros((0 if totals.any() else 1, 0), int)
    column = matrix[:, 0]
    found = [np.zeros((0, matrix.shape[1]), int)]
    for value in itertools.count():
        left = totals - value * column
        if (left < 0).any():
            return np.concatenate(found)
        if not left[~matrix[:, 1:].any(axis=1)].any():
            rest = solutions(matrix[:, 1:], left)
            found.append(np.c_[np.full(len(rest), value), rest])


def normalised(log_weights):
    return np.exp(log_weights - special.logsumexp(log_weights))


def flow_posterior(matrix, totals, prior, weight):
    """The solutions and their probabilities, when Poisson means are Gamma(weight × prior, weight)."""
    points = solutions(matrix, totals)
    return points, normalised(
        stats.nbinom.logpmf(points, weight * np.asarray(prior), weight / (1 + weight)).sum(axis=1)
    )


def z_scores(values, expected, floor=1e-6):
    """How far the mean of values shaped (chain, draw, ...) is from `expected`, in standard errors between chains."""
    means = np.asarray(values, float).mean(axis=1)
    return np.abs(means.mean(axis=0) - expected) / np.maximum(means.std(axis=0, ddof=1) / np.sqrt(len(means)), floor)


def distribution_error(draws, points, chances):
    """The largest z-score over the chance of each point, or of each of at most 40 sets of points."""
    index = {point.tobytes(): number for number, point in enumerate(points.astype(np.int64))}
    visits = np.array([index[draw.tobytes()] for draw in draws.astype(np.int64).reshape(-1, points.shape[1])])
    order = np.argsort(chances, kind="stable")
    sets = np.empty(len(points), int)
    sets[order] = np.minimum(40 * (chances[order].cumsum() - chances[order] / 2), 39)
    expected = np.bincount(sets, chances, 40)
    inside = sets[visits].reshape(draws.shape[:2])[..., None] == np.arange(40)
    return z_scores(inside, expected, np.sqrt((expected + 1e-9) / len(visits))).max()


def read_case(folder, counts="counts.csv"):
    return jtomo.read_flows(folder / "routes.csv", folder / counts, folder / "prior.csv")


def run_command(*arguments, **keywords):
    """The command in a process of its own."""
    command = [sys.executable, "-m", "jtomo", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **keywords)
