"""Simulation-based calibration of the matrix sampler: the true table's rank among draws given its margins."""

from collections.abc import Iterator

import numpy as np
from scipy import special

import jtomo
from experiments.common import Experiment, rank_of
from jtomo.matrix import MatrixProblem, estimate

COSTS = np.array([[1.0, 4, 7], [5, 2, 3], [8, 3, 1]])
TRIPS, SURVEYED, BETA = 150, 30, 0.2
# The gravity model's flat prior, cut off here, and its posterior cut off likewise, are a pair that can be simulated.
STEEPEST = 0.6
MODELS = {"fixed": "fixed", "dirichlet": "dirichlet", "gravity": "gravity", "hierarchical*": "hierarchical"}


def draw_proportions(generator: np.random.Generator, model: str) -> np.ndarray:
    if model == "dirichlet":
        return generator.dirichlet(np.ones(COSTS.size))
    logs = -(generator.uniform(0, STEEPEST) if model == "gravity" else BETA) * COSTS
    if model == "hierarchical":
        shape = generator.lognormal(np.log(4), 1.4)
        logs = logs + np.log(generator.gamma(shape, 1 / shape, COSTS.shape) + 1e-300)
    return special.softmax(logs).ravel()


def replicate(generator: np.random.Generator, model: str) -> dict[str, float]:
    proportions = draw_proportions(generator, model)
    truth, survey = (generator.multinomial(size, proportions).reshape(COSTS.shape) for size in (TRIPS, SURVEYED))
    problem = MatrixProblem.from_arrays(truth.sum(axis=1), truth.sum(axis=0), COSTS, survey)
    beta = BETA if model in ("fixed", "hierarchical") else None
    sampling = jtomo.Sampling(chains=32, draws=4, thin=25)
    draws = estimate(problem, int(generator.integers(2**31)), model=model, beta=beta, sampling=sampling).draws
    trips = draws["trips"].to_numpy()
    if model == "gravity":
        trips = trips[((draws["beta"] > 0) & (draws["beta"] < STEEPEST)).to_numpy()]
    return {
        "a busy pair": rank_of(truth[0, 0], trips[..., 0, 0], generator),
        "a quiet pair": rank_of(truth[2, 0], trips[..., 2, 0], generator),
        "the total cost": rank_of(np.vdot(truth, COSTS), np.tensordot(trips, COSTS), generator),
    }


def ranks(experiment: Experiment, replications: int) -> Iterator[tuple[str, list[dict[str, float]]]]:
    for name, model in list(MODELS.items())[: experiment.size(len(MODELS), 1)]:
        generator = np.random.default_rng(0)
        yield f"matrix {name}", [replicate(generator, model) for _ in range(replications)]
