"""The speed baseline: Hazelton's (2015) sampler as published, compiled with Numba, on all cores.

Gamma draws of the route means alternate with uniform Metropolis moves along a lattice basis that two pilot phases
choose greedily by mean flow. Only the sampling phase is timed. It is lengthened until its smallest ESS can be trusted, and
no further, since thinning a chain that already mixes would understate its speed.
"""

import time
from pathlib import Path

import arviz as az
import numba
import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

CHAINS, DRAWS = 4, 2000
# A smaller ESS is too noisy an estimate to divide by.
TRUSTED_ESS = 600
MIN_VARIANCE = 0.05  # a flow that almost never moves has no meaningful ESS


def read_case(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    routes, counts, prior = (pd.read_csv(folder / f"{n}.csv", dtype=str) for n in ("routes", "counts", "prior"))
    incidence = np.array([[link in path.split() for path in routes.links] for link in counts.link], float)
    means = prior.set_index("route").flow[routes.route].to_numpy(float)
    return incidence, counts["count"].to_numpy(float), means


def greedy_moves(incidence: np.ndarray, flow: np.ndarray) -> sparse.csr_array:
    """One null vector a free route, with the busiest independent routes as the swap space."""
    basic: list[int] = []
    for route in np.argsort(-flow):
        if np.linalg.matrix_rank(incidence[:, [*basic, route]]) > len(basic):
            basic.append(route)
    free = np.setdiff1d(np.arange(len(flow)), basic)
    moves = np.eye(len(flow))[free]
    moves[:, basic] = -np.linalg.lstsq(incidence[:, basic], incidence[:, free], rcond=None)[0].T
    for move in moves:
        move *= next(k for k in range(1, 100) if np.allclose(k * move, np.round(k * move)))
    return sparse.csr_array(moves.round().astype(np.int64))


@numba.njit(parallel=True, fastmath=True)
def sample(
    flows: np.ndarray,
    starts: np.ndarray,
    routes: np.ndarray,
    signs: np.ndarray,
    shape: np.ndarray,
    rate: float,
    log_factorial: np.ndarray,
    thin: int,
) -> np.ndarray:
    draws = np.empty((len(flows), DRAWS, flows.shape[1]))
    for chain in numba.prange(len(flows)):
        x, log_mean = flows[chain], np.empty(flows.shape[1])
        for sweep in range(DRAWS * thin):
            for j in range(len(x)):
                log_mean[j] = np.log(np.random.gamma(shape[j] + x[j], 1 / (1 + rate)) + 1e-300)
            for move in range(len(starts) - 1):
                low, high = -(10**9), 10**9
                for k in range(starts[move], starts[move + 1]):
                    if signs[k] > 0:
                        low = max(low, -(x[routes[k]] // signs[k]))
                    else:
                        high = min(high, x[routes[k]] // -signs[k])
                step = low + int(np.random.random() * (high - low + 1))
                gain = 0.0
                for k in range(starts[move], starts[move + 1]):
                    j, change = routes[k], step * signs[k]
                    gain += change * log_mean[j] - log_factorial[x[j] + change] + log_factorial[x[j]]
                if gain >= 0 or np.log(np.random.random()) < gain:
                    for k in range(starts[move], starts[move + 1]):
                        x[routes[k]] += step * signs[k]
            if sweep % thin == thin - 1:
                draws[chain, sweep // thin] = x
    return draws


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS of each flow that varies, from draws shaped (chain, draw, route)."""
    varying = draws[:, :, draws.var(axis=(0, 1)) > MIN_VARIANCE].astype(float)
    return np.array([az.ess(varying[:, :, j]) for j in range(varying.shape[2])])


def ess_per_second(folder: Path, weight: float) -> np.ndarray:
    incidence, counts, means = read_case(folder)
    counted = incidence.any(axis=0)
    incidence, means = incidence[:, counted], means[counted]
    fits = optimize.LinearConstraint(incidence, counts, counts)
    start = optimize.milp(-np.minimum(means, 1), constraints=fits, integrality=1).x
    flows = np.tile(start.round().astype(np.int64), (CHAINS, 1))
    log_factorial = special.gammaln(np.arange(counts.max() + 1) + 1)
    moves, thin = greedy_moves(incidence, means), 25

    def draw(sweeps: int) -> np.ndarray:
        return sample(flows, moves.indptr, moves.indices, moves.data, weight * means, weight, log_factorial, sweeps)

    for _ in ("first pilot", "second pilot", "burn-in"):
        moves = greedy_moves(incidence, draw(5).mean(axis=(0, 1)))
    while True:
        began = time.perf_counter()
        draws = draw(thin)
        seconds = time.perf_counter() - began
        ess = bulk_ess(draws)
        if ess.min() >= TRUSTED_ESS:
            return ess / seconds
        thin = int(thin * np.clip(1.3 * TRUSTED_ESS / ess.min(), 1.5, 8))
