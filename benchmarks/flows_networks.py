"""`flows` on real networks: a metro whose true flows are known, a city beside Path4GMNS, and two that mix slowly."""

import argparse
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import jtomo
from benchmarks.common import command, data, measured, show
from jtomo.base.tables import geh
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.tilt import Laws

HOURS, SURVEYS = ["", "aug06_18h", "aug07_13h", "aug09_saturday_12h"], ["survey_5pct", "survey_full"]
# Five rounds each of column generation and updates, and 20 of demand estimation. With 20 of each it needs minutes.
PEER = """
import os, sys
import path4gmns as pg
os.chdir(sys.argv[1])
network = pg.read_network()
pg.read_demand(network)
pg.find_ue(network, 5, 5)
pg.read_measurements(network)
pg.conduct_odme(network, 20)
pg.output_link_performance(network, mode="odme")
"""


def entropy_maximisation(incidence: sparse.csr_array, counts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The usual practice: the flows nearest to the prior that meet the counts. A zero stays all but empty."""
    seed = np.maximum(prior * counts.sum() / (incidence @ prior).sum(), 0.01)
    return Fibre(incidence, counts).centre(Laws(seed))


def metro(folder: Path, out: Path, method: str, cases: list[str]) -> None:
    rows, surveys = [], folder.parent / "bengaluru_matrix"
    for case in cases:
        hour, survey = (folder / case, None) if case in HOURS else (folder, surveys / f"{case}.csv")
        given = folder / "routes.csv", hour / "counts.csv", survey or hour / "prior.csv"
        evidence = ["--survey", survey, "--costs", surveys / "costs.csv"] if survey else ["--prior", given[2]]
        cost = command("flows", "--routes", given[0], "--counts", given[1], *evidence, "--method", method, "--out", out)
        problem, truth = jtomo.read_flows(*given), pd.read_csv(hour / "truth.csv")["flow"]
        usual = entropy_maximisation(
            problem.routes.incidence(problem.counts.links), problem.counts.values[0], problem.prior
        )
        flows = pd.read_csv(out / "route_flows.csv")
        errors, judged = flows["estimate"] - truth, flows["estimate"] >= 5
        scores = {
            "RMSE": np.sqrt((errors**2).mean()),
            "÷ entropy's": np.sqrt((errors**2).mean() / ((usual - truth) ** 2).mean()),
            "RMS z": np.sqrt(((errors / flows["sd"])[judged & (flows["sd"] > 0)] ** 2).mean()),
            "coverage": truth.between(flows["lower"], flows["upper"])[judged].mean(),
        }
        rows.append({"case": case or "aug12_09h"} | cost | scores)
    show(f"bengaluru_flows by {method}", rows)


def city(folder: Path, out: Path) -> None:
    for name in ("node.csv", "link.csv", "demand.csv"):
        shutil.copyfile(folder / name, out / name)
    ends = ["from_node_id", "to_node_id"]
    measurements = pd.read_csv(folder / "measurement.csv")
    held_out = measurements.sample(frac=0.2, random_state=0)
    measurements.drop(index=held_out.index).to_csv(out / "measurement.csv", index=False)
    held_out = held_out[[*ends, "count"]].merge(pd.read_csv(folder / "link.csv"), on=ends)

    def scores(volumes: pd.Series) -> dict[str, float]:
        modelled = volumes.reindex(held_out["link_id"]).fillna(0).to_numpy()
        counted = held_out["count"].to_numpy()
        return {
            "held-out %RMSE": 100 * np.sqrt(((modelled - counted) ** 2).mean()) / counted.mean(),
            "GEH < 5": (geh(modelled, counted) < 5).mean(),
        }

    ours = out / "ours"
    cost = command("flows", "--network", out, "--counts", out / "measurement.csv", "--out", out / "roads")
    volumes = pd.read_csv(out / "roads/link_flows.csv", index_col="link")["estimate"]
    rows = [{"step": "jtomo flows, without routes"} | cost | scores(volumes)]
    rows.append({"step": "jtomo routes"} | command("routes", "--network", out, "--out", ours))
    files = ["--routes", ours / "routes.csv", "--prior", ours / "prior.csv", "--counts", out / "measurement.csv"]
    cost = command("flows", *files, "--network", out, "--method", "map", "--count-error", 0.05, "--out", ours)
    rows.append(
        {"step": "jtomo flows"} | cost | scores(pd.read_csv(ours / "link_flows.csv", index_col="link")["estimate"])
    )
    cost = measured([sys.executable, "-c", PEER, out])
    rows.append(
        {"step": "Path4GMNS"} | cost | scores(pd.read_csv(out / "link_performance.csv", index_col="link_id")["volume"])
    )
    show(f"gmns_chicago, with {len(held_out)} of {len(measurements)} counts held out", rows)


def settle(name: str, files: list[Any], out: Path, *options: str) -> None:
    """The default sampler, until it has converged or has had its ten minutes."""
    cost = command("flows", *files, *options, "--quiet", "--out", out)
    summary = jtomo.Result.load(out).summary
    show(" ".join([name, *options]), [cost | {name: summary[name] for name in ("converged", "max_rhat", "min_ess")}])


def wildau(folder: Path, out: Path) -> None:
    routes = folder / "routes.rou.xml"
    settle("sumo_wildau", ["--routes", routes, "--prior", routes, "--counts", folder / "edgedata.xml"], out)


def five_days(folder: Path, out: Path, model: str) -> None:
    files = [
        "--routes",
        folder / "routes.csv",
        "--prior",
        folder / "prior.csv",
        "--counts",
        folder / "counts_five_days.csv",
    ]
    settle("Leicester's five days", files, out, f"--model={model}")


PARTS = {
    "mcmc": ("public/bengaluru_flows", partial(metro, method="mcmc", cases=HOURS)),
    "map": ("public/bengaluru_flows", partial(metro, method="map", cases=HOURS + SURVEYS)),
    "surveys": ("public/bengaluru_flows", partial(metro, method="mcmc", cases=SURVEYS)),
    "city": ("formats/gmns_chicago", city),
    "wildau": ("formats/sumo_wildau", wildau),
    "days": ("public/leicester", partial(five_days, model="poisson")),
    "days-negbin": ("public/leicester", partial(five_days, model="negbin")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    for case, measure in (PARTS[part] for part in parser.parse_args().parts or PARTS):
        if folder := data(case):
            with tempfile.TemporaryDirectory() as out:
                measure(folder, Path(out))


if __name__ == "__main__":
    main()
