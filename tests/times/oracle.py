"""Equation 11, trip by trip in NumPy, sharing no code with jtomo.times."""

import numpy as np
from scipy import optimize, special, stats


def densities(problem, means, spreads, distribution="normal"):
    """The log density of each trip (row) on each route."""
    incidence = problem.routes.incidence().toarray()
    mean = means @ incidence
    variance = spreads**2 @ incidence
    times = problem.durations[:, None]
    if distribution == "normal":
        return stats.norm.logpdf(times, mean, np.sqrt(variance))
    return stats.lognorm.logpdf(
        times, np.sqrt(np.log1p(variance / mean**2)), scale=mean**2 / np.sqrt(mean**2 + variance)
    )


def priors(problem, shares):
    """The probability of each route before a trip's duration is seen."""
    known = problem.route_of[:, None] == np.arange(len(problem.routes))
    prior = np.where(
        problem.route_of[:, None] >= 0, known, (problem.pair_of[:, None] == problem.routes.pair_of) * shares
    )
    return prior / prior.sum(axis=1, keepdims=True)


def equation_11(problem, means, spreads, shares, distribution="normal"):
    return special.logsumexp(densities(problem, means, spreads, distribution), b=priors(problem, shares), axis=1).sum()


def maximise(problem, means, spreads, distribution="normal", pinned=None):
    """SciPy's maximum from these values, as (value, means, spreads, shares). The mean of link `pinned` stays."""
    links = len(means)
    mixed = np.isin(problem.routes.pair_of, problem.pair_of[problem.route_of < 0])

    def unpack(x):
        shares = np.ones(len(mixed))
        shares[mixed] = x[2 * links :] / 30
        return x[:links], x[links : 2 * links], shares

    bounds = [(means[i], means[i]) if i == pinned else (1, None) for i in range(2 * links)] + [(1e-9, 30)] * mixed.sum()
    best = optimize.minimize(
        lambda x: -equation_11(problem, *unpack(x), distribution),
        np.r_[means, spreads, np.full(mixed.sum(), 10)],
        bounds=bounds,
        options={"ftol": 1e-13},
    )
    means, spreads, shares = unpack(best.x)
    return -best.fun, means, spreads, shares / np.bincount(problem.routes.pair_of, shares)[problem.routes.pair_of]


def fitted(result):
    """A result's link means, link spreads and route shares."""
    links = result["link_times"]
    return links["estimate"].to_numpy(), links["spread"].to_numpy(), result["route_times"]["share"].to_numpy()
