"""Where a car may go on a GMNS network: allowed uses, use groups and movements."""

import re
from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Int

from jtomo.base.errors import counted, listing
from jtomo.io.formats.gmns_folder import Folder, changed
from jtomo.io.formats.gmns_tables import unspaced
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network

_GROUPS = Schema("use groups", [("use_group", "uses")])
_MOVEMENTS = Schema(
    "movements", [("node_id", "ib_link_id", "ob_link_id")], ("mvmt_id", "allowed_uses", "penalty", "capacity")
)
_CAR = re.compile(r"\b(?:all|autos?|cars?|sov|hov\w*|drive|passenger)\b")


def groups_with_cars(folder: Folder) -> set[str]:
    """A group may hold other groups."""
    found: set[str] = set()
    if folder.has_rows("use_group"):
        groups = folder.table("use_group", _GROUPS).cells[["use_group", "uses"]].to_numpy().tolist()
        while more := {name.lower() for name, uses in groups if uses and _has_cars(uses, found)} - found:
            found |= more
    return found


def for_cars(table: Table, groups: set[str]) -> Bool[np.ndarray, " row"]:
    if "allowed_uses" not in table:
        return np.ones(len(table), bool)
    codes, distinct = table.cells["allowed_uses"].factorize()
    return np.array([not uses or _has_cars(uses, groups) for uses in distinct], bool)[codes]


def turns(folder: Folder, roads: Network, groups: set[str], left_out: set[str]) -> Int[np.ndarray, "turn 2"] | None:
    """A node with movements allows only those. `left_out` has the file's links that are not in `roads`."""
    if not folder.has_rows("movement"):
        if file := folder.file("movement"):
            folder.reading.notes.append(f"{file} has no rows, so every turn is allowed but the U-turn.")
        return None
    table, notes = folder.table("movement", _MOVEMENTS), folder.reading.notes
    if "mvmt_id" in table:
        table = changed(table, "mvmt_id", folder.changes("movement_tod", "mvmt_id", _MOVEMENTS.optional[1:]))  # pyright: ignore
    nodes, inbound, outbound = table.ids("node_id"), *(unspaced(table.ids(end)) for end in ("ib_link_id", "ob_link_id"))
    numbers = []
    for column, links, ends in (("ib_link_id", inbound, roads.heads), ("ob_link_id", outbound, roads.tails)):
        number_of = defaultdict(lambda: -1, {place: n for n, place in enumerate(zip(roads.links, ends, strict=True))})
        numbers.append(np.array([number_of[place] for place in zip(links, nodes, strict=True)]))
        stray = (numbers[-1] < 0) & np.array([link not in left_out for link in links])
        table.refuse(stray, column, f"the {column} {{}} is no link that meets this node in that direction. Correct it.")
    passable = np.array([node not in roads.closed for node in nodes])
    listed = np.transpose(numbers)[(np.min(numbers, axis=0) >= 0) & for_cars(table, groups) & passable]
    governed = set(nodes)
    at_listed_node = np.array([head in governed for head in roads.heads])[roads.allowed_turns[:, 0]]
    if len(stuck := np.setdiff1d(roads.allowed_turns[at_listed_node, 0], listed[:, 0])):
        notes.append(
            f"{table.name}: no movement for cars leads on from {counted(len(stuck), 'link')}, so routes can only "
            f"end there: {listing(np.take(roads.links, stuck), 5)}."
        )
    for column in ("penalty", "capacity"):
        if column in table and not table.cells[column].str.fullmatch(r"[0.,]*").all():
            notes.append(f"{table.name}: a movement's `{column}` is not read, so turns cost no time.")
    return np.unique(np.r_[roads.allowed_turns[~at_listed_node], listed], axis=0)


def _has_cars(uses: str, groups: set[str]) -> bool:
    names = {*re.split(r"\s*[,;|]\s*", uses.lower()), *uses.lower().split()}
    return bool(_CAR.search(uses.lower()) or names & groups)
