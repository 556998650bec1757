"""Carvalho, "A Bayesian statistical approach for inference on static origin-destination matrices".

Both examples, Tables 2, 3, 5 and 6, and the figures of cells, trip lengths and mean cost.
"""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

import jtomo
from experiments.common import Experiment

# Each cell's mean and 95% interval, as printed.
TABLE_2 = """
    157.14 147 169   97.37 85 110     68.73 56 81      76.75 64 91
    58.70 48 68      206.35 190 221   101.27 84 116    93.69 79 91
    24.16 16 33      44.91 33 56      138.32 125 151   192.61 177 207
    20.00 12 29      51.37 40 64      191.68 172 211   438.95 418 460"""
TABLE_5 = """
    141.34 128 155   101.49 87 118    71.11 57 85      86.07 71 103
    63.87 52 76      184.96 168 204   106.10 89 120    105.07 90 122
    28.47 20 37      51.32 39 63      131.06 116 146   189.14 172 205
    26.31 17 37      62.23 48 77      191.73 174 209   421.72 400 444"""
# The share of the trips in each band, and of the proportions.
TABLE_3 = [0.18, 0.49, 0.08, 0.09, 0.11, 0.05], [0.26, 0.38, 0.11, 0.13, 0.08, 0.04]
TABLE_6 = [0.17, 0.48, 0.08, 0.09, 0.12, 0.06], [0.24, 0.36, 0.12, 0.14, 0.10, 0.04]
UPPER = np.arange(4, 25, 4)
OURS = ["estimate", "lower", "upper"]
THEIRS = ["paper", "paper's lower", "paper's upper"]


def example_1(experiment: Experiment, sampling: jtomo.Sampling) -> None:
    problem = jtomo.matrix.MatrixProblem.from_arrays([40, 40], [60, 20])
    proportions = np.array([[0.1, 0.2], [0.3, 0.4]])
    result = jtomo.matrix.estimate(problem, model="fixed", proportions=proportions, sampling=sampling)
    mode = jtomo.matrix.estimate(problem, method="furness", proportions=proportions)["od_flows"]["estimate"][0]
    ours = jtomo.matrix.posterior_of(result, lambda trips: [trips[0, 0], trips[0, 0] == 28])["estimate"]
    exact = stats.nchypergeom_fisher(80, 40, 60, 2 / 3)
    rows = {"ours": [*ours, mode], "exact": [exact.mean(), exact.pmf(28), np.nan], "paper": [28.43, 0.20, 28.49]}
    experiment.show("Example 1, T11", pd.DataFrame(rows, index=["mean", "chance of 28", "Furness"]))
    experiment.save("carvalho_figure_1", cell_figure(result))


def example_2(experiment: Experiment, sampling: jtomo.Sampling) -> None:
    totals, costs, lengths = (
        Path(str(files("jtomo") / "examples/matrix" / f"{name}.csv")) for name in ("totals", "costs", "lengths")
    )
    plain = jtomo.read_matrix(totals, costs)
    surveyed = jtomo.read_matrix(totals, costs, lengths=lengths)
    fixed = jtomo.matrix.estimate(plain, model="fixed", beta=0.1, sampling=sampling)
    informed = jtomo.matrix.estimate(surveyed, model="gravity", sampling=sampling)
    flat = jtomo.matrix.estimate(plain, model="gravity", sampling=sampling)
    assert plain.costs is not None and informed.draws is not None

    for title, result, printed in (
        ("Table 2: beta = 0.1", fixed, TABLE_2),
        ("Table 5: with lengths", informed, TABLE_5),
    ):
        cells = result["od_flows"].set_index(["origin", "destination"])[OURS]
        cells[THEIRS] = np.array(printed.split(), float).reshape(-1, 3)
        experiment.show(title, cells)

    inside = np.searchsorted(UPPER, plain.costs.ravel())[:, None] == np.arange(len(UPPER))
    for number, result, betas, printed in ((3, fixed, [0.1], TABLE_3), (6, informed, informed.draws["beta"], TABLE_6)):
        shares = jtomo.matrix.posterior_of(result, lambda trips: trips.ravel() @ inside / trips.sum())
        prior = special.softmax(-np.outer(betas, plain.costs), axis=1).mean(axis=0) @ inside
        columns = {"trips": shares["estimate"].array, "paper's trips": printed[0], "p": prior, "paper's p": printed[1]}
        experiment.show(f"Table {number}: shares by cost", pd.DataFrame(columns, index=[f"up to {u}" for u in UPPER]))
        experiment.save(f"carvalho_figure_{4 if number == 3 else 9}", length_figure(shares, prior))

    scalars = {
        "beta = 0.1: mean cost": (fixed, "mean_cost", [8.67, 8.46, 8.88]),
        "flat prior: beta": (flat, "beta", [0.031, 0.009, 0.056]),
        "with lengths: beta": (informed, "beta", [0.086, 0.086, 0.093]),
        "with lengths: mean cost": (informed, "mean_cost", [9.12, 8.81, 9.45]),
    }
    rows = {
        label: [*result["parameters"].set_index("parameter").loc[name, OURS], *printed]
        for label, (result, name, printed) in scalars.items()
    }
    experiment.show("Example 2", pd.DataFrame(rows, index=OURS + THEIRS).T)
    for number, result in ((2, fixed), (5, flat), (7, informed)):
        experiment.save(f"carvalho_figure_{number}", cell_figure(result))
    experiment.save("carvalho_figures_3_and_8", cost_figure({"β = 0.1": fixed, "random β, with lengths": informed}))


def cell_figure(result: jtomo.Result) -> Figure:
    assert result.draws is not None
    trips = result.draws["trips"].to_numpy()
    figure = Figure(figsize=(9, 3.5))
    cells = trips.reshape(-1, trips[0, 0].size)
    shape = trips.shape[2:]
    axes = figure.subplots()
    axes.boxplot(cells, tick_labels=[f"{i + 1}→{j + 1}" for i, j in np.ndindex(shape)], whis=(2.5, 97.5), sym="")
    axes.set(xlabel="pair", ylabel="trips, with 95% interval")
    return figure


def length_figure(shares: pd.DataFrame, prior: np.ndarray) -> Figure:
    figure = Figure(figsize=(6, 3.5))
    axes = figure.subplots()
    errors = np.abs(shares[["lower", "upper"]].to_numpy().T - shares["estimate"].to_numpy())
    axes.bar(UPPER - 2, shares["estimate"], 3.6, yerr=errors, color="lightsteelblue", label="posterior trips")
    axes.plot(UPPER - 2, prior, "ks", label="proportions")
    axes.set(xlabel="cost", ylabel="share", xticks=[0, *UPPER])
    axes.legend()
    return figure


def cost_figure(results: dict[str, jtomo.Result]) -> Figure:
    figure = Figure(figsize=(6, 3.5))
    axes = figure.subplots()
    for label, result in results.items():
        assert result.draws is not None
        axes.hist(np.ravel(result.draws["mean_cost"]), 40, density=True, alpha=0.6, label=label)
    axes.set(xlabel="mean cost", ylabel="posterior density")
    axes.legend()
    return figure


def main(experiment: Experiment) -> None:
    sampling = jtomo.Sampling(chains=32, draws=experiment.size(2000, 60))
    example_1(experiment, sampling)
    example_2(experiment, sampling)


if __name__ == "__main__":
    main(Experiment.from_arguments())
