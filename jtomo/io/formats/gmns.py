"""Networks in the General Modeling Network Specification: a folder with link.csv, node.csv and perhaps config.csv."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError
from jtomo.io.formats.gmns_delays import delays
from jtomo.io.reading import Reading
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network

_LINKS = Schema(
    "links",
    [("link_id", "from_node_id", "to_node_id")],
    ("directed", "dir_flag", "free_flow_time", "length", "free_speed", "allowed_uses", "geometry"),
    synonyms={"free_flow_time": "vdf_fftt1 vdf_fftt"},
)
_NODES = Schema("nodes", [("node_id",)], ("x_coord", "y_coord", "zone_id", "node_type"))
_CONFIG = Schema("configuration", [("crs",), ("dataset_name",), ("long_length",), ("speed",)])
_TRUE, _FALSE = ("", "true", "t", "yes", "1", "1.0"), ("false", "f", "no", "0", "0.0")
_FOR_CARS = r"(?i)^$|\b(?:all|auto|car|sov|hov\w*|truck|bus|drive)\b"


def network(folder: Path, reading: Reading) -> Network:
    files = {
        name: min(folder.glob(f"{name}.*"), key=lambda path: len(path.name), default=None)
        for name in ("link", "node", "config")
    }
    if files["link"] is None or files["node"] is None:
        raise InputError(
            f"{folder}: a GMNS folder needs link.csv and node.csv. Add them, or give a TNTP or SUMO net file."
        )
    links = read_table(files["link"], _LINKS, reading)
    nodes = read_table(files["node"], _NODES, reading)
    if (
        "allowed_uses" in links
        and (driven := links.cells["allowed_uses"].str.contains(_FOR_CARS).to_numpy()).any()
        and not driven.all()
    ):
        reading.notes.append(f"{links.name}: left out {(~driven).sum():,} links that are closed to motor traffic.")
        links = links.only(driven)
    ids, tails, heads, names = *(links.ids(column) for column in _LINKS.forms[0]), nodes.ids("node_id")
    links.refuse(links.cells["link_id"].duplicated(), "link_id", "link {} is given twice. Give each link its own id.")
    links.refuse(
        links.cells["link_id"].str.contains(r"\s"),
        "link_id",
        "link {} has a space, which separates a route's links. Rename it.",
    )
    for column in ("from_node_id", "to_node_id"):
        links.refuse(
            ~links.cells[column].isin(nodes.cells["node_id"]), column, "node {} is not in the node file. Add it there."
        )
    zones: dict[str, list[str]] = {}
    for node, zone in zip(
        names, nodes.ids("zone_id", required=False) if "zone_id" in nodes else [""] * len(names), strict=True
    ):
        if zone:
            zones.setdefault(re.sub(r"^(\d+)\.0$", r"\1", zone), []).append(node)
    centroids = names[nodes.cells["node_type"].str.lower() == "centroid"] if "node_type" in nodes else ()
    config = None if files["config"] is None else read_table(files["config"], _CONFIG, reading)
    both, times = _two_way(links), _times(links)
    roads = Network(
        links=[*ids, *ids[both]],
        tails=[*tails, *heads[both]],
        heads=[*heads, *tails[both]],
        times=np.r_[times, times[both]],
        zones=zones or {node: [node] for node in names},
        closed=frozenset(centroids),
        shapes=_shapes(links, nodes),
        crs=config.cells["crs"].iloc[0] or None if config is not None and "crs" in config else None,
        notes=reading.notes,
    )
    rows = np.r_[np.arange(len(links)), np.flatnonzero(both)]
    return replace(roads, delays=delays(roads, links, rows, files["link"], files["config"]))


def _two_way(links: Table) -> Bool[np.ndarray, " link"]:
    if "directed" in links:
        flags = links.cells["directed"].str.lower()
        links.refuse(~flags.isin(_TRUE + _FALSE), "directed", "directed is {}. Give true or false.")
        return flags.isin(_FALSE).to_numpy()
    # Files from before `directed` was specified mark a two-way link with a dir_flag of 0.
    return (
        links.numbers("dir_flag", optional=True, signed=True) == 0
        if "dir_flag" in links
        else np.zeros(len(links), bool)
    )


def _times(links: Table) -> Float[np.ndarray, " link"]:
    """Only ratios of times matter, so any measure serves if every link has it."""
    given, length, speed = (
        links.numbers(name, optional=True) if name in links else np.full(len(links), np.nan)
        for name in ("free_flow_time", "length", "free_speed")
    )
    if not np.isnan(given).any():
        return given
    if np.isnan(length).any():
        if "length" in links and not np.isnan(length).all():
            raise links.error(np.isnan(length), "the link has neither a length nor a free-flow time. Give one of them.")
        links.reading.notes.append(
            f"{links.name}: no lengths or times are given, so every link counts as equally long."
        )
        return np.ones(len(links))
    if not (known := speed > 0).all():
        links.reading.notes.append(
            f"{links.name}: {(~known).sum():,} links have no free_speed, and were given the median one."
        )
    return length / np.where(known, speed, np.median(speed[known]) if known.any() else 1)


def _shapes(links: Table, nodes: Table) -> dict[str, Float[np.ndarray, "point 2"]]:
    if "x_coord" not in nodes or "y_coord" not in nodes:
        return {}
    coordinates = np.transpose([nodes.numbers(axis, optional=True, signed=True) for axis in ("x_coord", "y_coord")])
    points = dict(zip(nodes.ids("node_id"), coordinates, strict=True))
    shapes = {}
    geometries = links.cells["geometry"] if "geometry" in links else [""] * len(links)
    for link, tail, head, geometry in zip(*(links.ids(column) for column in _LINKS.forms[0]), geometries, strict=True):
        line = re.findall(r"[(,]\s*(-?\d+\.?\d*)\s+(-?\d+\.?\d*)", geometry)
        shape = np.array(line if len(line) > 1 else [points[tail], points[head]], float)
        if not np.isnan(shape).any():
            shapes[link] = shape
    return shapes
