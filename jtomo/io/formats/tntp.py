"""The TNTP text files of the Transportation Networks collection: networks, nodes, trips and flows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.errors import InputError
from jtomo.io.formats.delay_fields import DelayFields, rising
from jtomo.io.reading import Reading
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes
from jtomo.network.graph import DelayCurves, Network

_LINK_FIELDS = {"from_node": 0, "to_node": 1, "capacity": 2, "length": 3, "time": 4}
_LATER_FIELDS = {"B": 5, "power": 6, "toll": 8}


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
    tails, heads = table.ids("from_node").tolist(), table.ids("to_node").tolist()
    nodes = sorted({*tails, *heads}, key=int)
    links = _link_ids(table)
    points = {}
    node_file = path.with_name(re.sub(r"(?i)_net(?=\.)", "_node", path.name))
    if node_file != path and node_file.exists():
        rows = _rows(decode(read_bytes(node_file), node_file, reading), node_file, {"node": 0, "x": 1, "y": 2}, reading)
        points = dict(
            zip(rows.ids("node"), np.c_[rows.numbers("x", signed=True), rows.numbers("y", signed=True)], strict=True)
        )
    times = table.numbers("time")
    return Network(
        links=links.tolist(),
        tails=tails,
        heads=heads,
        times=times,
        zones={node: [node] for node in nodes if int(node) <= stated.get("NUMBER OF ZONES", np.inf)},
        closed=frozenset(node for node in nodes if int(node) < stated.get("FIRST THRU NODE", 1)),
        shapes={
            link: np.array([points[tail], points[head]])
            for link, tail, head in zip(links, tails, heads, strict=True)
            if tail in points and head in points
        },
        notes=reading.notes,
        delays=_delays(text, DelayFields(table, links.to_numpy()), times),
    )


def flows(text: str, path: Path, reading: Reading) -> Table:
    if re.search(r"(?im)^\s*(<FIRST THRU NODE>|Origin\s+\d)", text):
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
