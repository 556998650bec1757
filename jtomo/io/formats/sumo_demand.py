"""SUMO's routes, vehicles, trips, flows and zone relations."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted
from jtomo.io.formats.xml import Element, read_elements
from jtomo.io.reading import Reading

_A_DAY = 86_400.0
_MOST_REPEATED_EDGES = 1_000_000
_ROUTES = ("route", "routeDistribution")
_NOT_READ = ("person", "personFlow", "container", "containerFlow", "calibrator", "rerouter", "edgeRelation")


class _Way(NamedTuple):
    """A pair, with its route's edges if it has a route, and the edges at its ends if those are named."""

    origin: str
    destination: str
    links: str = ""
    first_edge: str = ""
    last_edge: str = ""


def demand(text: str, path: Path, reading: Reading) -> pd.DataFrame:
    """A row for each distinct route, or trip without one: `route, origin, destination, links`, and vehicles as `value`.

    `attrs["ends"]` says which ends are junctions or zones, and which edges the zones' trips use.
    """
    found = _Demand()
    read_elements(text, path, found.visit, reading)
    if not found.vehicles:
        raise InputError(f"{path}: holds no routes, vehicles, trips, flows or tazRelations. Give a SUMO route file.")
    reading.notes.extend(
        f"{path}: {what} is not read, and occurs {counted(times, 'time')}." for what, times in found.unread.items()
    )
    if len(found.spans) > 1:
        reading.notes.append(f"{path}: the tazRelations of {len(found.spans):,} intervals were added up.")
    # A route that is driven only in part, or between zones, is not also a route of its own.
    ways = [way for way, number in found.vehicles.items() if number or way not in found.stood_in_for]
    cells = pd.DataFrame(ways, [found.rows[way] for way in ways], list(_Way._fields), dtype=str)
    unused = _unused_ids(set(found.names.values()))
    cells["route"] = [found.names.pop(links, None) or next(unused) for links in cells["links"]]
    cells["value"] = [found.vehicles[way] for way in ways]
    ends = found.ends(cells)
    cells = cells.drop(columns=["first_edge", "last_edge"])
    if ends:
        cells.attrs["ends"] = ends
    return cells


class _Demand:
    def __init__(self) -> None:
        self.vehicles: dict[_Way, float] = defaultdict(float)
        self.rows: dict[_Way, int] = {}
        self.stood_in_for: set[_Way] = set()
        self.routes: dict[str, list[tuple[str, float]]] = {}
        self.names: dict[str, str] = {}
        self.scales: dict[str, float] = {}
        self.places: dict[str, set[str]] = {"Taz": set(), "Junction": set()}
        self.spans: set[tuple[str | None, ...]] = set()
        self.unread: Counter[str] = Counter()

    def visit(self, element: Element, interval: Element | None = None) -> None:
        if element.tag == "interval":
            for child in element.children:
                self.visit(child, element)
        elif element.tag in _ROUTES:
            self._choices(element)
        elif element.tag in ("vType", "vTypeDistribution"):
            self._scale(element)
        elif element.tag in ("vehicle", "trip", "flow"):
            number = _vehicles(element, interval) if element.tag == "flow" else 1
            self._travel(element, number * self.scales.get(element.attributes.get("type", "DEFAULT_VEHTYPE"), 1))
        elif element.tag == "tazRelation":
            way = _Way(element.text("from"), element.text("to"))
            self._add(way, element.number("count"), element)
            self.places["Taz"].update(way[:2])
            self.spans.add(tuple(map((interval or element).attributes.get, ("id", "begin", "end"))))
        elif element.tag in _NOT_READ:
            self.unread[f"<{element.tag}>"] += 1

    def ends(self, cells: pd.DataFrame) -> dict[str, list]:
        if not any(self.places.values()):
            return {}
        trips = cells[cells["value"] > 0]
        edges = [trips[edge].where(trips[edge] != "", trips[end]) for edge, end in _EDGE_AT_END.items()]
        sums = trips["value"].groupby([trips["origin"], trips["destination"], *edges], sort=False).sum()
        shares = sums / sums.groupby(level=[0, 1]).transform("sum")
        return {
            "zones": sorted(self.places["Taz"]),
            "junctions": sorted(self.places["Junction"]),
            "edges": shares.reset_index().to_numpy().tolist()
            if (trips[list(_EDGE_AT_END)] != "").any(axis=None)
            else [],  # pyright: ignore
        }

    def _add(self, way: _Way, number: float, element: Element) -> None:
        self.vehicles[way] += number
        self.rows.setdefault(way, element.row)

    def _travel(self, element: Element, number: float) -> None:
        inner = [child for child in element.children if child.tag in _ROUTES]
        if inner or "route" in element.attributes:
            for edges, share in self._choices(inner[0]) if inner else self._refer(element.text("route"), element):
                driven = _along(self._driven(edges, element))
                origin, destination = self._place(element, "from"), self._place(element, "to")
                way = driven._replace(origin=origin or driven.origin, destination=destination or driven.destination)
                if way != _along(edges):
                    self.stood_in_for.add(_along(edges))
                self._add(way, share * number, element)
            return
        origin, destination = (self._place(element, end) or element.text(end) for end in ("from", "to"))
        edges = (element.attributes.get(end, "") for end in ("from", "to"))
        self._add(_Way(origin, destination, "", *edges), number, element)
        for name in ("via", "viaJunctions", "departEdge", "arrivalEdge"):
            if name in element.attributes:
                self.unread[f"`{name}` on a trip with no route"] += 1
        if any(child.tag == "stop" for child in element.children):
            self.unread["<stop> on a trip with no route"] += 1

    def _place(self, element: Element, end: str) -> str | None:
        for kind, names in self.places.items():
            if name := element.attributes.get(end + kind):
                names.add(name)
                return name
        return None

    def _driven(self, edges: str, vehicle: Element) -> str:
        """The part of a route from `departEdge` to `arrivalEdge`, which count from 0."""
        if "departEdge" not in vehicle.attributes and "arrivalEdge" not in vehicle.attributes:
            return edges
        route = edges.split()
        places = {"departEdge": 0, "arrivalEdge": len(route) - 1}
        for name, usual in places.items():
            if vehicle.attributes.get(name) == "random":
                self.unread[f'`{name}="random"`'] += 1
            else:
                places[name] = int(vehicle.number(name, usual))
        first, last = places.values()
        if not first <= last < len(route):
            raise vehicle.error(f"departEdge and arrivalEdge must be in order, from 0 to {len(route) - 1}. Mend them.")
        return " ".join(route[first : last + 1])

    def _scale(self, element: Element) -> float:
        """How many vehicles SUMO loads for each one of this type, on average."""
        if element.tag == "vType":
            name = element.attributes.get("refId")
            scale = element.number("scale", 1) if name is None else self.scales.get(name, 1)
        else:
            types = (child for child in element.children if child.tag == "vType")
            members = [(self._scale(child), child.number("probability", 1)) for child in types]
            members += [(self.scales.get(name, 1), weight) for name, weight in _listed(element, "vTypes")]
            total = sum(weight for _, weight in members)
            scale = sum(scale * weight for scale, weight in members) / total if total else 1
        self.scales[element.attributes.get("id", "")] = scale
        return scale

    def _choices(self, element: Element) -> list[tuple[str, float]]:
        """The routes, with their shares, that a <route> or a <routeDistribution> stands for."""
        if element.tag == "routeDistribution":
            listed = [
                (self._choices(child)[0][0], child.number("probability", 1))
                for child in element.children
                if child.tag == "route" and not {"replacedOnEdge", "replacedAtTime"} & child.attributes.keys()
            ]
            listed += [(self._refer(name, element)[0][0], weight) for name, weight in _listed(element, "routes")]
            if not listed:
                raise element.error("the distribution has no route that is driven. Add one.")
            total = sum(weight for _, weight in listed) or 1
            found = [(edges, weight / total) for edges, weight in listed]
        elif "refId" in element.attributes:
            return self._refer(element.text("refId"), element)
        else:
            edges = _edges(element)
            found = [(edges, 1.0)]
            self._add(_along(edges), 0, element)
            if "id" in element.attributes:
                self.names.setdefault(edges, element.text("id"))
        if "id" in element.attributes:
            self.routes[element.text("id")] = found
        return found

    def _refer(self, name: str, element: Element) -> list[tuple[str, float]]:
        if name not in self.routes:
            raise element.error(f"route {name!r} is not defined before it is used. Define it above, or <include> it.")
        return self.routes[name]


_EDGE_AT_END = {"first_edge": "origin", "last_edge": "destination"}


def _edges(route: Element) -> str:
    edges, repeats = route.text("edges").split(), int(route.number("repeat", 0))
    if not edges:
        raise route.error("the route has no edges. Add them.")
    if repeats * len(edges) > _MOST_REPEATED_EDGES:
        raise route.error(f"`repeat` makes a route of more than {_MOST_REPEATED_EDGES:,} edges. Repeat it less.")
    return " ".join(edges * (1 + repeats))


def _listed(distribution: Element, attribute: str) -> list[tuple[str, float]]:
    names = distribution.attributes.get(attribute, "").split()
    weights = distribution.attributes.get("probabilities", "").split()
    numbers = [distribution._replace(attributes={"probabilities": text}).number("probabilities") for text in weights]
    return list(zip(names, numbers + [1.0] * len(names), strict=False))


def _along(edges: str) -> _Way:
    first, last = edges.partition(" ")[0], edges.rpartition(" ")[2]
    return _Way(first, last, edges, first, last)


def _unused_ids(taken: set[str]) -> Iterator[str]:
    return (name for number in range(1, 2**62) if (name := f"r{number}") not in taken)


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
