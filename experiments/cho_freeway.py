"""The freeway of Cho, Jou and Lan (2008), Table 5, with simulated traffic, since its counts were not published."""

import numpy as np
import pandas as pd

import jtomo

# Each path is its origin, its destination and its links.
PATHS = """BDb BCbde BEbfhi BEbdegi BGbfhik BGbdegik BFbfhj BFbdegj BHbfhjl BHbdegjl ADacf ACae AEacfhi AEaegi AGacfhik
AGaegik AFacfhj AFaegj AHacfhjl AHaegjl DEhi DGhik DFhj DHhjl CEgi CGgik CFgj CHgjl EGk FHl""".split()  # noqa: SIM905
ROUTES = jtomo.Routes(
    [f"x{number + 1}" for number in range(len(PATHS))],
    [path[0] for path in PATHS],
    [path[1] for path in PATHS],
    [tuple(path[2:]) for path in PATHS],
)
# One period a link, as in the paper's example: link e sees path 2 after two periods, and path 12 after one.
LAGS = pd.DataFrame(
    [(route, link, lag) for route, path in zip(ROUTES.ids, ROUTES.paths, strict=True) for lag, link in enumerate(path)],
    columns=["route", "link", "lag"],
)


def simulate(seed: int, season: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two days of Poisson flows about a daily peak of each route's own, with slow deviations, and their counts."""
    generator = np.random.default_rng(seed)
    early = LAGS["lag"].max()
    routes = len(ROUTES)
    periods = np.arange(1 - early, 2 * season + 1)
    deviations = generator.normal(0, 0.25, (len(periods), routes))
    for period in range(1, len(periods)):
        deviations[period] = 0.8 * deviations[period - 1] + 0.6 * deviations[period]
    daily = 0.8 * np.sin(2 * np.pi * periods[:, None] / season + generator.normal(0, 0.5, routes))
    flows = pd.DataFrame(
        generator.poisson(generator.gamma(2, 12, routes) * np.exp(daily + deviations)), periods, ROUTES.ids
    )
    truth = flows.rename_axis(index="period", columns="route").stack().rename("flow").reset_index()
    passing = truth.merge(LAGS).eval("period = period + lag").query("1 <= period <= 2 * @season")
    counts = passing.groupby(["period", "link"], as_index=False)["flow"].sum().rename(columns={"flow": "count"})
    return counts, truth.query("period >= 1")
