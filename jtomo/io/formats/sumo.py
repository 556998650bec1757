"""SUMO's network, route and edge-data files."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted, listing
from jtomo.io.formats.delay_fields import LANE_RULE, USUAL_B, USUAL_POWER, lane_capacities
from jtomo.io.formats.xml import Element, read_elements
from jtomo.io.reading import Reading
from jtomo.io.tables.table import Table
from jtomo.network.graph import DelayCurves, Network

_A_DAY = 86_400.0


class _Road(NamedTuple):
    length: float
    lane_speeds: list[float]
    connector: bool


def network(text: str, path: Path, reading: Reading) -> Network:
    """The edges and turns that a passenger car may use. Internal edges are part of the turns."""
    edges, lanes, turns, location = {}, set(), [], {}
    roads: dict[str, _Road] = {}

    def visit(element: Element) -> None:
        if element.tag == "location":
            location.update(element.attributes)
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

    if read_elements(text, path, visit) != "net" or not edges:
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
        turns=np.array(allowed, int).reshape(-1, 2),
        shapes={edge: shape - offset for edge, shape in zip(edges, shapes, strict=True) if len(shape) > 1},
        crs="none" if projection == "!" else projection,
        notes=reading.notes,
        delays=_delays(list(roads.values())),
    )


def demand(text: str, path: Path) -> pd.DataFrame:
    """A row for each distinct route, or trip without one: `route, origin, destination, links`, and vehicles as `value`."""
    named: dict[str, list[tuple[str, float]]] = {}
    vehicles, rows, names = defaultdict(float), {}, {}

    def note(key: tuple[str, str, str], number: float, element: Element) -> None:
        vehicles[key] += number
        rows.setdefault(key, element.row)

    def choices(element: Element) -> list[tuple[str, float]]:
        """The routes, with their shares, that a <route> or a <routeDistribution> stands for."""
        if element.tag == "routeDistribution":
            listed = [
                (choices(child)[0][0], child.number("probability", 1))
                for child in element.children
                if child.tag == "route"
            ]
            ids = element.attributes.get("routes", "").split()
            weights = element.attributes.get("probabilities", "").split() or ["1"] * len(ids)
            listed += [(refer(name, element)[0][0], float(weight)) for name, weight in zip(ids, weights, strict=False)]
            found = [(edges, weight / (sum(weight for _, weight in listed) or 1)) for edges, weight in listed]
        elif "refId" in element.attributes:
            return refer(element.text("refId"), element)
        else:
            found = [(" ".join(element.text("edges").split()), 1.0)]
            if not found[0][0]:
                raise element.error("the route has no edges. Add them.")
            note(_key(found[0][0]), 0, element)
            if "id" in element.attributes:
                names.setdefault(found[0][0], element.text("id"))
        if "id" in element.attributes:
            named[element.text("id")] = found
        return found

    def refer(name: str, element: Element) -> list[tuple[str, float]]:
        if name not in named:
            raise element.error(f"route {name!r} is not defined before it is used. Define it above.")
        return named[name]

    def visit(element: Element, interval: Element | None = None) -> None:
        if element.tag == "interval":
            for child in element.children:
                visit(child, element)
        elif element.tag in ("route", "routeDistribution"):
            choices(element)
        elif element.tag in ("vehicle", "trip", "flow"):
            number = _vehicles(element, interval) if element.tag == "flow" else 1
            inner = [child for child in element.children if child.tag in ("route", "routeDistribution")]
            if inner or "route" in element.attributes:
                for edges, share in choices(inner[0]) if inner else refer(element.text("route"), element):
                    note(_key(edges), share * number, element)
            else:
                origin, destination = (
                    element.attributes.get(f"{end}Taz") or element.text(end) for end in ("from", "to")
                )
                note((origin, destination, ""), number, element)

    read_elements(text, path, visit)
    if not vehicles:
        raise InputError(f"{path}: holds no routes, vehicles, trips or flows. Give a SUMO route file.")
    cells = pd.DataFrame(list(vehicles), list(rows.values()), ["origin", "destination", "links"], dtype=str)
    unused = _unused_ids(set(names.values()))
    return cells.assign(
        route=[names.get(links) or next(unused) for links in cells["links"]], value=list(vehicles.values())
    )


def counts(text: str, path: Path, reading: Reading) -> Table:
    """Edge data. With several intervals, a period is named by the second at which it begins."""
    edges: list[tuple[Element, Element]] = []
    read_elements(
        text, path, lambda interval: edges.extend((interval, edge) for edge in interval.children if edge.tag == "edge")
    )
    present = dict.fromkeys(name for _, edge in edges for name in edge.attributes)
    choices = [reading.count_attribute] if reading.count_attribute else ["entered", "count"]
    usable = [choice.split("+") for choice in choices if set(choice.split("+")) <= set(present)]
    if len(usable) != 1:
        raise InputError(
            f"{path}: its edges have the attributes: {listing(present, 20) or 'none'}. Name the count with --count-attribute."
        )
    if (
        not reading.count_attribute
        and usable[0] == ["entered"]
        and any(edge.number("departed", 0) for _, edge in edges)
    ):
        reading.notes.append(
            f"{path}: the counts were read from `entered`, which leaves out vehicles that depart on an edge. "
            "If this is SUMO's own output, give --count-attribute entered+departed."
        )

    def count(edge: Element) -> float:
        return sum(edge.number(name, 0) for name in usable[0]) if usable[0][0] in edge.attributes else np.nan

    rows = [(str(round(interval.number("begin", 0))), edge.text("id"), count(edge)) for interval, edge in edges]
    cells = pd.DataFrame(rows, [edge.row for _, edge in edges], ["period", "link", "count"])
    return Table(str(path), cells if cells["period"].nunique() > 1 else cells.drop(columns="period"), reading, ",")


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


def _key(edges: str) -> tuple[str, str, str]:
    return edges.partition(" ")[0], edges.rpartition(" ")[2], edges


def _unused_ids(taken: set[str]) -> Iterator[str]:
    return (name for number in range(1, 2**62) if (name := f"r{number}") not in taken)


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


def _vehicles(flow: Element, interval: Element | None) -> float:
    """How many vehicles a <flow> is expected to release."""
    if "number" in flow.attributes:
        return flow.number("number")
    begin = flow.number("begin", interval.number("begin", 0) if interval else 0)
    seconds = flow.number("end", interval.number("end", begin + _A_DAY) if interval else begin + _A_DAY) - begin
    if (period := flow.attributes.get("period", "")).startswith("exp("):
        return seconds * flow._replace(attributes={"period": period[4:-1]}).number("period")
    if period:
        return np.ceil(seconds / max(flow.number("period"), 1e-3))
    if "probability" in flow.attributes:
        return seconds * flow.number("probability")
    return seconds * flow.number("perHour" if "perHour" in flow.attributes else "vehsPerHour") / 3600
