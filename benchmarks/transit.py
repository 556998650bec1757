"""A line's matrix from its counts, against iterative proportional fitting (IPF): real lines, and simulated runs."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jtomo
from benchmarks.common import data, show


def fitted(on: np.ndarray, off: np.ndarray) -> np.ndarray:
    """IPF from an even seed, which on a line is everyone on board being equally likely to alight."""
    trips, aboard = np.zeros((len(on), len(on))), np.zeros(len(on))
    for stop in range(len(on)):
        trips[:, stop] = aboard * min(off[stop] / max(aboard.sum(), 1e-9), 1)
        aboard -= trips[:, stop]
        aboard[stop] = on[stop]
    return trips


def real_lines() -> Iterator[tuple[str, np.ndarray]]:
    """The bus line, and both directions of the metro's longest path and of the longest among its other stations."""
    if folder := data("public/bus_line"):
        yield "bus", pd.read_csv(folder / "truth.csv").pivot(index="origin", columns="destination").to_numpy(float)
    if folder := data("public/bengaluru_matrix"):
        trips, costs = (
            pd.read_csv(folder / name).pivot(index="origin", columns="destination").to_numpy(float)
            for name in ("truth.csv", "costs.csv")
        )
        ends = list(np.flatnonzero((costs == 1).sum(axis=1) == 1))
        while len(ends) > 1:
            a, b = max(((a, b) for a in ends for b in ends), key=lambda pair: costs[pair])
            ends = [end for end in ends if end not in (a, b)]
            stops = np.flatnonzero(costs[a] + costs[b] == costs[a, b])
            for first in (a, b):
                order = stops[np.argsort(costs[first, stops])]
                yield f"metro from {first}", np.triu(trips[np.ix_(order, order)], 1)


def simulated_runs(rng: np.random.Generator, runs: int = 100, stops: int = 12) -> np.ndarray:
    pattern = np.triu(rng.lognormal(0, 0.8, (stops, stops)) * rng.lognormal(0, 0.6, stops), 1)
    return rng.poisson(0.6 * pattern * rng.lognormal(-0.2, 0.6, (runs, stops, 1)))


def score(name: str, truth: np.ndarray, error: float = 0.0, seed: int = 0, **options: Any) -> dict[str, Any]:
    """`truth` is shaped (run, origin, destination)."""
    run, stop = np.indices(truth.shape[:2]).reshape(2, -1)
    noise = 1 + error * np.random.default_rng(seed).standard_normal((2, len(run)))
    on, off = (np.array([truth.sum(axis=2).ravel(), truth.sum(axis=1).ravel()]) * noise).round()
    counts = pd.DataFrame({"run": run, "stop": stop, "stop_sequence": stop, "boardings": on, "alightings": off})
    result = jtomo.matrix.estimate(jtomo.read_matrix(counts), seed, **{"total_error": error} | options)
    summed = truth.sum(axis=0)
    later = np.triu(np.ones(summed.shape, bool), 1)
    flows, true = result["od_flows"][later.ravel()], summed[later]
    return {
        "line": name,
        "miscount": error,
        "RMSE": np.sqrt(np.mean((flows["estimate"] - true) ** 2)),
        "IPF on true sums": np.sqrt(np.mean((fitted(summed.sum(axis=1), summed.sum(axis=0))[later] - true) ** 2)),
        "coverage %": 100 * ((flows["lower"] <= true) & (true <= flows["upper"])).mean(),
        "converged": result.converged,
    }


def main(parts: list[str]) -> None:
    lines = dict(real_lines())
    if "real" in parts:
        show("Exact totals", [score(name, truth[None]) for name, truth in lines.items()])
    if "miscounts" in parts and "bus" in lines:
        rows = [score(f"bus, seed {seed}", lines["bus"][None], 0.08, seed) for seed in range(4)]
        show("Miscounts", [*rows, score("bus, learn", lines["bus"][None], 0.08, 4, total_error="learn")])
    if "runs" in parts:
        truths = [simulated_runs(np.random.default_rng(seed)) for seed in range(3)]
        show("100 runs", [score("simulated", truth, error) for truth, error in zip(truths, (0, 0, 0.08), strict=True)])


if __name__ == "__main__":
    main(sys.argv[1:] or ["real", "miscounts", "runs"])
