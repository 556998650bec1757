"""Yin, Wang, Wang and Adams (2015): the nine-link and Sioux Falls studies, Tables 2 to 16.

Each of the paper's errors comes from one unpublished sample. Ours are averages over many, and `range` holds the middle
90% of single samples. The small size leaves out Table 4 and Sioux Falls, whose many shapes are each compiled.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

import jtomo
from experiments.common import Experiment
from experiments.yin_cases import Case, log_parameters, network_case, nine_links, sioux_falls
from jtomo.times import estimate

# Mean absolute percentage errors, as published.
TABLE_2 = {"mean": 3.52, "sd": 7.20}
TABLE_4 = {
    10: (9.11, 8.94, 6.86),
    20: (8.89, 8.43, 7.18),
    40: (6.64, 5.97, 5.93),
    60: (4.53, 4.32, 3.44),
    80: (2.43, 2.40, 2.33),
}
TABLE_4_MODIFIED = {
    10: (16.14, 13.93, 10.14),
    20: (13.69, 12.77, 8.33),
    40: (13.63, 12.46, 8.19),
    60: (10.44, 10.15, 7.57),
    80: (6.27, 6.19, 5.06),
}
TABLE_6 = {"mean": 4.68, "sd": 12.16}
TABLE_9 = {"mean": 2.74, "sd": 14.25, "mu": 0.75, "sigma": 13.95}
TABLE_11 = {(3, 6): (0.91, 0.23), (6, 20): (2.74, 0.75), (20, 30): (4.97, 1.40), (30, 40): (7.25, 2.06)}
TABLE_13 = {"mean": 5.48, "sd": 15.73, "mu": 1.40, "sigma": 14.98}
TABLE_14 = {"mixture": {"mean": 2.73, "sd": 6.51}, "split": {"mean": 2.92, "sd": 14.23}}
TABLE_15 = {"mixture": {"mean": 4.98, "sd": 9.00}, "split": {"mean": 5.38, "sd": 15.59}}
# Shares, minutes by trips for each pair, quotients of splitting ratios, and the widths of intervals.
TABLE_3 = {"p123": 0.5765, "p456": 0.4235, "p58": 0, "p72": 0, "p798": 1}
TABLE_7 = {15: 13.26, 30: 15.00, 45: 18.15, 60: 24.49, 75: 34.69, 90: 56.05}
TABLE_10 = {
    ("1", "3"): {"p123": 1.0543, "p1983": 1.0559},
    ("5", "6"): {"p456": 0.9018, "p56": 0.9036},
    ("7", "9"): {"p798": 0.8223, "p479": 0.8157},
    ("8", "9"): {"p1983": 0.8724, "p798": 0.8793},
}
TABLE_16 = {"mixture": (7.79, 5.23, 5.68), "split": (6.19, 4.39, 4.65)}


class Study:
    """Repeated samples from one stream of random numbers, and the climbs to draw."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.rng = np.random.default_rng(0)
        self.climbs = {}

    def fits(self, case: Case, samples: int, distribution: str = "normal", **options: str) -> list[jtomo.Result]:
        problems = (case.simulate(self.rng, distribution) for _ in range(self.experiment.size(samples, 2)))
        return [estimate(problem, distribution=distribution, scatter=False, **options) for problem in problems]

    def compare(self, title: str, case: Case, results: list[jtomo.Result], published: dict[str, float]) -> None:
        ours = errors(case, results)[list(published)]
        ranges = [f"{low:.2f} to {high:.2f}" for low, high in ours.quantile([0.05, 0.95]).T.to_numpy()]
        self.experiment.show(
            f"{title}: MAPE, %", pd.DataFrame({"paper": published, "ours": ours.mean()}).assign(range=ranges)
        )


def errors(case: Case, results: list[jtomo.Result]) -> pd.DataFrame:
    """Equation 39 for each sample."""
    truth = np.array([case.means, case.spreads, *log_parameters(case.means, case.spreads)])
    moments = [result["link_times"][["estimate", "spread"]].to_numpy().T for result in results]
    found = np.array([[*pair, *log_parameters(*pair)] for pair in moments])
    return pd.DataFrame(100 * np.abs(found / truth - 1).mean(axis=2), columns=["mean", "sd", "mu", "sigma"])


def unknown_routes(study: Study) -> None:
    """Tables 2 and 3."""
    results = study.fits(nine_links(), 200)
    study.compare("Table 2, nine links with unknown routes", nine_links(), results, TABLE_2)
    shares = pd.concat([result["route_times"] for result in results]).groupby("route")["share"].agg(["mean", "std"])
    table = pd.DataFrame({"paper": TABLE_3}).assign(truth=[0.5, 0.5, 0, 0, 1]).join(shares.add_prefix("our "))
    study.experiment.show("Table 3, shares", table)
    study.climbs["Figure 2: nine links, EM"] = results[0]


def value_of_longer_trips(study: Study) -> None:
    """Table 4's basic setting."""
    rows = {}
    for single, published in TABLE_4.items():
        case = nine_links(single)
        # The expected error of a plain average, which needs no simulation.
        alone = 100 * np.mean(np.sqrt(2 / np.pi / single) * case.spreads / case.means)
        ours = [errors(case, study.fits(some, 50))["mean"].mean() for some in (nine_links(single, unknown=False), case)]
        rows[single] = [*published, alone, *ours]
    columns = pd.MultiIndex.from_product([["paper", "ours"], ["single links", "labelled", "all"]])
    study.experiment.show("Table 4, MAPE of means by trips on each link", pd.DataFrame(rows, index=columns).T)


def biased_single_links(study: Study, samples: int = 50) -> None:
    """Table 4's modified setting: twice the labelled longer trips, and single-link trips that are biased.

    The paper does not give the bias. Here each link's is up or down at random, by the share of its mean at which plain
    averages err as the paper's do. So the first column is matched, and the others are the test.
    """
    rows = {}
    for single, published in TABLE_4_MODIFIED.items():
        cases = nine_links(single, 100, unknown=False), nine_links(single, 100)
        bias = _bias_for(published[0] / 100, cases[0].spreads / cases[0].means / np.sqrt(single))
        ours = []
        for case, scatter in ((cases[0], False), (cases[1], False), (cases[1], True)):
            results = [estimate(_biased(case, bias, study.rng), scatter=scatter) for _ in range(samples)]
            ours.append(errors(case, results)["mean"].mean())
        rows[single] = [*published, 100 * bias, *ours]
    paper = [("paper", name) for name in ("single links", "labelled", "all")]
    columns = pd.MultiIndex.from_tuples(paper + [("ours", name) for name in ("bias", "labelled", "all", "scatter")])
    study.experiment.show("Table 4, modified setting, MAPE of means", pd.DataFrame(rows, index=columns).T)


def _bias_for(error: float, noise: np.ndarray) -> float:
    return optimize.brentq(lambda bias: stats.foldnorm.mean(bias / noise, scale=noise).mean() - error, 0, 1)


def _biased(case: Case, bias: float, rng: np.random.Generator) -> jtomo.times.TimeProblem:
    problem = case.simulate(rng)
    shifts = problem.crossings @ (bias * case.means * rng.choice([-1, 1], len(case.means)))
    shifts *= problem.crossings.sum(axis=1) == 1
    return replace(problem, durations=np.abs(problem.durations + (problem.route_of >= 0) * shifts[problem.route_of]))


def lognormal_splitting(study: Study) -> None:
    """Tables 9 to 11."""
    case = nine_links(unknown=False)
    results = study.fits(case, 200, "lognormal", method="split")
    study.compare("Table 9, log-normal splitting", case, results, TABLE_9)
    study.compare("Table 9's case by method I", case, study.fits(case, 200, "lognormal"), TABLE_9)
    study.climbs["Figure 5: nine links, splitting"] = results[0]
    ratios = pd.concat([result["split_ratios"] for result in results]).groupby(["route", "link"])["ratio"].mean()
    rows = {
        f"{route}: {one} / {other}": {"paper": value, "ours": ratios[route, one] / ratios[route, other]}
        for (one, other), routes in TABLE_10.items()
        for route, value in routes.items()
    }
    study.experiment.show("Table 10, quotients of splitting ratios", pd.DataFrame(rows).T)
    rows = {}
    for (low, high), published in TABLE_11.items():
        varied = replace(case, spreads=study.rng.uniform(low, high, 9))
        rows[f"{low} to {high}"] = [
            *published,
            *errors(varied, study.fits(varied, 50, "lognormal", method="split"))[["mean", "mu"]].mean(),
        ]
    columns = pd.MultiIndex.from_product([["paper", "ours"], ["mean", "mu"]])
    study.experiment.show("Table 11, MAPE by the links' spread", pd.DataFrame(rows, index=columns).T)


def both_methods(study: Study) -> None:
    """Tables 14 and 16."""
    case, widths = nine_links(unknown=False), {}
    for method, published in TABLE_14.items():
        study.compare(f"Table 14, {method}", case, study.fits(case, 200, method=method), published)
        links = pd.concat([result["link_times"] for result in study.fits(case, 30, method=method, interval="profile")])
        widths["paper", method] = pd.Series(TABLE_16[method], ["1", "4", "8"])
        widths["ours", method] = (links["upper"] - links["lower"]).groupby(links["link"]).mean()
    study.experiment.show("Table 16, widths of 95% profile intervals", pd.DataFrame(widths).dropna())


def large_network(study: Study) -> None:
    """Tables 5 to 7, 12, 13 and 15."""
    name, links = sioux_falls()
    case = network_case(links)
    results = study.fits(case, 30)
    study.compare(f"Table 6, {name} with unknown routes", case, results, TABLE_6)
    study.climbs[f"Figure 3: {name}, EM"] = results[0]
    seconds = {}
    for trips in TABLE_7:
        problem = network_case(links, per_pair=trips).simulate(study.rng)
        estimate(problem)
        began = time.perf_counter()
        estimate(problem)
        seconds[trips] = time.perf_counter() - began
    table = pd.DataFrame({"paper, minutes": TABLE_7, "ours once compiled, seconds": seconds})
    study.experiment.show("Table 7 and Figure 4, time by unlabelled trips for each of five pairs", table)
    case = network_case(links, multiple=810, labelled_pairs=81, pairs=0)
    results = study.fits(case, 30, "lognormal", method="split")
    study.compare(f"Table 13, log-normal splitting on {name}", case, results, TABLE_13)
    study.climbs[f"Figure 6: {name}, splitting"] = results[0]
    for method, published in TABLE_15.items():
        study.compare(f"Table 15, {method} on {name}", case, study.fits(case, 30, method=method), published)


def main(experiment: Experiment) -> None:
    study = Study(experiment)
    large = [] if experiment.small else [value_of_longer_trips, large_network, biased_single_links]
    for part in (unknown_routes, lognormal_splitting, both_methods, *large):
        part(study)
    figure = Figure(figsize=(4 * len(study.climbs), 3.2), layout="constrained")
    for axes, (title, result) in zip(figure.subplots(1, len(study.climbs)), sorted(study.climbs.items()), strict=True):
        axes.plot(result["iterations"]["log_likelihood"].head(30), marker=".")
        axes.set(title=title, xlabel="iteration", ylabel="log likelihood")
    experiment.save("yin_likelihoods", figure)


if __name__ == "__main__":
    main(Experiment.from_arguments())
