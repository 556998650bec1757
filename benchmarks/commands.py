"""The whole command with default options, beside the released one: seconds, peak memory and exit status.

Each run has an empty compilation cache, unless its row says warm. Both versions run with their bytecode compiled, as
an installed package does, and with Matplotlib's list of fonts made. Memory is that of all the command's processes
together, with shared pages counted once.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import jtomo
from benchmarks import flows_sampler, matrix, roads
from benchmarks.assignment import read_roads
from benchmarks.common import ROOT, data, show

RELEASE = "cb6e2b3"
_SECONDS_BETWEEN_LOOKS = 0.05


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    status: int


def peak_memory(process: psutil.Popen) -> int:
    """Wait for a process, and give the most that its resident bytes and its descendants' private ones came to."""
    peak, private = 0, {}
    while process.poll() is None:
        with suppress(psutil.Error):
            children = process.children(recursive=True)
            # Pages stop being private when their process forks again, so each process counts at its largest.
            private = {child.pid: max(private.get(child.pid, 0), child.memory_full_info().uss) for child in children}
            peak = max(peak, process.memory_info().rss + sum(private.values()))
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    return peak


class Bench:
    """The two versions, with a scratch folder to run them in."""

    def __init__(self, folder: Path, runs: int) -> None:
        self.folder, self.runs = folder, runs
        self.sources = {"released": folder / "released", "this": ROOT.resolve()}
        self.sources["released"].mkdir()
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=self.sources["released"], check=True)
        self._primed: set[tuple[str, str]] = set()

    def fresh(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def run(self, version: str, arguments: list[Any], cache: Path | None = None) -> Cost:
        """One command, after its job's demo has compiled the bytecode that it needs."""
        job = {"demo": "flows", "routes": "flows"}.get(arguments[0], arguments[0])
        if (version, job) not in self._primed:
            self._primed.add((version, job))
            self.run(version, ["demo", job])
        left_out = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
        environment = {name: value for name, value in os.environ.items() if name not in left_out} | {
            "PYTHONPATH": str(self.sources[version]),
            "PYTHONPYCACHEPREFIX": str(self.folder / "bytecode"),
            "MPLCONFIGDIR": str(self.folder / "matplotlib"),
            "XDG_CACHE_HOME": str(cache or self.fresh()),
        }
        with tempfile.TemporaryDirectory(dir=self.folder) as place:
            command, began = [sys.executable, "-m", "jtomo", *map(str, arguments)], time.perf_counter()
            process = psutil.Popen(command, cwd=place, env=environment, stdout=subprocess.DEVNULL)
            peak = peak_memory(process)
            return Cost(time.perf_counter() - began, peak / 1e9, process.returncode)

    def compare(self, title: str, arguments: list[Any], warm: bool = False) -> None:
        caches = {version: self.fresh() if warm else None for version in self.sources}
        for version, cache in caches.items() if warm else ():
            self.run(version, arguments, cache)
        costs: dict[str, list[Cost]] = {version: [] for version in self.sources}
        for _ in range(self.runs):
            for version, cache in caches.items():
                costs[version].append(self.run(version, arguments, cache))
        released = min(costs["released"]).seconds
        rows = [
            {"version": name} | row(runs) | {"× faster": released / min(runs).seconds} for name, runs in costs.items()
        ]
        show(f"{title}, the quickest of {self.runs}", rows)


def row(runs: list[Cost]) -> dict[str, Any]:
    """The quickest run's seconds, the largest memory of any, and every exit status seen."""
    statuses = ", ".join(map(str, sorted({run.status for run in runs})))
    return {"seconds": min(runs).seconds, "GB": max(run.gigabytes for run in runs), "exit": statuses}


def flags(**files: Path) -> list[str]:
    return [f"--{name}={path.resolve()}" for name, path in files.items()]


def regent(bench: Bench) -> None:
    bench.compare("Regent Road, cold", ["demo", "flows"])
    bench.compare("Regent Road, warm", ["demo", "flows"], warm=True)


def flows(bench: Bench, title: str, case: str, counts: str = "counts.csv", model: str = "poisson") -> None:
    if folder := data(case):
        files = flags(routes=folder / "routes.csv", prior=folder / "prior.csv", counts=folder / counts)
        bench.compare(title, ["flows", *files, f"--model={model}"])


def zones(bench: Bench) -> None:
    files, _ = matrix.write_city(bench.fresh(), 400)
    bench.compare("A matrix of 400 zones", ["matrix", *flags(**files)])


def sampler(bench: Bench) -> None:
    """The smallest bulk ESS a second of sampling at 256 chains, over the routes that cross a counter."""
    rows = []
    for case, (weight, draws) in flows_sampler.CASES.items():
        if (folder := flows_sampler.folder_of(case)) is None:
            continue
        files = flags(**{path.stem: path for path in flows_sampler.inputs(folder)})
        caches, best = {version: bench.fresh() for version in bench.sources}, dict.fromkeys(bench.sources, 0.0)
        for _, version in product(range(bench.runs), bench.sources):
            options = f"--prior-weight={weight}", "--chains=256", f"--draws={draws // 256}", *flags(out=bench.fresh())
            bench.run(version, ["flows", *files, *options], caches[version])
            result = jtomo.Result.load(options[-1].removeprefix("--out="))
            best[version] = max(best[version], flows_sampler.ess_per_second(result, folder).min())
        rows.append({"case": case, **best, "× faster": best["this"] / best["released"]})
    show(f"The smallest ESS a second at 256 chains, the best of {bench.runs}", rows)


def anaheim(bench: Bench) -> None:
    if (folder := data("formats/tntp")) is None:
        return
    roads.write(study := bench.fresh(), read_roads(folder, "Anaheim"), 1)
    steps: dict[str, list[Cost]] = {"routes": [], "flows": []}
    for _ in range(bench.runs):
        out = bench.fresh()
        given = flags(network=study / "roads_net.tntp", demand=study / "prior.csv", out=out)
        steps["routes"].append(bench.run("this", ["routes", *given]))
        found = flags(routes=out / "routes.csv", prior=out / "prior.csv", counts=study / "counts.csv")
        steps["flows"].append(bench.run("this", ["flows", *found, "--count-error=0.05"]))
    show(f"Anaheim, the quickest of {bench.runs}", [{"step": step} | row(runs) for step, runs in steps.items()])


_five_days = partial(flows, case="public/leicester", counts="counts_five_days.csv")
PARTS: dict[str, Callable[[Bench], None]] = {
    "regent": regent,
    "bengaluru": partial(flows, title="Bengaluru", case="public/bengaluru_flows"),
    "days": partial(_five_days, title="Leicester's five days"),
    "days-negbin": partial(_five_days, title="Leicester's five days, negbin", model="negbin"),
    "zones": zones,
    "sampler": sampler,
    "anaheim": anaheim,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=3, help="how many times each version runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.runs)
        for part in arguments.parts or PARTS:
            PARTS[part](bench)


if __name__ == "__main__":
    main()
