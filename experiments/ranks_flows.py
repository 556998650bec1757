"""Simulation-based calibration of the flow samplers: the truth's rank among draws given its counts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jtomo
from experiments.common import Experiment, rank_of
from jtomo.flows import FlowProblem, estimate

INCIDENCE = np.array([[1, 1, 0, 1, 1], [0, 1, 1, 1, 0], [0, 0, 1, 1, 0]])
PRIOR, WEIGHT = np.array([60.0, 40, 80, 30, 8]), 0.5
# For each sampler: its periods, the sd of its counts, and its options.
SAMPLERS = {
    "mcmc": (1, 0, {}),
    "mcmc, three periods": (3, 0, {}),
    "mcmc, negbin": (3, 0, {"model": "negbin"}),
    "mcmc, noisy counts": (1, 6, {}),
    "mcmc, learned prior*": (1, 0, {"prior_weight": "learn"}),
    "mcmc, learned prior, three periods*": (3, 0, {"prior_weight": "learn"}),
    "nuts*": (1, 0, {"method": "nuts"}),
}


def draw_means(generator: np.random.Generator, learned: bool) -> np.ndarray:
    """Each route joins a pair of its own, so it has an origin's and a destination's growth to itself."""
    if not learned:
        return generator.gamma(WEIGHT * PRIOR, 1 / WEIGHT)
    growth = generator.normal(0, generator.lognormal(np.log(0.2), 0.7, (2, 1)), (2, len(PRIOR))).sum(axis=0)
    weight = 1 / (generator.lognormal(0, 0.4) + generator.lognormal(np.log(0.3), 0.35) ** 2 * PRIOR)
    return generator.gamma(weight * PRIOR * np.exp(generator.normal() + growth), 1 / weight)


def replicate(generator: np.random.Generator, periods: int, sd: float, options: dict[str, Any]) -> dict[str, float]:
    means = draw_means(generator, "prior_weight" in options)
    rates = np.tile(means, (periods, 1))
    if options.get("model") == "negbin":
        dispersion = generator.lognormal(0, 2)
        rates = generator.gamma(rates / dispersion, dispersion)
    flows = generator.poisson(rates)
    problem = FlowProblem.from_arrays(INCIDENCE, generator.normal(flows @ INCIDENCE.T, sd), PRIOR, sd or None)
    settings = {"prior_weight": WEIGHT, "sampling": jtomo.Sampling(chains=8, draws=16, thin=8)} | options
    draws = estimate(problem, int(generator.integers(2**31)), **settings).draws
    return {
        "a mean": rank_of(means[1], draws["route_mean"][..., 1], generator),
        "a flow": rank_of(flows[0, 3], draws["route_flow"][..., 0, 3], generator),
    }


def ranks(experiment: Experiment, replications: int) -> Iterator[tuple[str, list[dict[str, float]]]]:
    for name, settings in list(SAMPLERS.items())[: experiment.size(len(SAMPLERS), 1)]:
        generator = np.random.default_rng(0)
        yield f"flows {name}", [replicate(generator, *settings) for _ in range(replications)]
