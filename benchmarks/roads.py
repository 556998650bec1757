"""The matrix from counts on congested roads, beside Spiess's method, in studies whose truth is known."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jtomo
from benchmarks import road_studies
from benchmarks.assignment import read_roads
from benchmarks.common import command, data, show
from benchmarks.road_studies import Assignment, Roads

# Changes to `stale_study`. The last two have a prior that is a 20% sample, and one in which three zones have trebled.
DESIGNS = {
    "10% counted": {"share": 0.1},
    "60% counted": {"share": 0.6},
    "by zone only": {"zone_sd": 0.3, "cell_sd": 0.0},
    "by cell only": {"zone_sd": 0.0, "cell_sd": 0.5},
    "sampled": {},
    "new suburbs": {"zone_sd": 0.05, "cell_sd": 0.15},
}


def write(folder: Path, roads: Roads, seed: int, design: str = "") -> tuple[np.ndarray, ...]:
    prior, counted, counts, uncounted = road_studies.stale_study(roads, seed, **DESIGNS.get(design, {}))
    generator = np.random.default_rng([seed, 2])
    if design == "sampled":
        prior = 5.0 * generator.poisson(
            roads.trips / 5 * generator.lognormal(0, 0.2, roads.origin.max() + 1)[roads.origin]
        )
    if design == "new suburbs":
        grown = generator.choice(roads.origin.max() + 1, 3, replace=False)
        prior = prior / np.where(np.isin(roads.origin, grown) | np.isin(roads.destination, grown), 3, 1)
    road_studies.write_study(folder, roads, prior, counted, counts)
    return prior, counted, counts, uncounted


def score(result: jtomo.Result, roads: Roads, prior: np.ndarray, uncounted: np.ndarray) -> dict[str, float]:
    pairs, links = result["od_means"], result["link_flows"]
    matrix, road = road_studies.scores(roads, prior, uncounted, *(t["estimate"].to_numpy() for t in (pairs, links)))
    return {
        "matrix": matrix,
        "roads %": road,
        "pairs cover": pd.Series(roads.trips).between(pairs["lower"], pairs["upper"]).mean(),
        "roads cover": pd.Series(roads.flows).between(links["lower"], links["upper"])[uncounted].mean(),
        "converged": float(result.converged),
    }


def study(roads: Roads, seed: int, otherwise: bool, design: str = "") -> dict[str, float]:
    assign, roads = Assignment(roads), road_studies.driven_otherwise(roads, seed) if otherwise else roads
    with tempfile.TemporaryDirectory() as name:
        prior, counted, counts, uncounted = write(folder := Path(name), roads, seed, design)
        problem = jtomo.read_flows(None, folder / "counts.csv", folder / "prior.csv", network=folder / "roads_net.tntp")
    trips = road_studies.spiess(assign, prior, counted, counts)
    matrix, road = road_studies.scores(roads, prior, uncounted, trips, assign(trips))
    return score(jtomo.flows.estimate(problem), roads, prior, uncounted) | {
        "Spiess matrix": matrix,
        "Spiess roads %": road,
    }


def accuracy(folder: Path, cases: list[tuple[bool, str]], seeds: range) -> None:
    for name in ("SiouxFalls", "Anaheim"):
        roads, rows = read_roads(folder, name), []
        for otherwise, design in cases:
            means = pd.DataFrame([study(roads, seed, otherwise, design) for seed in seeds]).mean()
            rows.append({"drivers": "otherwise" if otherwise else "as filed", "design": design} | means.to_dict())
        show(f"{name}, the mean over seeds {seeds[0]} to {seeds[-1]}", rows)


def whole_command(folder: Path) -> None:
    chicago = read_roads(folder, "ChicagoSketch")
    busiest = np.sort(np.argsort(-chicago.trips)[:8000])
    part = chicago._replace(**{name: getattr(chicago, name)[busiest] for name in ("origin", "destination", "trips")})
    part = part._replace(trips=part.trips * chicago.trips.sum() / part.trips.sum())
    cases = {
        "Anaheim": read_roads(folder, "Anaheim"),
        "Chicago's 8,000 largest pairs, otherwise": road_studies.driven_otherwise(part, 1),
        "Chicago Sketch": chicago,
    }
    for name, roads in cases.items():
        with tempfile.TemporaryDirectory() as temporary:
            prior, counted, _, uncounted = write(out := Path(temporary), roads, 1)
            files = "--network", out / "roads_net.tntp", "--prior", out / "prior.csv", "--counts", out / "counts.csv"
            cost = command("flows", *files, "--out", out / "result")
            size = {"links": len(roads.flows), "pairs": len(prior), "counts": len(counted)}
            show(name, [size | cost | score(jtomo.Result.load(out / "result"), roads, prior, uncounted)])


PARTS = {
    "studies": lambda folder: accuracy(folder, [(False, ""), (True, "")], range(1, 6)),
    "designs": lambda folder: accuracy(folder, [(True, design) for design in DESIGNS], range(11, 14)),
    "command": whole_command,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    if folder := data("formats/tntp"):
        for part in parser.parse_args().parts or PARTS:
            PARTS[part](folder)


if __name__ == "__main__":
    main()
