"""The route-flow sampler beside the published one, in bulk ESS a second, from 4 to 4,096 chains."""

import argparse
from pathlib import Path

import numpy as np

import jtomo
from benchmarks import published_sampler
from benchmarks.common import ROOT, data, show, start

# The prior weight, and the draws kept over all chains.
CASES = {"regent_road": (0.5, 2**18), "london_road": (0.2, 2**18), "leicester": (0.2, 2**15)}
FEWEST_DRAWS = 32


def inputs(folder: Path) -> list[Path]:
    return [folder / f"{name}.csv" for name in ("routes", "counts", "prior")]


def folder_of(case: str) -> Path | None:
    return ROOT / "jtomo/examples/flows" if case == "regent_road" else data(f"public/{case}")


def ess_per_second(result: jtomo.Result, folder: Path) -> np.ndarray:
    """Like the baseline, a result is judged on the routes that cross a counter."""
    assert result.draws is not None
    flows = result.draws["route_flow"].to_numpy()[:, :, 0, published_sampler.read_case(folder)[0].any(axis=0)]
    return published_sampler.bulk_ess(flows) / result.summary["seconds"]["sampling"]


def speed(case: str, folder: Path, chains: int, baseline: float) -> dict[str, float]:
    weight, draws = CASES[case]
    sampling = jtomo.Sampling(chains=chains, draws=int(np.clip(draws // chains, FEWEST_DRAWS, 2000)))
    result = jtomo.flows.estimate(jtomo.read_flows(*inputs(folder)), prior_weight=weight, sampling=sampling)
    seconds, rate = result.summary["seconds"], ess_per_second(result, folder)
    row = {
        "chains": chains,
        "smallest ESS/s": rate.min(),
        "median ESS/s": np.median(rate),
        "× baseline": rate.min() / baseline,
    }
    return row | {f"{phase} s": seconds[phase] for phase in ("setup", "compile", "warmup", "sampling")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 16, 64, 256, 1024, 4096])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    start(factorises=False)
    for case in arguments.cases:
        if (folder := folder_of(case)) is None:
            continue
        runs = [published_sampler.ess_per_second(folder, CASES[case][0]) for _ in range(3)]
        smallest, median = np.median([(rate.min(), np.median(rate)) for rate in runs], axis=0)
        title = f"{case}: the baseline's ESS/s, the middle of three runs, is {smallest:,.1f} smallest and {median:,.0f} median"
        show(title, [speed(case, folder, chains, smallest) for chains in arguments.chains])


if __name__ == "__main__":
    main()
