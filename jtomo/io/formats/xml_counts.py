"""Counts in XML: SUMO's edge, lane, turn and loop data, MATSim's counts and Cadyts's measurements."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted, listing, option
from jtomo.io.formats.sumo_detectors import on_edges
from jtomo.io.formats.xml import Element, read_elements
from jtomo.io.reading import Reading
from jtomo.io.tables.table import Table

_HOUR = 3600.0
# A count's row in the file, and its columns.
_Rows = list[tuple[int, dict[str, Any]]]


def counts(text: str, path: Path, reading: Reading) -> Table:
    """Columns `link, count`, with `start, end` in seconds and `sd` where the file has them."""
    elements: list[Element] = []
    root = read_elements(text, path, elements.append, reading)
    unread: Counter[str] = Counter()
    loops = [element for element in elements if "nVehContrib" in element.attributes]
    if root == "counts":
        rows = _matsim(elements)
    elif root == "measurements":
        rows = _cadyts(elements, unread)
    elif loops:
        names = _attributes(loops, ["nVehContrib"], path, reading)
        rows = [(loop.row, {"link": loop.text("id"), "count": _count(loop, names), **_span(loop)}) for loop in loops]
    else:
        rows = _edge_data(elements, unread, path, reading)
    if not rows:
        tags = listing(unread or dict.fromkeys(f"<{element.tag}>" for element in elements)) or "nothing"
        raise InputError(
            f"{path}: holds {tags}, and no counts that can be read. Give SUMO's edge data, edgeRelations or "
            "induction loop output, MATSim's <counts>, or Cadyts's <singlelink> measurements."
        )
    reading.notes.extend(f"{path}: left out {counted(times, f'{tag} element')}." for tag, times in unread.items())
    cells = pd.DataFrame([columns for _, columns in rows], [row for row, _ in rows])
    if loops:
        cells = on_edges(cells, path, reading)
    if "end" in cells and cells["end"].isna().any():
        # With no ends, a period is named by the second at which it begins.
        starts, cells = cells["start"], cells.drop(columns=["start", "end"])
        if starts.nunique() > 1:
            cells["period"] = [str(round(start)) for start in starts]
    return Table(str(path), cells, reading, ",")


def _edge_data(intervals: list[Element], unread: Counter[str], path: Path, reading: Reading) -> _Rows:
    items = [(interval, item) for interval in intervals if interval.tag == "interval" for item in interval.children]
    unread.update(f"<{item.tag}>" for _, item in items if item.tag not in ("edge", "edgeRelation", "param"))
    rows: _Rows = []
    for tag in ("edge", "edgeRelation"):
        chosen = [(interval, item) for interval, item in items if item.tag == tag]
        if not (parts := [part for _, item in chosen for part in _lanes(item)]):
            continue
        names = _attributes(parts, ["entered", "count"], path, reading)
        if not reading.count_attribute and names == ["entered"] and any(part.number("departed", 0) for part in parts):
            reading.notes.append(
                f"{path}: the counts were read from `entered`, which leaves out vehicles that depart on an edge. "
                f"If this is SUMO's own output, give {option('count_attribute', 'entered+departed')}."
            )
        for interval, item in chosen:
            via = item.attributes.get("via", "").split()
            link = item.text("id") if tag == "edge" else ">".join([item.text("from"), *via, item.text("to")])
            count = sum(_count(part, names) for part in _lanes(item))
            rows.append((item.row, {"link": link, "count": count, **_span(interval)}))
    return rows


def _lanes(edge: Element) -> list[Element]:
    return [child for child in edge.children if child.tag == "lane"] or [edge]


def _attributes(elements: list[Element], usual: list[str], path: Path, reading: Reading) -> list[str]:
    """The attributes that add up to the count. The one that was asked for may be meant for the edges alone."""
    present = dict.fromkeys(name for element in elements for name in element.attributes)
    choices = [reading.count_attribute] if reading.count_attribute else usual
    usable = [choice.split("+") for choice in choices if set(choice.split("+")) <= set(present)]
    if not usable and elements[0].tag == "edgeRelation" and "count" in present:
        return ["count"]
    if len(usable) != 1:
        raise InputError(
            f"{path}: its {elements[0].tag}s have the attributes: {listing(present, 20) or 'none'}. "
            f"Name the count with {option('count_attribute')}."
        )
    return usable[0]


def _count(element: Element, names: list[str]) -> float:
    return sum(element.number(name, 0) for name in names) if names[0] in element.attributes else np.nan


def _span(interval: Element) -> dict[str, float]:
    return {"start": float(interval.number("begin", 0)), "end": interval.number("end", np.nan)}


def _matsim(stations: list[Element]) -> _Rows:
    """Hour 1 runs from midnight to 01:00."""
    rows: _Rows = []
    for station in stations:
        for volume in (child for child in station.children if child.tag == "volume"):
            if (hour := volume.number("h")) < 1:
                raise volume.error("MATSim's hours count from 1, which is 00:00 to 01:00. Renumber them.")
            span = {"start": (hour - 1) * _HOUR, "end": hour * _HOUR}
            rows.append((volume.row, {"link": station.text("loc_id"), "count": volume.number("val"), **span}))
    return rows


def _cadyts(measurements: list[Element], unread: Counter[str]) -> _Rows:
    rows: _Rows = []
    for item in measurements:
        if item.tag != "singlelink":
            unread[f"<{item.tag}>"] += 1
            continue
        start, end, kind = item.number("start"), item.number("end"), item.attributes.get("type", "COUNT_VEH")
        if kind not in ("COUNT_VEH", "FLOW_VEH_H"):
            raise item.error(f"the type is {kind[:40]!r}. Give COUNT_VEH or FLOW_VEH_H.")
        scale = (end - start) / _HOUR if kind == "FLOW_VEH_H" else 1
        columns = {"link": item.text("link"), "count": scale * item.number("value"), "start": start, "end": end}
        if "stddev" in item.attributes:
            columns["sd"] = scale * item.number("stddev")
        rows.append((item.row, columns))
    return rows
