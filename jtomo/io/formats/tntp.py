"""The TNTP text files of the Transportation Networks collection: networks, nodes, trips and flows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.errors import InputError, counted
from jtomo.io.formats.delay_fields import DelayFields, rising
from jtomo.io.formats.gmns_units import metres_along
from jtomo.io.reading import Reading
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes
from jtomo.network.graph import DelayCurves, Network

_LINK_FIELDS = {"from_node": 0, "to_node": 1, "capacity": 2, "length": 3, "time": 4}
_LATER_FIELDS = {"B": 5, "power": 6, "toll": 8}
# Three miles: no unit of length is that long.
_MOST_METRES_A_UNIT = 5000


def is_tntp(path: Path, head: str) -> bool:
    return ".tntp" in map(str.lower, path.suffixes) or bool(
        re.search(r"(?im)^\s*<(NUMBER OF \w+|END OF METADATA)>", head)
    )


def network(text: str, path: Path, reading: Reading) -> Network:
    """Coordinates come from the `_node` file beside it, if there is one."""
    stated = _metadata(text)
    if "NUMBER OF LINKS" not in stated:
        raise InputError(
            f"{path}: not a TNTP network, since it has no <NUMBER OF LINKS>. Give the file named *_net.tntp."
        )
    table = _rows(text, path, _LINK_FIELDS, reading, _LATER_FIELDS)
    if stated["NUMBER OF LINKS"] != len(table):
        raise InputError(
            f"{path}: {len(table):,} links, where the header says {stated['NUMBER OF LINKS']:,.0f}. Correct one of them."
        )
    links, times = _link_ids(table), table.numbers("time", infinite=True)
    nodes = sorted({*table.ids("from_node"), *table.ids("to_node")}, key=int)
    if not (passable := np.isfinite(times)).all():
        reading.notes.append(f"{path}: left out {counted(int((~passable).sum()), 'link')} of infinite time.")
        table, links, times = table.only(passable), links[passable], times[passable]
    tails, heads = table.ids("from_node").tolist(), table.ids("to_node").tolist()
    points = _points(path, reading)
    shapes = {
        link: np.array([points[tail], points[head]])
        for link, tail, head in zip(links, tails, heads, strict=True)
        if tail in points and head in points
    }
    fields = DelayFields(table, links.to_numpy())
    curves = _delays(text, fields, times)
    if shapes and _unlike_degrees(shapes, links.tolist(), curves.lengths):
        reading.notes.append(
            f"{path}: its nodes' coordinates name no system, and maps take them for degrees, though they do not fit "
            "the links' lengths. Give longitudes and latitudes, if the map's place matters."
        )
    return Network(
        links=links.tolist(),
        tails=tails,
        heads=heads,
        times=times,
        zones={node: [node] for node in _zones(nodes, stated.get("NUMBER OF ZONES", np.inf), path, reading)},
        closed=frozenset(node for node in nodes if int(node) < stated.get("FIRST THRU NODE", 1)),
        shapes=shapes,
        notes=reading.notes,
        delays=curves,
    )


def flows(text: str, path: Path, reading: Reading) -> Table:
    # Some flow files have a network's metadata, but their rows are shorter.
    widths = (len(re.findall(r"[^\s;:]+", line)) for _, line in _lines(text) if line[0].isdigit())
    is_network = re.search(r"(?im)^\s*<(FIRST THRU NODE|NUMBER OF LINKS)>", text) and next(widths, 0) > 4
    if (is_network and not re.search(r"(?i)\bvolume\b", text)) or re.search(r"(?im)^\s*Origin\s+\d", text):
        raise InputError(f"{path}: a TNTP network or trips file holds no counts. Give the file named *_flow.tntp.")
    table = _rows(text, path, {"from_node": 0, "to_node": 1, "count": 2}, reading)
    return Table(table.name, table.cells.assign(link=_link_ids(table)), reading, ",")


def trips(text: str, path: Path, reading: Reading) -> pd.DataFrame:
    """Columns `origin, destination, value`, indexed by line."""
    rows, origin = [], None
    for number, line in _lines(text):
        if start := re.fullmatch(r"(?i)origin\s+(\d+)", line):
            origin = start[1]
            continue
        entries = [re.fullmatch(r"\s*(\d+)\s*:\s*(\S+)\s*", entry) for entry in line.split(";") if entry.strip()]
        if origin is None or not all(entries):
            raise InputError(
                f"{path}, row {number}: not TNTP trips. Write `Origin 1`, then entries such as `2 : 100.0;`."
            )
        rows += [(number, origin, *entry.groups()) for entry in entries if entry]
    cells = pd.DataFrame(rows, columns=["row", "origin", "destination", "value"]).set_index("row")
    values = Table(str(path), cells, reading, ",").numbers("value")
    stated = _metadata(text).get("TOTAL OD FLOW")
    if stated is not None and not np.isclose(values.sum(), stated, rtol=1e-3):
        reading.notes.append(f"{path}: the trips add up to {values.sum():,.7g}, but the header says {stated:,.7g}.")
    return cells.assign(value=values)


def _zones(nodes: list[str], stated: float, path: Path, reading: Reading) -> list[str]:
    """The nodes numbered up to the stated number, or all of them where there are as many zones as nodes."""
    zones = nodes if stated >= len(nodes) else [node for node in nodes if int(node) <= stated]
    if stated and not zones:
        reading.notes.append(f"{path}: no node is numbered up to <NUMBER OF ZONES>, so every node is taken as a zone.")
    return zones or (nodes if stated else [])


def _points(path: Path, reading: Reading) -> dict[str, np.ndarray]:
    """The coordinates in the file named as the network, with `node` or `nodes` for `net`, in any case."""
    names = {re.sub(r"(?<![a-z])net(?:work)?(?=\.)", word, path.name.lower()) for word in ("node", "nodes")}
    beside = sorted(file for file in path.parent.glob("*") if file.name.lower() in names - {path.name.lower()})
    if not beside:
        return {}
    text = decode(read_bytes(beside[0]), beside[0], reading)
    swapped = bool(re.match(r"(?i)[\s~]*\w+\s+(y|lat\w*)\s+(x|lon\w*)\b", text))
    rows = _rows(text, beside[0], {"node": 0, "x": 1 + swapped, "y": 2 - swapped}, reading)
    coordinates = np.c_[rows.numbers("x", signed=True), rows.numbers("y", signed=True)]
    return dict(zip(rows.ids("node"), coordinates, strict=True))


def _unlike_degrees(shapes: dict[str, np.ndarray], links: list[str], lengths: np.ndarray | None) -> bool:
    """Whether coordinates that could be degrees make links far too long, or put them in the sea round (0, 0)."""
    points = np.abs(np.concatenate(list(shapes.values())))
    if (points > [180, 90]).any():
        return False
    stated = np.zeros(1) if lengths is None else lengths[[link in shapes for link in links]]
    too_long = 0 < _MOST_METRES_A_UNIT * stated.sum() < metres_along(list(shapes.values())).sum()
    return bool(too_long or (points < 4).all())


def _delays(text: str, fields: DelayFields, times: Float[np.ndarray, " link"]) -> DelayCurves:
    capacities = fields.numbers("capacity", signed=True, infinite=True)
    b, power = fields.shape(fields.numbers("B"), fields.numbers("power"))
    fields.fault(
        rising(b, power, times) & (fields.blank("capacity") | (capacities <= 0)),
        "capacity",
        "is not above 0, though its time rises with flow. Give a capacity, or a B of 0 for a constant time.",
    )
    in_minutes = re.search(r"(?im)^\s*[~<].*(?:fftt|time)\s*\(min\w*\)", text)
    return fields.curves(
        capacities,
        b,
        power,
        lengths=fields.priced("length"),
        tolls=fields.priced("toll"),
        distance_weight=_factor(text, "DISTANCE FACTOR", fields),
        toll_weight=_factor(text, "TOLL FACTOR", fields),
        time_unit="minutes" if in_minutes else None,
    )


def _factor(text: str, name: str, fields: DelayFields) -> float:
    if not (found := re.search(rf"(?im)^[ \t]*<{name}>[ \t]*([^\s~;]+)", text)):
        return 0.0
    with suppress(ValueError):
        if 0 <= float(found[1]) < np.inf:
            return float(found[1])
    row = text.count("\n", 0, found.start()) + 1
    fields.faults.append(f"{fields.table.name}, row {row}: <{name}> is {found[1][:60]!r}. Give a number from 0 up.")
    return 0.0


def _metadata(text: str) -> dict[str, float]:
    return {
        name.upper(): float(value)
        for name, value in re.findall(r"(?m)^\s*<([^>\n]+)>\s*(\d+\.?\d*(?:[eE]\+?\d+)?)", text)
    }


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (content := line.partition("~")[0].strip()) and not content.startswith("<"):
            yield number, content


def _rows(
    text: str, path: Path, columns: dict[str, int], reading: Reading, optional: dict[str, int] | None = None
) -> Table:
    """`columns` and `optional` give each field's place. A row may stop before the optional ones."""
    rows, places = {}, columns | (optional or {})
    nodes = [place for name, place in columns.items() if name.endswith("node")]
    for number, line in _lines(text):
        fields = line.replace(";", " ").replace(":", " ").split()
        if not fields or (not rows and not fields[0][0].isdigit()):
            continue
        if len(fields) <= max(columns.values()) or not all(fields[place].isdecimal() for place in nodes):
            raise InputError(
                f"{path}, row {number}: expected node numbers, in {max(columns.values()) + 1} fields or more. Mend the row."
            )
        rows[number] = [fields[place] if place < len(fields) else "" for place in places.values()]
    return Table(str(path), pd.DataFrame(list(rows.values()), list(rows), list(places), dtype=str), reading, ",")


def _link_ids(table: Table) -> pd.Series:
    """`tail-head`, and `tail-head_2` for a second link between the same nodes."""
    ids = table.cells["from_node"] + "-" + table.cells["to_node"]
    repeat = ids.groupby(ids).cumcount()
    return ids.where(repeat == 0, ids + "_" + (repeat + 1).astype(str))
