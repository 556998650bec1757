"""The dynamic job: accuracy and coverage on real series, and the command's time and memory.

python -m benchmarks.dynamic [accuracy] [interchanges] [command] [variants]; the last runs only if it is named.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jtomo
from benchmarks.common import command, data, show, start
from benchmarks.dynamic_scoring import furness_rmse, read_case, score
from jtomo.base.counts import Learnable
from jtomo.dynamic import DynamicProblem


def compare(name: str, problem: DynamicProblem, truth: pd.DataFrame, season: int, count_error: Learnable = 0.0) -> dict:
    result = jtomo.dynamic.estimate(problem, season=season, count_error=count_error)
    scores = score(result, truth)
    furness = furness_rmse(problem, truth, season)
    seconds = {f"{phase} s": result.summary["seconds"][phase] for phase in ("compile", "total")}
    ratio = {"Furness RMSE": furness, "ratio": scores["RMSE"] / furness}
    return {"case": name, **scores, **ratio, **seconds, "converged": result.converged}


def accuracy() -> None:
    cases = {"papers/taipei_mrt": 1, "public/bengaluru_dynamic": 17, "public/bell_labs": 1}
    rows = []
    for case, season in cases.items():
        if folder := data(case):
            counts = "counts_b_c.csv" if "taipei" in case else "counts.csv"
            rows.append(compare(folder.name, *read_case(folder, counts), season))
    show("The default, against scaling the survey to each period alone", rows)


def interchanges() -> None:
    rows = [
        compare(folder.name, *read_case(folder), 96, count_error="learn")
        for site in ("xuebu", "danyang")
        if (folder := data(f"public/interchange_{site}"))
    ]
    show("Real gantries with learned errors, against scaling the survey to each quarter hour", rows)


def recut(folder: Path, order: np.ndarray, surveyed: int, unit: float = 1, without: tuple[str, ...] = ()) -> tuple:
    """The same flows in another order of periods, unit or set of stations, with counts and a survey to match."""
    problem, truth = read_case(folder)
    flows = pd.concat([pd.read_csv(folder / "survey.csv"), truth]).pivot(index="period", columns="route")["flow"]
    table = pd.read_csv(folder / "routes.csv")
    kept = ~(table["origin"].isin(without) | table["destination"].isin(without)).to_numpy()
    incidence = problem.routes.incidence(problem.counts.links).toarray()[:, kept]
    flows = unit * flows[table["route"][kept]].to_numpy(float)[order]
    cut = DynamicProblem.from_arrays(
        incidence[incidence.any(axis=1)], flows @ incidence[incidence.any(axis=1)].T, flows[:surveyed]
    )
    ends = {"origins": table["origin"][kept].tolist(), "destinations": table["destination"][kept].tolist()}
    truth = pd.DataFrame(flows, cut.counts.periods, cut.routes.ids).rename_axis(index="period", columns="route")
    return replace(cut, routes=replace(cut.routes, **ends)), truth[surveyed:].stack().rename("flow").reset_index()


def variants() -> None:
    rows, days = [], np.arange(51)
    if folder := data("public/bengaluru_dynamic"):
        rows.append(compare("Bengaluru, day 2 surveyed", *recut(folder, np.roll(days, -17), 17), 17))
        rows.append(compare("Bengaluru, day 3 surveyed, × 10⁶", *recut(folder, np.roll(days, -34), 17, 1e6), 17))
        for first in (10, 18):
            without = tuple(f"s{first + station}" for station in range(4))
            rows.append(
                compare(f"Bengaluru without s{first} to s{first + 3}", *recut(folder, days, 17, 1, without), 17)
            )
    if folder := data("public/bell_labs"):
        rows.append(compare("Bell Labs backwards, × 1000", *recut(folder, np.arange(287)[::-1], 24, 1000), 1))
        rows.append(compare("Bell Labs from period 145", *recut(folder, np.roll(np.arange(287), -144), 24), 1))
    show("Other cuts of the same data", rows)


def write_metro(folder: Path, stations: int, days: int) -> list:
    """Gate counts of a simulated metro with 17 hours a day, whose first day is surveyed."""
    generator = np.random.default_rng(0)
    pairs = [(o, d) for o in range(stations) for d in range(stations) if o != d]
    routes = pd.DataFrame(
        [(f"{o}_{d}", o, d, f"in{o} out{d}") for o, d in pairs], columns=["route", "origin", "destination", "links"]
    )
    shape = np.sin(2 * np.pi * np.arange(17 * days)[:, None] / 17 + generator.normal(0, 0.7, len(pairs)))
    flows = generator.poisson(generator.gamma(1, 25, len(pairs)) * np.exp(0.7 * shape))
    flows = pd.DataFrame(flows, columns=routes["route"]).rename_axis("period").stack().rename("flow").reset_index()
    passing = flows.merge(routes.assign(link=routes["links"].str.split()).explode("link"))
    counts = passing.groupby(["period", "link"])["flow"].sum().rename("count").reset_index()
    tables = {"routes": routes, "counts": counts, "survey": flows.query("period < 17")}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [part for name in tables for part in (f"--{name}", folder / f"{name}.csv")]


def whole_command() -> None:
    rows = []
    for stations, days in ((12, 3), (12, 30), (37, 3)):
        with tempfile.TemporaryDirectory() as name:
            inputs = write_metro(Path(name), stations, days)
            used = command("dynamic", *inputs, "--season", 17, "--quiet", "--out", Path(name) / "out")
        rows.append({"routes": stations * (stations - 1), "periods": 17 * days, **used})
    show("The command at its usual size, and at ten times the periods or the routes", rows)


if __name__ == "__main__":
    start()
    parts = {"accuracy": accuracy, "interchanges": interchanges, "variants": variants, "command": whole_command}
    for part in sys.argv[1:] or ("accuracy", "interchanges", "command"):
        parts[part]()
