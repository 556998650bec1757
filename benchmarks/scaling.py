"""`flows` on two cores against one, and at its usual size against ten times that. Pinning cores needs Linux."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import command, show


def corridors(folder: Path, number: int) -> list[str]:
    """Separate lines of 25 counted links, each with a route between every two of its stops: 325 routes a line."""
    generator = np.random.default_rng(0)
    trips = [(line, first, last) for line in range(number) for first in range(25) for last in range(first + 1, 26)]
    routes = pd.DataFrame(
        [(f"{n}.{a}", f"{n}.{b}", " ".join(f"{n}:{link}" for link in range(a, b))) for n, a, b in trips],
        columns=["origin", "destination", "links"],
    ).assign(flow=generator.lognormal(2, 1, len(trips)))
    crossings = routes.assign(link=routes["links"].str.split(), count=generator.poisson(routes["flow"])).explode("link")
    crossings.groupby("link")["count"].sum().to_csv(folder / "counts.csv")
    routes.to_csv(folder / "routes.csv", index_label="route")
    return [f"--routes={folder}/routes.csv", f"--prior={folder}/routes.csv", f"--counts={folder}/counts.csv"]


def run(lines: int, *options: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        cost = command("flows", *corridors(Path(out), lines), "--prior-weight=0.5", *options, "--out", out)
        return (
            {"routes": 325 * lines}
            | cost
            | {"sampling s": json.loads((Path(out) / "summary.json").read_text())["seconds"]["sampling"]}
        )


def main() -> None:
    cores, seconds = sorted(os.sched_getaffinity(0)), {1: [], 2: []}
    # They take turns, so that a slow spell of the machine falls on both.
    for number in (1, 2) * 5:
        os.sched_setaffinity(0, cores[:number])
        seconds[number].append(run(1, "--chains=256", "--draws=128")["sampling s"])
    os.sched_setaffinity(0, cores)
    one, two = np.median(seconds[1]), np.median(seconds[2])
    row = {"one core s": one, "two cores s": two, "efficiency": one / two / 2}
    show("The same 256 chains on one core and on two, the middle of five runs", [row])
    show(
        "The default run, to convergence",
        [{"method": method} | run(lines, f"--method={method}") for method in ("mcmc", "map") for lines in (1, 10)],
    )


if __name__ == "__main__":
    main()
