"""Counts by detector, from SUMO's loop output and dfrouter's flows, put on the edges that the detectors lie on."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted, listing, option
from jtomo.io.formats.xml import Element, read_elements
from jtomo.io.reading import Reading
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes

_DEFINITIONS = ("inductionLoop", "e1Detector", "detectorDefinition")
_FLOWS = Schema("counts", [("detector", "time", "qPKW")], ("qLKW",))


def dfrouter_flows(content: bytes, path: Path, reading: Reading) -> Table:
    """Cars plus lorries. `Time` is the minute at which an interval begins."""
    table = read_table(path, _FLOWS, reading, content)
    classes = [table.numbers(name, optional=True, signed=True) for name in ("qPKW", "qLKW") if name in table]
    # A negative flow marks a failed reading.
    counts = np.where(np.min(classes, axis=0) < 0, np.nan, np.sum(classes, axis=0))
    cells = pd.DataFrame({"link": table.ids("detector"), "count": counts}, table.cells.index)
    starts = 60 * table.numbers("time")
    if len(steps := np.diff(np.unique(starts))):
        cells = cells.assign(start=starts, end=starts + steps.min())
    return replace(table, cells=on_edges(cells, path, reading, required=False))


def on_edges(cells: pd.DataFrame, path: Path, reading: Reading, required: bool = True) -> pd.DataFrame:
    """`link` holds detectors' ids. An edge's lanes are added up, and several detectors on one lane are averaged."""
    lanes = _lanes(set(cells["link"]), path, reading)
    if not lanes and not required and reading.detectors is None:
        return cells
    if unknown := [name for name in cells["link"].unique() if name not in lanes]:
        raise InputError(
            f"{path}: the lane of detector {listing(unknown, 5)} is not known. "
            f"Give the file that defines the loops as {option('detectors')}."
        )
    span = [name for name in ("start", "end") if name in cells]
    Table(str(path), cells, reading).refuse(
        cells.duplicated(["link", *span]), "link", "detector {} is given twice for one interval. Keep one row."
    )
    lane = cells["link"].map(lanes)
    cells = cells.assign(lane=lane, link=lane.str.replace(r"_\d+$", "", regex=True), row=cells.index)
    by_lane = cells.groupby(["link", *span, "lane"], sort=False).agg(count=("count", "mean"), row=("row", "min"))
    by_edge = by_lane.groupby(["link", *span], sort=False).agg(
        count=("count", "sum"), lanes=("count", "count"), row=("row", "min")
    )
    edges = by_edge.reset_index().set_index("row").rename_axis(None)
    partial = edges["lanes"] < edges["link"].map(cells.groupby("link")["lane"].nunique())
    if partial.any():
        reading.notes.append(
            f"{path}: left out {counted(int(partial.sum()), 'count')} for which a lane has no reading of that "
            f"interval, on edge {listing(edges['link'][partial].unique(), 5)}."
        )
    if len(by_lane) < len(cells):
        reading.notes.append(f"{path}: detectors that lie on the same lane were averaged.")
    return edges.assign(count=edges["count"].mask(partial)).drop(columns="lanes")


def _lanes(wanted: set[str], path: Path, reading: Reading) -> dict[str, str]:
    """Each detector's lane, from the file that was named, or else from those beside the counts."""
    files = sorted(filter(_defines_loops, path.parent.glob("*.xml"))) if reading.detectors is None else []
    lanes: dict[str, str] = {}
    used: dict[Path, None] = {}

    def visit(element: Element) -> None:
        if element.tag in _DEFINITIONS and (name := element.text("id")) in wanted:
            if lanes.setdefault(name, element.text("lane")) != element.text("lane"):
                raise element.error(
                    f"detector {name!r} is also on another lane. Name one file as {option('detectors')}."
                )
            used[element.path] = None
        for child in element.children:
            visit(child)

    for file in files if reading.detectors is None else [Path(reading.detectors)]:
        read_elements(decode(read_bytes(file), file, reading), file, visit, reading)
    if lanes:
        reading.notes.append(
            f"{path}: the detectors of {listing(used)} were added up by edge. A lane with no detector adds nothing."
        )
    return lanes


def _defines_loops(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(2**20).replace(b"\0", b"")
    except OSError:
        return False
    return bool(re.search(rf"<(?:{'|'.join(_DEFINITIONS)})\s".encode(), head))
