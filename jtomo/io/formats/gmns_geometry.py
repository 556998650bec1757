"""The shapes of a GMNS network's links, and the lengths and times that they can stand in for."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import counted
from jtomo.io.formats.delay_fields import TOWN_SPEED
from jtomo.io.formats.gmns_folder import Folder
from jtomo.io.formats.gmns_units import link_ends, metres_along, units
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table

_GEOMETRY = Schema("geometry", [("geometry_id", "geometry")])
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_POINT = re.compile(rf"[(,]\s*{_NUMBER}\s+{_NUMBER}")
Shapes = dict[str, Float[np.ndarray, "point 2"]]


def shapes(folder: Folder, links: Table, nodes: Table) -> Shapes:
    """From the link's own geometry, or else geometry.csv, or else its nodes. A dir_flag of −1 reverses the points."""
    coordinates = np.transpose([_numbers(nodes, axis, signed=True) for axis in ("x_coord", "y_coord")])
    points = dict(zip(nodes.ids("node_id"), coordinates, strict=True))
    lines = links.cells["geometry"].tolist() if "geometry" in links else [""] * len(links)
    if "geometry_id" in links and not all(lines) and folder.has_rows("geometry"):
        table = folder.table("geometry", _GEOMETRY)
        shared = dict(zip(table.ids("geometry_id"), table.cells["geometry"], strict=True))
        lines = [own or shared.get(name, "") for own, name in zip(lines, links.ids("geometry_id", False), strict=True)]
    steps = np.where(_numbers(links, "dir_flag", signed=True) == -1, -1, 1)
    ids = (links.ids(column) for column in ("link_id", "from_node_id", "to_node_id"))
    found = {}
    for link, tail, head, text, step in zip(*ids, lines, steps, strict=True):
        line = _POINT.findall(text)[::step]
        shape = np.array(line if len(line) > 1 else [points[tail], points[head]], float)
        if not np.isnan(shape).any():
            found[link] = shape
    return found


def completed(links: Table, drawn: Shapes, config: Mapping[str, str]) -> Table:
    """Fill the gaps among the lengths from the shapes, and those among the free-flow times from length over speed."""
    given = _numbers(links, "free_flow_time")
    if not (untimed := np.isnan(given)).any():
        return links
    lengths, ids, notes = _numbers(links, "length"), links.ids("link_id"), links.reading.notes
    unit = units(config, lengths, link_ends(drawn, ids))
    if (lacking := np.isnan(lengths) & untimed).any() and drawn:
        metres = metres_along([drawn.get(link, np.full((2, 2), np.nan)) for link in ids])
        both = (lengths > 0) & (metres > 0)
        scale = np.median(lengths[both] / metres[both]) if both.any() else 1 / unit.metres
        # With no length at all to go by, a sketch's coordinates serve only if they measure every link.
        if (metres[lacking] > 0).all():
            lengths = np.where(lacking, scale * metres, lengths)
            links = replace(links, cells=links.cells.assign(length=lengths))
            notes.append(
                f"{links.name}: took the length of {counted(int(lacking.sum()), 'link')} from the coordinates."
            )
    if (lacking := np.isnan(lengths) & untimed).any() and not lacking.all():
        raise links.error(lacking, "the link has neither a length nor a free-flow time. Give one of them.")
    if untimed.all():
        return links
    speeds = unit.kmh * _numbers(links, "free_speed")
    speeds = np.where(speeds > 0, speeds, np.median(speeds[speeds > 0]) if (speeds > 0).any() else TOWN_SPEED)
    minutes = 60 * lengths * unit.metres / 1000 / speeds
    guesses = "".join(f"; {guess}" for guess in (unit.length_guess, unit.speed_guess) if guess)
    notes.append(
        f"{links.name}: length over speed, in minutes, is the time of {counted(int(untimed.sum()), 'link')} "
        f"with no free_flow_time{guesses}."
    )
    return replace(links, cells=links.cells.assign(free_flow_time=np.where(untimed, minutes, given)))


def _numbers(table: Table, column: str, signed: bool = False) -> Float[np.ndarray, " row"]:
    return table.numbers(column, optional=True, signed=signed) if column in table else np.full(len(table), np.nan)
