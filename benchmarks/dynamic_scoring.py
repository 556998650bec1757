"""Scoring flows through time against the truth, and the baseline of fitting each period alone."""

from pathlib import Path

import numpy as np
import pandas as pd

import jtomo
from jtomo.dynamic import DynamicProblem


def read_case(folder: Path, counts: str = "counts.csv") -> tuple[DynamicProblem, pd.DataFrame]:
    problem = jtomo.read_dynamic(folder / "routes.csv", folder / counts, folder / "survey.csv")
    return problem, pd.read_csv(folder / "truth.csv")


def score(result: jtomo.Result, truth: pd.DataFrame) -> dict[str, float]:
    """Errors on the flows that were not surveyed, and how many of those estimated at 5 or more their interval holds."""
    both = result["route_flows"].merge(truth).query("~surveyed")
    error = both["estimate"] - both["flow"]
    large = both.query("estimate >= 5")
    covered = large["flow"].between(large["lower"], large["upper"]).mean()
    return {"MAE": error.abs().mean(), "RMSE": (error**2).mean() ** 0.5, "coverage": covered}


def furness_rmse(problem: DynamicProblem, truth: pd.DataFrame, season: int = 1) -> float:
    """Scale the survey's mean at the same time of the season to each period's counts, one link at a time."""
    incidence = problem.routes.incidence(problem.counts.links).toarray() > 0
    phase = np.arange(len(problem.survey))
    # A small seed lets a route that the survey missed take traffic.
    seeds = pd.DataFrame(problem.survey).groupby(phase % season).transform("mean").to_numpy()
    flows = np.maximum(seeds, 0.1 * np.nanmin(np.where(problem.survey > 0, problem.survey, np.nan)))
    for _ in range(500):
        for crossing, counts in zip(incidence, problem.counts.values.T, strict=True):
            flows[:, crossing] *= (counts / np.maximum(flows[:, crossing].sum(axis=1), 1e-300))[:, None]
    fitted = pd.DataFrame(flows, problem.counts.periods, problem.routes.ids).stack()
    return float(
        ((fitted[pd.MultiIndex.from_frame(truth[["period", "route"]])] - truth["flow"].to_numpy()) ** 2).mean() ** 0.5
    )
