"""Cho, Jou and Lan (2008): the metro line, the freeway, and the speed-up from a second processor."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jtomo
from experiments import cho_freeway
from experiments.common import Experiment
from jtomo.dynamic import estimate

METRO = Path(jtomo.__file__).parent / "examples" / "dynamic"
METRO_TRUTH = Path(__file__).parent.parent / "tests/data/taipei_mrt/truth.csv"


def errors(flows: pd.DataFrame) -> dict[str, float]:
    """Equation 25 and the paper's other scores, for a table with `estimate` and the true `flow`."""
    error = (flows["estimate"] - flows["flow"]).abs()
    return {
        "MAE": error.mean(),
        "MAPE %": 100 * (error / flows["flow"].where(flows["flow"] > 0)).mean(),
        "correlation": flows["estimate"].corr(flows["flow"]),
        "coverage": flows["flow"].between(flows["lower"], flows["upper"]).mean(),
    }


def panels(fits: dict[str, pd.DataFrame], by: list[str]) -> Figure:
    """The truth and each fit, for the first eight routes or pairs."""
    figure = Figure(figsize=(13, 5), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True).ravel()
    for number, (name, flows) in enumerate(fits.items()):
        for axis, (key, part) in zip(axes, flows.groupby(by, sort=False), strict=False):
            if number == 0:
                axis.plot(part["period"], part["flow"], color="black", label="true")
                axis.fill_between(part["period"], part["lower"], part["upper"], alpha=0.2)
            axis.plot(part["period"], part["estimate"], label=name)
            axis.set_title(" → ".join(key))
    figure.supxlabel("period")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(fits) + 1)
    return figure


def metro(experiment: Experiment, sampling: jtomo.Sampling) -> None:
    files = METRO / "routes.csv", METRO / "counts.csv"
    truth = pd.read_csv(METRO_TRUTH)
    alone = jtomo.read_dynamic(*files)
    surveyed = jtomo.read_dynamic(*files, METRO / "survey.csv")
    results = {"with the survey": estimate(surveyed, sampling=sampling)}
    if not experiment.small:
        results["with the survey, Gibbs"] = estimate(surveyed, method="gibbs", transition="full")
        results["counts alone"] = estimate(alone)
        as_printed = jtomo.dynamic.DynamicProblem.from_arrays(
            alone.routes.incidence(alone.counts.links), alone.counts.values, sd=1
        )
        as_printed = replace(as_printed, routes=replace(as_printed.routes, ids=alone.routes.ids))
        results["counts alone, Σ = Γ = I"] = estimate(as_printed, model="paper", noise=1.0)
    fits = {name: result["route_flows"].merge(truth) for name, result in results.items()}
    rows = {name: errors(flows.query("period > 3")) for name, flows in fits.items()}
    rows |= {"paper": {"MAE": 4.08}, "paper, all 23 periods": {"MAE": 3.97, "correlation": 0.898}}
    experiment.show("Table 4: the metro from links b and c, in periods 4 to 23", pd.DataFrame(rows).T)
    experiment.save("cho_figure_6", panels(fits, ["route"]))


def freeway(experiment: Experiment, sampling: jtomo.Sampling) -> None:
    season = experiment.size(48, 8)
    routes = cho_freeway.ROUTES
    pair = ["origin", "destination"]
    counts, truth = cho_freeway.simulate(0, season)
    survey = truth[truth["period"] <= season]
    ends = pd.DataFrame({"route": routes.ids, "origin": routes.origins, "destination": routes.destinations})
    by_pair = truth[truth["period"] > season].merge(ends).groupby(["period", *pair], as_index=False)["flow"].sum()
    lagged = jtomo.read_dynamic(routes, counts, survey, cho_freeway.LAGS)
    results = {"historical": estimate(lagged, season=season, transition="historical", sampling=sampling)}
    if not experiment.small:
        results["learned"] = estimate(lagged, season=season, sampling=sampling)
        unlagged = jtomo.read_dynamic(routes, counts, survey)
        results["learned, without lags"] = estimate(unlagged, season=season, count_error="learn")
    fits = {name: result["od_flows"].merge(by_pair) for name, result in results.items()}
    rows = {name: errors(flows) for name, flows in fits.items()} | {
        "paper, learned": {"MAE": 2.41, "MAPE %": 31.69, "correlation": 0.982},
        "paper, historical": {"MAE": 4.79, "MAPE %": 61.87},
    }
    experiment.show(
        "Sections 4.2 and 4.3: OD flows on the freeway (ours simulated, the paper's real)", pd.DataFrame(rows).T
    )
    experiment.save("cho_figures_8_and_9", panels(fits, pair))


def speed_up(experiment: Experiment) -> None:
    """The same chains, first all on one core and then shared between two."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    seconds = []
    if len(cores) < 2:
        print("Skipping the speed-up, which needs two cores that a process can be bound to.")
        return
    inputs = [f"--{name}={METRO / name}.csv" for name in ("routes", "counts", "survey")]
    for used in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            options = "--method=gibbs", "--transition=full", "--chains=32", "--draws=500", "--quiet", f"--out={out}"
            os.sched_setaffinity(0, cores[:used])
            subprocess.run([sys.executable, "-m", "jtomo", "dynamic", *inputs, *options], capture_output=True)
            os.sched_setaffinity(0, cores)
            seconds.append(jtomo.Result.load(out).summary["seconds"]["sampling"])
    rows = {
        "ours": {"processors": 2, "efficiency %": 100 * seconds[0] / (2 * seconds[1])},
        "paper": {"processors": 32, "efficiency %": 72.5},
    }
    experiment.show("Figure 3: parallel efficiency of the Gibbs sampler", pd.DataFrame(rows).T)


def main(experiment: Experiment) -> None:
    sampling = jtomo.Sampling(chains=experiment.size(2, 1))
    metro(experiment, sampling)
    freeway(experiment, sampling)
    if not experiment.small:
        speed_up(experiment)


if __name__ == "__main__":
    main(Experiment.from_arguments())
