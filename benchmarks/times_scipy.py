"""The peer for link travel times: SciPy's L-BFGS-B on equation 11, vectorised, with known routes reduced to sums."""

import numpy as np
from scipy import optimize

from jtomo.times import TimeProblem


def maximise(problem: TimeProblem, seed: int, exact: bool) -> float:
    """The maximum from a least-squares start, unsettled if `seed` is not 0, with an exact or a differenced gradient."""
    incidence = problem.routes.incidence().toarray().T.astype(float)
    labelled = problem.route_of >= 0
    routes, links = incidence.shape
    route, times = problem.route_of[labelled], problem.durations[labelled]
    counts, sums, squares = (np.bincount(route, times**power, routes) for power in range(3))
    pairs, pair_of = np.unique(problem.pair_of[~labelled], return_inverse=True)
    candidates = np.array([np.flatnonzero(problem.routes.pair_of == pair) for pair in pairs])
    options = candidates[pair_of]
    open_times = problem.durations[~labelled, None]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray] | float:
        spreads = x[links : 2 * links]
        shares = x[2 * links :].reshape(candidates.shape)
        mean = incidence @ x[:links]
        variance = incidence @ spreads**2
        totals = shares.sum(axis=1, keepdims=True)
        misses = squares - 2 * mean * sums + counts * mean**2
        scores = (open_times - mean[options]) / variance[options]
        densities = np.exp(-(scores**2) * variance[options] / 2) / np.sqrt(2 * np.pi * variance[options])
        terms = densities * (shares / totals)[pair_of]
        mixed = terms.sum(axis=1, keepdims=True) + 1e-300
        value = (counts * np.log(2 * np.pi * variance) + misses / variance).sum() / 2 - np.log(mixed).sum()
        if not exact:
            return value
        chances, flat = terms / mixed, options.ravel()
        by_mean = (sums - counts * mean) / variance + np.bincount(flat, (chances * scores).ravel(), routes)
        by_variance = (misses / variance - counts) / variance
        by_variance += np.bincount(flat, (chances * (scores**2 - 1 / variance[options])).ravel(), routes)
        by_share = np.bincount(flat, (densities / mixed - 1).ravel(), routes)[candidates] / totals
        return value, -np.r_[by_mean @ incidence, spreads * (by_variance @ incidence), by_share.ravel()]

    rng, root = np.random.default_rng(seed), np.sqrt(counts)
    means = np.linalg.lstsq(incidence * root[:, None], sums / np.maximum(root, 1))[0]
    spread = np.sqrt(np.mean((times - (incidence @ means)[route]) ** 2 / incidence.sum(axis=1)[route]))
    # Shares are scaled up to about the curvature of the other parameters, which L-BFGS-B needs.
    start = np.r_[means, np.full(links, spread), np.full(candidates.size, 10.0)]
    start *= rng.lognormal(0, np.where(np.arange(len(start)) < links, 0.05, 0.25) * (seed > 0))
    bounds = [(0, None)] * links + [(0.01 * spread, None)] * links + [(1e-8, None)] * candidates.size
    settings = {"maxfun": 10**6, "ftol": 1e-11}
    return -optimize.minimize(
        objective, start, jac=exact or None, method="L-BFGS-B", bounds=bounds, options=settings
    ).fun
