"""Trip matrices: accuracy on real data, the sampler beside the published one, Furness beside AequilibraE, and scale."""

import argparse
import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import jtomo
from benchmarks.common import command, data, show, start, timed

BETA = 0.08


def city(zones: int, trips_a_zone: float = 1000, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Costs, trips and a 5% survey for zones of uneven size on a square, with a scatter of 0.5."""
    generator = np.random.default_rng(seed)
    places = generator.uniform(0, 40, (zones, 2))
    sizes = generator.lognormal(0, 0.7, (2, zones))
    costs = (1 + np.linalg.norm(places[:, None] - places, axis=-1)).round(2)
    means = np.outer(*sizes) * np.exp(-BETA * costs) * generator.gamma(4, 1 / 4, costs.shape)
    means *= zones * trips_a_zone / means.sum()
    return costs, generator.poisson(means), generator.poisson(0.05 * means)


def write_city(folder: Path, zones: int) -> tuple[dict[str, Path], np.ndarray]:
    """A generated city's input files by option, and its true trips."""
    costs, trips, survey = city(zones)
    origin, destination = np.indices(costs.shape).reshape(2, -1)
    pairs = pd.DataFrame({"origin": origin, "destination": destination})
    tables = {
        "totals": pd.DataFrame({"zone": range(zones), "departures": trips.sum(axis=1), "arrivals": trips.sum(axis=0)}),
        "costs": pairs.assign(cost=costs.ravel()),
        "survey": pairs.assign(trips=survey.ravel()).query("trips > 0"),
    }
    files = {name: folder / f"{name}.csv" for name in tables}
    for name, table in tables.items():
        table.to_csv(files[name], index=False)
    return files, trips


def run_and_score(files: dict[str, Path], truth: np.ndarray, *options: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        usage = command("matrix", *(f"--{name}={path}" for name, path in files.items()), "--out", out, *options)
        flows = pd.read_csv(f"{out}/od_flows.csv")
        summary = json.loads(Path(out, "summary.json").read_text())
    held = ((flows["lower"] <= truth) & (truth <= flows["upper"]))[flows["estimate"] >= 5].mean()
    scores = {
        "RMSE": np.sqrt(((flows["estimate"] - truth) ** 2).mean()),
        "coverage": held if flows["sd"].any() else np.nan,
    }
    return (
        scores
        | usage
        | {
            "compile s": summary["seconds"]["compile"],
            "R-hat": f"{summary['max_rhat'] or np.inf:.4f}",
            "ESS": summary["min_ess"],
        }
    )


def accuracy() -> None:
    if (folder := data("public/bengaluru_matrix")) is None:
        return
    truth = pd.read_csv(folder / "truth.csv")["trips"].to_numpy()
    rows = []
    for survey in ("survey_5pct", "survey_full"):
        files = {"totals": folder / "totals.csv", "costs": folder / "costs.csv", "survey": folder / f"{survey}.csv"}
        seed = jtomo.matrix.estimate(jtomo.read_matrix(**files), method="furness")["od_flows"]["estimate"]
        furness = np.sqrt(((seed - truth) ** 2).mean())
        row = run_and_score(files, truth)
        rows.append({"survey": survey, "Furness RMSE": furness, "ratio": row["RMSE"] / furness} | row)
    show("Bengaluru: the whole default command. Coverage is of 95% intervals, where the estimate is 5 or more", rows)


def ess(draws: np.ndarray, cells: np.ndarray) -> np.ndarray:
    flat = draws.reshape(*draws.shape[:2], -1)
    return np.concatenate([effective_sample_size(flat[..., part].astype(float)) for part in np.array_split(cells, 32)])


def sampler() -> None:
    from benchmarks import one_trip_sampler

    if (folder := data("public/bengaluru_matrix")) is None:
        return
    problem = jtomo.read_matrix(folder / "totals.csv", folder / "costs.csv")
    result = jtomo.matrix.estimate(problem, model="fixed", beta=BETA, sampling=jtomo.Sampling(draws=100))
    assert result.draws is not None and problem.costs is not None
    ours = result.draws["trips"].to_numpy()
    seconds = result.summary["seconds"]
    # A pair that hardly ever holds a trip has no usable autocorrelation, under either sampler.
    cells = np.flatnonzero(ours.mean(axis=(0, 1)).ravel() > 0.05)
    rates = {"jtomo": (ess(ours, cells) / seconds["sampling"], seconds["compile"])}
    # The baseline gets every core, and starts in the posterior. The paper leaves the order of the zones open, so it
    # is also given the kindest one, with the busiest origin and destination last.
    cores = jax.device_count()
    given = np.arange(len(problem.origins))
    orders = {
        "as given": (given, given),
        "busiest last": (np.argsort(problem.departures), np.argsort(problem.arrivals)),
    }
    for name, (rows, columns) in orders.items():
        proportions = np.exp(-BETA * problem.costs)[np.ix_(rows, columns)]
        tables = [np.ascontiguousarray(table[np.ix_(rows, columns)]) for table in ours[:cores, -1]]
        compiling = timed(lambda: one_trip_sampler.sample(tables[0], proportions, 1, 1, 0), 1)[0]  # noqa: B023
        began = time.perf_counter()
        with ThreadPoolExecutor(cores) as pool:
            runs = [pool.submit(one_trip_sampler.sample, tables[i], proportions, 1000, 100, i) for i in range(cores)]
        spent = time.perf_counter() - began
        draws = np.array([run.result() for run in runs])
        draws = draws[:, :, np.argsort(rows)][..., np.argsort(columns)]
        rates[f"one trip, {name}"] = ess(draws, cells) / spent, compiling
    table = [
        {
            "sampler": name,
            "smallest ESS/s": rate.min(),
            "median ESS/s": np.median(rate),
            "jtomo's smallest ×": rates["jtomo"][0].min() / rate.min(),
            "compile s": compiling,
        }
        for name, (rate, compiling) in rates.items()
    ]
    show(f"Bengaluru, --model fixed --beta {BETA}, over {len(cells):,} pairs", table)


def furness() -> None:
    from aequilibrae.distribution.cython.ipf_core import ipf_core  # pyright: ignore[reportMissingImports]

    costs, trips, _ = city(2000)
    totals = trips.sum(axis=1).astype(float), trips.sum(axis=0).astype(float)
    rows = []

    def error(fit: np.ndarray) -> float:
        return max(np.abs(fit.sum(axis=1) / totals[0] - 1).max(), np.abs(fit.sum(axis=0) / totals[1] - 1).max())

    def peer(seed: np.ndarray, tolerance: float) -> tuple[float, float]:
        fit, began = seed.copy(), time.perf_counter()
        ipf_core(fit, *totals, max_iterations=10_000, tolerance=tolerance, cores=jax.device_count())
        return time.perf_counter() - began, error(fit)

    for beta, tolerance in ((BETA, 1e-4), (BETA, 1e-8), (4 * BETA, 1e-8)):
        seed = np.exp(-beta * costs)
        theirs, reached = min(peer(seed, tolerance) for _ in range(3))
        # The two define their tolerances differently, so ours is the error that the peer reached.
        with jax.enable_x64(True):
            first, later = timed(lambda: np.asarray(jtomo.matrix.furness(seed, *totals, reached).trips))  # noqa: B023
            own = error(np.asarray(jtomo.matrix.furness(seed, *totals, reached).trips))
        row = {"beta": beta, "peer's error": reached, "jtomo's error": own, "AequilibraE s": theirs, "jtomo s": later}
        rows.append(row | {"× faster": theirs / later, "first call s": first})
    show("Furness at 2,000 zones, in double precision, from and to NumPy arrays", rows)


def scale(sizes: list[int], seconds: str) -> None:
    rows = []
    for zones in sizes:
        with tempfile.TemporaryDirectory() as folder:
            files, trips = write_city(Path(folder), zones)
            rows.append(
                {"zones": zones, "pairs": zones**2} | run_and_score(files, trips.ravel(), "--max-seconds", seconds)
            )
    show("A generated city with a 5% survey: the whole default command", rows)


def main() -> None:
    parts = {
        "accuracy": accuracy,
        "sampler": sampler,
        "furness": furness,
        "scale": lambda: scale(arguments.zones, arguments.max_seconds),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--zones", type=int, nargs="+", default=[40, 126], help="for scale; 400 takes minutes")
    parser.add_argument("--max-seconds", default="600", help="for each run of scale")
    arguments = parser.parse_args()
    start(factorises=False)
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
