"""Link travel times: speed against SciPy, accuracy and coverage, and the command on up to a million trips."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jtomo
from benchmarks import common
from benchmarks.times_scipy import maximise
from experiments.yin_cases import Case, as_tables, grid, network_case, nine_links, sioux_falls
from jtomo.times import estimate


def speed() -> None:
    name, links = sioux_falls()
    problem = network_case(links).simulate(np.random.default_rng(0))
    rows = []
    for starts, gradients in ((1, ("exact", "differences")), (16, ("exact",))):
        sampling = jtomo.Sampling(chains=starts)
        first, ours = common.timed(lambda sampling=sampling: estimate(problem, sampling=sampling))
        summary = estimate(problem, sampling=sampling).summary
        fit = summary["seconds"]["sampling"]
        found = {
            "jtomo, with intervals and tables": (ours, summary["log_likelihood"]),
            "jtomo, the climb alone": (fit, summary["log_likelihood"]),
        }
        for gradient in gradients:
            began = time.perf_counter()
            value = max(maximise(problem, seed, exact=gradient == "exact") for seed in range(starts))
            found[f"SciPy L-BFGS-B, gradient: {gradient}"] = time.perf_counter() - began, value
        for solver, (seconds, value) in found.items():
            ratios = {"÷ whole call": seconds / ours, "÷ climb": seconds / fit}
            rows.append({"starts": starts, "solver": solver, "seconds": seconds, **ratios, "maximum": f"{value:.4f}"})
        print(f"Compiling for {starts} start(s) took {first - ours:.1f} s.")
    common.show(f"Equation 11 on {name}, at the sizes of Table 5", rows)


def coverage() -> None:
    name, links = sioux_falls()
    rows = []
    rng = np.random.default_rng(0)
    nine = nine_links()
    for label, case, samples, options in [
        ("nine links", nine, 200, {}),
        ("nine links", nine, 60, {"interval": "profile"}),
        ("nine links", nine, 100, {"method": "hard"}),
        ("nine links", nine, 100, {"method": "split"}),
        ("nine links", nine, 100, {"distribution": "lognormal"}),
        (name, network_case(links), 40, {}),
    ]:
        problems = (case.simulate(rng, options.get("distribution", "normal")) for _ in range(samples))
        tables = pd.concat([estimate(p, **options)["link_times"].assign(mean=case.means) for p in problems])
        rows.append({"network": label, "options": options, "samples": samples, **_scores(tables)})
    common.show("Simulated trips", rows)


def tollgates() -> None:
    if (folder := common.data("public/tollgates")) is None:
        return
    problem = jtomo.read_times(folder / "routes.csv", folder / "trips.csv")
    truth = pd.read_csv(folder / "truth.csv", dtype={"link": str})[["link", "mean"]]
    rows = []
    laws = [{}, {"distribution": "lognormal"}]
    for options in [
        *laws,
        {"scatter": False},
        {"delays": "turns"},
        *(law | {"method": "split"} for law in laws),
        {"robust": True},
    ]:
        links = estimate(problem, **options)["link_times"].merge(truth)
        flagged = " ".join(sorted(links.query("not identified")["link"]))
        rows.append({"options": options, **_scores(links.query("identified")), "flagged": flagged})
    common.show("Tollgates: real link times", rows)


def underground(
    choices: tuple[dict, ...] = ({"scatter": False}, {}, {"delays": "turns"}, {"delays": "ends,turns"}),
) -> None:
    """Pairs that no trip joins. Their true means are of samples, whose error widens the intervals here."""
    if (folder := common.data("public/underground")) is None:
        return
    problem = jtomo.read_times(folder / "routes.csv", folder / "trips.csv")
    truth = pd.read_csv(folder / "truth.csv").eval("error = sd / trips ** 0.5")[["route", "mean", "error"]]
    rows = []
    for options in choices:
        began = time.process_time()
        result = estimate(problem, **options)
        seconds = time.process_time() - began
        routes = result["route_times"].merge(truth).dropna(subset="estimate")
        errors = routes["estimate"] - routes["mean"]
        reach = np.hypot(routes["upper"] - routes["estimate"], 1.96 * routes["error"])
        scores = {
            "answered, %": 100 * len(routes) / len(truth),
            "RMSE, minutes": np.sqrt((errors**2).mean()),
            "95% intervals cover, %": 100 * (errors.abs() <= reach).mean(),
        }
        rows.append({"options": options, **scores, "converged": result.converged, "CPU seconds": seconds})
    common.show("London Underground: unseen pairs", rows)


def scale() -> None:
    """Half of the trips have unknown routes, three for each of 200 pairs."""
    links = sioux_falls()[1]
    sizes = {"labelled_pairs": 200, "pairs": 200}
    cases = {
        "Table 5": network_case(links),
        "ten times Table 5": network_case(links, single=100, multiple=5500, per_pair=600),
        "100,000": network_case(links, single=100, multiple=42_400, per_pair=250, **sizes),
        "1,000,000": network_case(links, single=1000, multiple=424_000, per_pair=2500, **sizes),
    }
    common.show("The command, from CSV files of stamps, with a cold cache", [_command(*pair) for pair in cases.items()])


def city() -> None:
    case = network_case(grid(25, 30), single=10, multiple=100_000, labelled_pairs=5000, pairs=1000, per_pair=100)
    common.show("The command on a large network", [_command("grid", case)])


def _command(name: str, case: Case) -> dict:
    rng = np.random.default_rng(0)
    problem = case.simulate(rng)
    with tempfile.TemporaryDirectory() as scratch:
        folder, arguments = Path(scratch), []
        for role, table in as_tables(problem, rng).items():
            table.to_csv(folder / f"{role}.csv", index=False)
            arguments += [f"--{role}", folder / f"{role}.csv"]
        cost = common.command("times", *arguments, "--out", folder / "out")
        seconds = jtomo.Result.load(folder / "out").summary["seconds"]
    phases = {"compile": seconds["compile"], "climb": seconds["sampling"], "read and rest": seconds["setup"]}
    return {"case": name, "links": len(case.means), "trips": len(problem), **cost, **phases}


def _scores(links: pd.DataFrame) -> dict[str, float]:
    errors = (links["estimate"] - links["mean"]).abs()
    covered = links.eval("lower <= mean <= upper")
    return {
        "error, % of total": 100 * errors.sum() / links["mean"].sum(),
        "95% intervals cover, %": 100 * covered.mean(),
    }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, coverage, tollgates, underground, scale, city)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all but city")
    chosen = parser.parse_args().parts or list(parts)[:-1]
    common.start()
    for part in chosen:
        parts[part]()
