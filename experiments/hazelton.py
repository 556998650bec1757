"""Hazelton (2015): Example 3, Tables 1 and 2, and the fixed basis against the adaptive one and random directions."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpyro.diagnostics import effective_sample_size
from scipy import special

import jtomo
from experiments.common import Experiment
from jtomo.flows import FlowProblem, estimate

ROOT = Path(__file__).parent.parent
EXAMPLE_3 = np.array([[1, 1, 1, 0, 0, 0], [1, 1, 1, 1, 1, 1], [0, 1, 1, 0, 1, 1], [0, 0, 1, 0, 0, 1]])
# Figure 4: three arms, with every entry and two of the exits counted.
JUNCTION = np.array(
    [[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1], [1, 0, 0, 0, 0, 1], [0, 1, 0, 1, 0, 0]]
)
TABLE_1 = pd.DataFrame(
    {
        "Poisson": [175.5, 41.5, 183.9, 10.1, 61.9, 14.5],
        "Poisson se": [7.0, 4.7, 7.1, 3.9, 5.1, 4.0],
        "moments": [420.2, 37.5, 155.4, 39.8, 49.7, 0.0],
        "negbin": [176.4, 41.0, 183.5, 10.6, 63.1, 12.8],
        "negbin se": [12.9, 9.7, 13.1, 8.1, 10.4, 8.2],
    },
    ["1-3", "1-4", "3-1", "3-4", "4-1", "4-3"],
)
DISPERSION = 1.92
# The weight of the prior on the larger network.
WEIGHT = 0.2


def read(folder: Path) -> FlowProblem:
    return jtomo.read_flows(*(folder / f"{name}.csv" for name in ("routes", "counts", "prior")))


def flows_of(problem: FlowProblem, weight: float, draws: int, **options: str) -> np.ndarray:
    sampling = jtomo.Sampling(chains=8, draws=draws, thin=1)
    return estimate(problem, prior_weight=weight, sampling=sampling, **options).draws["route_flow"].to_numpy()[:, :, 0]


def mixing(flows: np.ndarray, chosen: np.ndarray) -> dict[str, float]:
    moved = (np.ptp(flows[..., chosen], axis=1) > 0).any(axis=0)
    ess = np.where(moved, np.nan_to_num(effective_sample_size(flows[..., chosen] + 0.0)), 0) / flows[..., 0].size
    return {"flows that moved": moved.mean(), "smallest ESS a sweep": ess.min(), "median": np.median(ess)}


def example_3(experiment: Experiment) -> None:
    rows = {}
    for counts in [(10, 20, 20, 10), (10, 20, 19, 9), (1000, 2000, 1999, 999)][experiment.size(0, 2) :]:
        problem = FlowProblem.from_arrays(EXAMPLE_3, counts, np.full(6, counts[0] / 2))
        for basis in ("fixed", "adaptive"):
            flows = flows_of(problem, 0.5, 250, basis=basis, proposal="uniform" if basis == "fixed" else "fitted")
            rows[str(counts), basis] = mixing(flows, np.array([4, 5]))
    experiment.show(
        "Example 3, routes 5 and 6. The paper's fixed basis is stuck, slow and slower.", pd.DataFrame(rows).T
    )


def five_days(generator: np.random.Generator) -> FlowProblem:
    flows = generator.negative_binomial(TABLE_1["negbin"] / DISPERSION, 1 / (1 + DISPERSION), (5, 6))
    return FlowProblem.from_arrays(JUNCTION, flows @ JUNCTION.T)


def table_1(experiment: Experiment) -> None:
    generator = np.random.default_rng(0)
    models = {"Poisson": "poisson", "negbin": "negbin"}
    problems = [five_days(generator) for _ in range(experiment.size(100, 1))]
    fits = {
        name: [estimate(problem, method="mle", model=model) for problem in problems] for name, model in models.items()
    }
    ours = {"moments": estimate(problems[0], method="moments")["route_means"]["estimate"].to_numpy()}
    for name, results in fits.items():
        ours[name], ours[f"{name} se"] = results[0]["route_means"][["estimate", "sd"]].to_numpy().T
    both = pd.concat({"paper": TABLE_1, "ours": pd.DataFrame(ours, TABLE_1.index)[TABLE_1.columns]}, axis=1)
    experiment.show("Table 1. The paper's five days are not published, so ours are simulated from its estimates.", both)
    experiment.show(f"The dispersion; the paper has {DISPERSION} (0.87)", fits["negbin"][0]["parameters"])
    bias = {}
    for name, results in fits.items():
        errors = pd.DataFrame(
            [result["route_means"]["estimate"].to_numpy() / TABLE_1["negbin"] - 1 for result in results]
        )
        bias[f"{name} bias %"] = 100 * errors.mean()
        bias[f"{name} se"] = 100 * errors.sem()
    experiment.show(
        f"Bias over {len(problems)} samples. The paper: under 1% on routes 1, 3, 5, and at most 3.7%.",
        pd.DataFrame(bias),
    )


def table_2(experiment: Experiment) -> None:
    sampling = jtomo.Sampling(chains=8, draws=50) if experiment.small else None
    result = estimate(read(Path(jtomo.__file__).parent / "examples/flows"), prior_weight=0.5, sampling=sampling)
    tables = {"paper": pd.read_csv(ROOT / "tests/data/regent_road/published.csv"), "ours": result["route_means"]}
    columns = {name: table.set_index("route")[["estimate", "lower", "upper"]] for name, table in tables.items()}
    experiment.show("Table 2", pd.concat(columns, axis=1))
    experiment.save("hazelton_table_2", result.plot())


def larger_network(experiment: Experiment) -> tuple[str, FlowProblem]:
    leicester = Path(os.environ.get("JTOMO_DATA", "no-data")) / "public/leicester"
    if leicester.exists() and not experiment.small:
        return "Leicester", read(leicester)
    generator, stops = np.random.default_rng(0), np.arange(11)
    incidence = np.array([(stops >= first) & (stops <= last) for first in stops for last in stops[first:]]).T * 1
    prior = generator.lognormal(2, 1.5, incidence.shape[1])
    return "a generated corridor", FlowProblem.from_arrays(incidence, incidence @ generator.poisson(prior), prior)


def null_basis(incidence: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Equation 12's U, with the first independent routes in this order as the swap space."""
    swap = []
    for route in order:
        if np.linalg.matrix_rank(incidence[:, [*swap, route]]) > len(swap):
            swap.append(route)
    free = np.setdiff1d(order, swap)
    null = np.eye(len(order))[:, free]
    null[swap] = -np.linalg.lstsq(incidence[:, swap], incidence[:, free])[0]
    return null


def random_directions(problem: FlowProblem, start: np.ndarray, busiest_first: bool, sweeps: int) -> np.ndarray:
    """Airoldi and Blocker's (2013) sampler of real flows, with the likelihood taken on rounded ones as Hazelton did."""
    incidence = problem.routes.incidence(problem.counts.links).toarray()
    generator = np.random.default_rng(0)
    counted = incidence.any(axis=0)
    flows, shape, draws = start[:, counted], WEIGHT * problem.prior[counted], []
    null = null_basis(
        incidence[:, counted], np.argsort(-flows.mean(axis=0)) if busiest_first else np.arange(len(shape))
    )

    def density(flows: np.ndarray) -> np.ndarray:
        whole = np.rint(flows)
        return (special.gammaln(whole + shape) - special.gammaln(whole + 1) - whole * np.log1p(WEIGHT)).sum(axis=1)

    for _ in range(sweeps):
        for _ in range(null.shape[1]):
            direction = generator.normal(size=(len(flows), null.shape[1])) @ null.T
            limits = -flows / np.where(direction == 0, 1e-300, direction)
            low = np.where(direction > 1e-12, limits, -np.inf).max(axis=1)
            high = np.where(direction < -1e-12, limits, np.inf).min(axis=1)
            proposal = np.maximum(flows + generator.uniform(low, high)[:, None] * direction, 0)
            accepted = np.log(generator.random(len(flows))) < density(proposal) - density(flows)
            flows = np.where(accepted[:, None], proposal, flows)
        draws.append(start.copy())
        draws[-1][:, counted] = np.rint(flows)
    return np.stack(draws, axis=1)


def bases(experiment: Experiment) -> None:
    name, problem = larger_network(experiment)
    sweeps = experiment.size(500, 10)
    runs = {"adaptive basis": flows_of(problem, WEIGHT, sweeps)}
    runs["fixed basis"] = flows_of(problem, WEIGHT, sweeps, basis="fixed", proposal="uniform")
    if not experiment.small:
        runs["adaptive basis, published proposal"] = flows_of(problem, WEIGHT, sweeps, proposal="uniform")
    # Random directions cannot leave a face of the polytope, so they start inside it, halfway to the mode's flows.
    inside = estimate(problem, method="map", prior_weight=WEIGHT)["route_flows"]["estimate"].to_numpy()
    start = (runs["adaptive basis"][:, -1] + inside) / 2
    for ordering, busiest_first in (("A", False), ("B", True)):
        runs[f"random directions, ordering {ordering}"] = random_directions(problem, start, busiest_first, sweeps)
    seen = problem.routes.incidence(problem.counts.links).sum(axis=0) > 0
    busy = np.flatnonzero(seen & (problem.prior >= 10))
    table = pd.DataFrame({sampler: mixing(flows, busy) for sampler, flows in runs.items()}).T
    experiment.show(
        f"Section 5.3 on {name}, routes of 10 or more. The paper ranks them adaptive, random B, random A, fixed.", table
    )
    figure = Figure((8, 1.7 * len(runs)), layout="constrained")
    route = busy[problem.prior[busy].argmax()]
    for axes, (sampler, flows) in zip(figure.subplots(len(runs), sharex=True, sharey=True), runs.items(), strict=True):
        axes.plot(flows[:3, :, route].T, linewidth=0.7)
        axes.set(title=sampler, ylabel=f"route {problem.routes.ids[route]}")
    figure.supxlabel("sweep")
    experiment.save("hazelton_figures_10_11", figure)


def main(experiment: Experiment) -> None:
    for part in (example_3, table_1, table_2, bases):
        part(experiment)


if __name__ == "__main__":
    main(Experiment.from_arguments())
