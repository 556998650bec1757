"""Many small link-time fits under `vmap`, against `lax.map` and a loop over `estimate`; and the matrix solvers likewise.

Run `python -m benchmarks.vmap_times [FITS]`.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.common import quickest, show, start
from jtomo import matrix, times
from jtomo.base.routes import Routes

ROUTES = Routes(list("12345"), list("pqrss"), list("tuvww"), ["a", "b", "c", "a b", "b c"])
ROUTE_OF, PAIR_OF = (np.repeat(labels, [20, 20, 20, 60]) for labels in ([0, 1, 2, -1], [0, 1, 2, 3]))
CANDIDATES = PAIR_OF[:, None] == ROUTES.pair_of
MEANS, SPREADS = np.array([30.0, 50, 45]), np.array([3.0, 5, 4])


def race(name: str, function: Callable, batch: Any) -> tuple[dict[str, Any], Any]:
    mapped, looped = jax.jit(jax.vmap(function)), jax.jit(lambda batch: jax.lax.map(function, batch))
    seconds = quickest({"vmap": lambda: mapped(batch), "lax.map": lambda: looped(batch)})
    return {"function": name, **seconds, "vmap / lax.map": seconds["vmap"] / seconds["lax.map"]}, mapped(batch)


def link_times(fits: int) -> None:
    incidence, keys = ROUTES.incidence(), jax.random.split(jax.random.key(0), fits)
    samples = jax.vmap(lambda key: times.simulate(key, incidence, MEANS, SPREADS, CANDIDATES).durations)(keys)
    row, fit = race("times.fit_em", lambda durations: times.fit_em(incidence, durations, CANDIDATES), samples)
    problems = [times.TimeProblem.from_arrays(ROUTES, own, ROUTE_OF, PAIR_OF) for own in np.asarray(samples)]
    times.estimate(problems[0])
    began = time.perf_counter()
    means = [times.estimate(problem)["link_times"]["estimate"] for problem in problems]
    loop = time.perf_counter() - began
    agreed = int((np.abs(np.array(means) - fit.means).max(axis=1) < 1e-2).sum())
    extra = {"estimate": loop, "speed-up": loop / row["vmap"], "converged": int(fit.converged.sum()), "agree": agreed}
    show(f"{fits:,} fits of 120 trips on 3 links, in seconds", [row | extra])


def matrices(fits: int, zones: int = 20) -> None:
    rng = np.random.default_rng(0)
    costs, totals = rng.uniform(1, 20, (zones, zones)), (np.full(zones, 100.0), np.full(zones, 100.0))
    betas = rng.uniform(0.02, 0.3, fits)
    seeds = np.exp(-betas[:, None, None] * costs)
    rows = [
        race("furness", lambda seed: matrix.furness(seed, *totals), seeds),
        race("gravity", lambda beta: matrix.gravity(costs, *totals, beta), betas),
        race("joint_mode", lambda seed: matrix.joint_mode(10 * seed, *totals), seeds),
        race("calibrate", lambda seed: matrix.calibrate(costs, *totals, survey=10 * seed), seeds),
    ]
    show(f"{fits:,} matrices of {zones} zones, in seconds", [row for row, _ in rows])


if __name__ == "__main__":
    start()
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    link_times(count)
    matrices(count)
