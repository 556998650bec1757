"""Simulation-based calibration of the flow samplers: the truth's rank among draws given its counts."""

import numpy as np

import jtomo
from jtomo.flows import FlowProblem, estimate

INCIDENCE = np.array([[1, 1, 0, 1, 1], [0, 1, 1, 1, 0], [0, 0, 1, 1, 0]])
PRIOR, WEIGHT = np.array([60.0, 40, 80, 30, 8]), 0.5
# For each sampler: its periods, and its options.
SAMPLERS = {
    "mcmc": (1, {}),
    "mcmc negbin": (3, {"model": "negbin"}),
    "nuts": (1, {"method": "nuts"}),
}


def ranks(replications: int, seed: int) -> dict[str, np.ndarray]:
    generator, found = np.random.default_rng(seed), {}
    for name, (periods, options) in SAMPLERS.items():
        for _ in range(replications):
            means = generator.gamma(WEIGHT * PRIOR, 1 / WEIGHT)
            dispersion = generator.lognormal(0, 2)
            rates = generator.gamma(means / dispersion, dispersion, (periods, 5)) if "model" in options else means[None]
            flows = generator.poisson(rates)
            problem = FlowProblem.from_arrays(INCIDENCE, flows @ INCIDENCE.T, PRIOR)
            sampling = jtomo.Sampling(chains=8, draws=16, thin=8)
            draws = estimate(
                problem, int(generator.integers(2**31)), prior_weight=WEIGHT, sampling=sampling, **options
            ).draws
            quantities = {
                "mean 2": (means[1], draws["route_mean"][..., 1]),
                "flow 4": (flows[0, 3], draws["route_flow"][..., 0, 3]),
            }
            for quantity, (truth, values) in quantities.items():
                values = np.append(values, truth)
                rank = (values < truth).sum() + generator.random() * (values == truth).sum()
                found.setdefault(f"flows {name}: {quantity}", []).append(rank / len(values))
    return {name: np.array(values) for name, values in found.items()}
