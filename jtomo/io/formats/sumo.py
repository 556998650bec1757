"""SUMO's networks and zone files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jtomo.base.errors import InputError, counted, listing, option
from jtomo.io.formats.delay_fields import LANE_RULE, USUAL_B, USUAL_POWER, lane_capacities
from jtomo.io.formats.xml import Element, read_elements
from jtomo.io.reading import Reading
from jtomo.io.tables.text import decode, read_bytes
from jtomo.network.graph import DelayCurves, Network


class _Road(NamedTuple):
    length: float
    lane_speeds: list[float]
    connector: bool


def network(text: str, path: Path, reading: Reading) -> Network:
    """The edges and turns that a passenger car may use. Internal edges are part of the turns."""
    edges, lanes, turns, location = {}, set(), [], {}
    roads: dict[str, _Road] = {}
    zones = [] if reading.zones is None else _zone_file(Path(reading.zones), reading)

    def visit(element: Element) -> None:
        if element.tag == "location":
            location.update(element.attributes)
        elif element.tag == "taz" and reading.zones is None:
            zones.append(element)
        elif element.tag == "connection" and _for_cars(element):
            turns.append([(element.text(end), element.attributes.get(f"{end}Lane", "0")) for end in ("from", "to")])
        elif element.tag == "edge" and element.attributes.get("function", "normal") in ("normal", "connector"):
            speeds = []
            for number, lane in enumerate(child for child in element.children if child.tag == "lane"):
                if _for_cars(lane):
                    lanes.add((element.text("id"), lane.attributes.get("index", str(number))))
                    time = lane.number("length") / max(lane.number("speed"), 0.1)
                    edges[element.text("id")] = element.text("from"), element.text("to"), time, _shape(lane)
                    speeds.append(lane.number("speed"))
                    connector = element.attributes.get("function") == "connector"
                    roads[element.text("id")] = _Road(lane.number("length"), speeds, connector)

    if read_elements(text, path, visit, reading) != "net" or not edges:
        raise InputError(f"{path}: not a SUMO network with edges for cars. Give the file named *.net.xml.")
    number_of = {edge: n for n, edge in enumerate(edges)}
    tails, heads, times, shapes = zip(*edges.values(), strict=True)
    allowed = sorted({(number_of[a[0]], number_of[b[0]]) for a, b in turns if a in lanes and b in lanes})
    projection = location.get("projParameter", "!")
    offset = np.array(location.get("netOffset", "0,0").split(",")[:2], float) * (projection != "!")
    return Network(
        links=list(edges),
        tails=tails,
        heads=heads,
        times=np.array(times),
        link_zones=_zones(zones, number_of, reading) or None,
        turns=np.array(allowed, int).reshape(-1, 2),
        shapes={edge: shape - offset for edge, shape in zip(edges, shapes, strict=True) if len(shape) > 1},
        crs="none" if projection == "!" else projection,
        notes=reading.notes,
        delays=_delays(list(roads.values())),
    )


def _zones(
    elements: list[Element], number_of: dict[str, int], reading: Reading
) -> dict[str, tuple[list[int], list[int]]]:
    """The edges on which each <taz> starts its trips, and those on which it ends them."""
    zones, strays, weighted = {}, set(), []
    for taz in elements:
        sides = []
        for tag in ("tazSource", "tazSink"):
            weights = dict.fromkeys(taz.attributes.get("edges", "").split(), 1.0)
            weights |= {child.text("id"): child.number("weight", 1) for child in taz.children if child.tag == tag}
            strays |= weights.keys() - number_of.keys()
            sides.append([number_of[edge] for edge, weight in weights.items() if weight and edge in number_of])
            if len(set(weights.values()) - {0}) > 1:
                weighted.append(taz.text("id"))
        zones[taz.text("id")] = tuple(sides)
    if strays:
        reading.notes.append(f"{elements[0].path}: left out edges that no car may use: {listing(sorted(strays), 5)}.")
    if weighted:
        reading.notes.append(
            f"{elements[0].path}: the `weight` of sources and sinks is not read, so trips take the quickest, "
            f"in zone {listing(dict.fromkeys(weighted), 5)}."
        )
    return zones


def _zone_file(path: Path, reading: Reading) -> list[Element]:
    elements: list[Element] = []
    read_elements(decode(read_bytes(path), path, reading), path, elements.append, reading)
    if not (zones := [element for element in elements if element.tag == "taz"]):
        raise InputError(f"{path}: holds no <taz>. Give SUMO's zone file as {option('zones')}.")
    return zones


def _delays(roads: list[_Road]) -> DelayCurves:
    """SUMO has no capacities or delay curves, so each lane that a car may use gets the usual ones for its speed."""
    connectors = np.array([road.connector for road in roads])
    assumed = []
    if not connectors.all():
        links = counted(int((~connectors).sum()), "link")
        assumed += [
            f"The capacity of {links} is taken from the lanes open to cars and their speed: {LANE_RULE}.",
            f"The delay curve's b is taken as {USUAL_B:g} and its power as {USUAL_POWER:g} on {links}.",
        ]
    if connectors.any():
        assumed.append(f"The time is taken as constant on {counted(int(connectors.sum()), 'connector')}.")
    return DelayCurves(
        capacities=np.array([lane_capacities(3.6 * np.array(road.lane_speeds)).sum() for road in roads]),
        b=np.where(connectors, 0, USUAL_B),
        power=np.full(len(roads), USUAL_POWER),
        lengths=np.array([road.length for road in roads]),
        time_unit="seconds",
        assumed=tuple(assumed),
    )


def _for_cars(element: Element) -> bool:
    allowed, banned = (
        set(element.attributes.get(name, default).split()) for name, default in (("allow", "all"), ("disallow", ""))
    )
    return bool(allowed & {"all", "passenger"}) and not banned & {"all", "passenger"}


def _shape(lane: Element) -> np.ndarray:
    try:
        return np.array([point.split(",")[:2] for point in lane.attributes.get("shape", "").split()], float)
    except ValueError as error:
        raise lane.error("the lane's shape cannot be read. Give points such as 1.5,2.0 between spaces.") from error
