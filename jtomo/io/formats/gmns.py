"""Networks in the General Modeling Network Specification: a folder with link.csv, node.csv and perhaps config.csv."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, counted, listing
from jtomo.io.formats.gmns_access import for_cars, groups_with_cars, turns
from jtomo.io.formats.gmns_delays import configured_units, delays
from jtomo.io.formats.gmns_folder import Folder, changed
from jtomo.io.formats.gmns_geometry import completed, shapes
from jtomo.io.formats.gmns_tables import unspaced
from jtomo.io.reading import Reading
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network

_LINKS = Schema(
    "links",
    [("link_id", "from_node_id", "to_node_id")],
    ("directed", "dir_flag", "free_flow_time", "length", "free_speed", "allowed_uses", "geometry", "geometry_id"),
    synonyms={"free_flow_time": "vdf_fftt1 vdf_fftt"},
)
_NODES = Schema("nodes", [("node_id",)], ("x_coord", "y_coord", "zone_id", "node_type"))
_CONFIG = Schema("configuration", [("crs",), ("dataset_name",), ("long_length",), ("speed",)], ("crs",))
_TRUE, _FALSE = ("", "true", "t", "yes", "1", "1.0"), ("false", "f", "no", "0", "0.0")
_NOT_READ = ("segment", "segment_tod", "segment_lane_tod", "lane_tod")


def network(path: Path, reading: Reading) -> Network:
    """`path` is the folder, or its link or node file."""
    folder = Folder(path, reading) if path.is_dir() else Folder(path.parent, reading, path)
    if (link_file := folder.file("link")) is None or folder.file("node") is None:
        raise InputError(
            f"{folder.path}: a GMNS folder needs link.csv and node.csv. Add them, or give a TNTP or SUMO net file."
        )
    every_link, nodes = _unspaced(folder.table("link", _LINKS)), folder.table("node", _NODES)
    changes = folder.changes("link_tod", "link_id", ("allowed_uses", "free_speed", "capacity", "lanes", "toll"))
    changes = changes.set_axis(unspaced(changes.index.to_numpy()))
    groups = groups_with_cars(folder)
    links = _open_links(changed(every_link, "link_id", changes.filter(_LINKS.optional)), changes, groups)
    ids, tails, heads, names = *(links.ids(column) for column in _LINKS.forms[0]), nodes.ids("node_id")
    links.refuse(links.cells["link_id"].duplicated(), "link_id", "link {} is given twice. Give each link its own id.")
    for column in ("from_node_id", "to_node_id"):
        links.refuse(
            ~links.cells[column].isin(nodes.cells["node_id"]), column, "node {} is not in the node file. Add it there."
        )
    centroids = names[nodes.cells["node_type"].str.lower() == "centroid"] if "node_type" in nodes else ()
    config = folder.table("config", _CONFIG) if folder.has_rows("config") else None
    drawn, units = shapes(folder, links, nodes), configured_units(folder.file("config"), reading)
    links = completed(links, drawn, units)
    both, times = _two_way(links), _times(links)
    roads = Network(
        links=[*ids, *ids[both]],
        tails=[*tails, *heads[both]],
        heads=[*heads, *tails[both]],
        times=np.r_[times, times[both]],
        zones=_zones(nodes) or {node: [node] for node in names},
        closed=frozenset(centroids),
        shapes=drawn,
        crs=config.cells["crs"].iloc[0] or None if config is not None and "crs" in config else None,
        notes=reading.notes,
    )
    rows = np.r_[np.arange(len(links)), np.flatnonzero(both)]
    if unread := [str(folder.file(name)) for name in _NOT_READ if folder.has_rows(name)]:
        reading.notes.append(f"Not read, so the links' own lanes, speeds and uses hold: {listing(unread)}.")
    return replace(
        roads,
        turns=turns(folder, roads, groups, set(every_link.ids("link_id")) - set(ids)),
        delays=delays(
            roads, links, rows, link_file, units, changes.drop(columns=list(_LINKS.optional), errors="ignore")
        ),
    )


def _unspaced(links: Table) -> Table:
    ids = links.ids("link_id")
    if not (spaced := (joined := unspaced(ids)) != ids).any():
        return links
    links.reading.notes.append(
        f"{links.name}: spaces separate a route's links, so those in ids became underscores, as in {joined[spaced][0]}."
    )
    return replace(links, cells=links.cells.assign(link_id=joined))


def _open_links(links: Table, changes: pd.DataFrame, groups: set[str]) -> Table:
    """A network with no link for cars is for some other mode, and is kept whole."""
    if (driven := for_cars(links, groups)).any() and not driven.all():
        uses = listing(map(repr, links.cells["allowed_uses"][~driven].unique()), 5)
        closed = counted(int((~driven).sum()), "link")
        links.reading.notes.append(f"{links.name}: left out {closed} closed to cars, with the allowed_uses {uses}.")
        links = links.only(driven)
    if "lanes" in changes:
        shut = links.cells["link_id"].isin(changes.index[changes["lanes"].isin(["0", "0.0"])]).to_numpy()
        if shut.any():
            closed = counted(int(shut.sum()), "link")
            links.reading.notes.append(f"{links.name}: left out {closed} with no lanes at this time of day.")
            links = links.only(~shut)
    return links


def _zones(nodes: Table) -> dict[str, list[str]]:
    zones: dict[str, list[str]] = {}
    if "zone_id" in nodes:
        for node, zone in zip(nodes.ids("node_id"), nodes.ids("zone_id", required=False), strict=True):
            if zone:
                zones.setdefault(re.sub(r"^(-?\d+)\.0$", r"\1", zone), []).append(node)
    for filler in ("0", "-1"):
        if len(zones) > 2 and len(zones.get(filler, ())) > len(nodes) / 2:
            nodes.reading.notes.append(
                f"{nodes.name}: most nodes have the zone_id {filler}, which is taken as no zone."
            )
            del zones[filler]
    return zones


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
        links.reading.notes.append(
            f"{links.name}: no lengths or times are given, so every link counts as equally long."
        )
        return np.ones(len(links))
    if not (known := speed > 0).all():
        links.reading.notes.append(
            f"{links.name}: {(~known).sum():,} links have no free_speed, and were given the median one."
        )
    return length / np.where(known, speed, np.median(speed[known]) if known.any() else 1)
