"""Invent the town of the modeller's tutorial: `python -m experiments.river_town` writes jtomo/examples/roads."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import jtomo

FOLDER = Path(jtomo.__file__).parent / "examples" / "roads"
COLUMNS, ROWS, WEST_BANK, BRIDGES = 8, 5, 3, {0: 1100, 2: 1500, 4: 1100}
ZONES = [(0, 0), (0, 2), (0, 4), (2, 1), (2, 3), (3, 2), (4, 2), (5, 0), (5, 3), (6, 1), (7, 2), (7, 4)]


def junction(column: int, row: int) -> int:
    return len(ZONES) + 1 + row * COLUMNS + column


def write_network(generator: np.random.Generator) -> None:
    """A street grid with a high street along its middle, cut by a river that has three bridges."""
    places = {
        junction(column, row): np.array([600.0 * column + 350 * (column > WEST_BANK), 550.0 * row])
        + generator.normal(0, 45, 2)
        for column, row in product(range(COLUMNS), range(ROWS))
    }
    roads = []
    for column, row in product(range(COLUMNS), range(ROWS)):
        if row + 1 < ROWS:
            roads.append((junction(column, row), junction(column, row + 1), 900, 35))
        if column + 1 < COLUMNS and (column != WEST_BANK or row in BRIDGES):
            capacity = BRIDGES[row] if column == WEST_BANK else 1500 if row == ROWS // 2 else 900
            roads.append((junction(column, row), junction(column + 1, row), capacity, 45 if row in BRIDGES else 35))
    for zone, place in enumerate(ZONES, 1):
        places[zone] = places[junction(*place)] + [-130, 150]
        roads.append((zone, junction(*place), 10000, 20))
    links = []
    for one, other, capacity, speed in roads:
        length = np.linalg.norm(places[one] - places[other]) / 1000
        fields = f"{capacity} {length:.3f} {60 * length / speed:.3f} 0.15 4 {speed} 0 1 ;\n"
        links += [f"{one} {other} {fields}", f"{other} {one} {fields}"]
    (FOLDER / "river_net.tntp").write_text(
        f"<NUMBER OF ZONES> {len(ZONES)}\n<NUMBER OF NODES> {len(places)}\n<FIRST THRU NODE> {len(ZONES) + 1}\n"
        f"<NUMBER OF LINKS> {len(links)}\n<END OF METADATA>\n\n~ An invented town. Kilometres, minutes, vehicles an hour.\n"
        "~ init_node term_node capacity length free_flow_time b power speed toll link_type ;\n" + "".join(links)
    )
    nodes = "".join(f"{node} {x:.0f} {y:.0f} ;\n" for node, (x, y) in sorted(places.items()))
    (FOLDER / "river_node.tntp").write_text("Node X Y ;\n" + nodes)


def write_study(generator: np.random.Generator) -> None:
    """Today's trips, an old matrix that is wrong by zone and by cell, and counts on a third of the streets."""
    origins, destinations = np.nonzero(1 - np.eye(len(ZONES)))
    distances = np.abs(np.array(ZONES)[origins] - np.array(ZONES)[destinations]).sum(axis=1)
    homes, jobs, leaving, arriving = generator.lognormal(0, [[0.3], [0.4], [0.25], [0.25]], (4, len(ZONES)))
    trips = homes[origins] * jobs[destinations] * np.exp(-0.08 * distances) * generator.lognormal(0, 0.2, len(origins))
    today = pd.DataFrame({"origin": origins + 1, "destination": destinations + 1, "flow": 13000 * trips / trips.sum()})
    errors = leaving[origins] * arriving[destinations] * generator.lognormal(0, 0.25, len(origins))
    today.round(1).to_csv(FOLDER / "true_matrix.csv", index=False)
    today.assign(flow=0.8 * errors * today["flow"]).round(1).to_csv(FOLDER / "old_matrix.csv", index=False)

    network = jtomo.read_network(FOLDER / "river_net.tntp")
    flows = jtomo.assignment.assign(network, jtomo.read_demand(FOLDER / "true_matrix.csv"))["link_flows"]
    streets = flows[[min(map(int, link.split("-"))) > len(ZONES) for link in flows["link"]]]
    counted = streets.sample(frac=1 / 3, random_state=generator).sort_index()
    counts = generator.poisson(counted["estimate"] * generator.lognormal(0, 0.03, len(counted)))
    pd.DataFrame({"link": counted["link"], "count": counts}).to_csv(FOLDER / "counts.csv", index=False)
    west, east = junction(WEST_BANK, ROWS // 2), junction(WEST_BANK + 1, ROWS // 2)
    (FOLDER / "roadworks.csv").write_text(f"link,capacity\n{west}-{east},750\n{east}-{west},750\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    generator = np.random.default_rng(0)
    write_network(generator)
    write_study(generator)
