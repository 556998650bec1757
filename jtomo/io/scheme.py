"""Reading a scheme: the links whose capacity or free-flow time would change, or that would close."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jtomo.base.errors import InputError, listing
from jtomo.io.formats.delay_fields import rising
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import DelayCurves, Network

_CHANGES = ("capacity", "time", "closed")
# Columns that look like changes, but are not read.
_UNREAD = (
    *("lanes", "new_lanes", "number_of_lanes", "num_lanes", "speed", "new_speed", "free_speed", "speed_limit"),
    *("toll", "new_toll", "cost", "length", "new_length", "delay", "open", "status", "action", "factor"),
    *("b", "power", "alpha", "beta", "vdf_alpha", "vdf_alpha1", "vdf_beta", "vdf_beta1"),
    *("capacity_factor", "capacity_change", "time_factor", "time_change"),
)
SCHEME = Schema(
    "scheme",
    [("link",), ("from_node", "to_node")],
    (*_CHANGES, "new_capacity", "new_time", "from_node", "to_node", *_UNREAD),
    synonyms={
        "capacity": "cap link_capacity vdf_cap vdf_cap1",
        "time": "free_flow_time fftt vdf_fftt vdf_fftt1 travel_time",
        "new_time": "new_free_flow_time",
        "closed": "close closure is_closed",
    },
)
_YES = ("true", "t", "yes", "y", "1", "1.0", "x", "closed")
_NO = ("false", "f", "no", "n", "0", "0.0", "open", "", "-", "na", "n/a", "nan", "null", "none")


def read_scheme(source: Input, network: NetworkInput, *, reading: Reading | None = None) -> pd.DataFrame:
    """Read the table `link, [capacity], [time], [closed]`. `from_node, to_node` may stand in for `link`.

    Args:
        source: A path or a DataFrame. An empty cell leaves that value as it is.
        network: The network to be changed, or its path.
        reading: Settings for an ambiguous file.

    Returns:
        A row for each link named, with warnings in `attrs["notes"]`. `capacity` is the whole link's in each direction,
        in the unit of `DelayCurves.capacities`, and `time` is the new free-flow time. Each is NaN where unchanged.
        `closed` is a bool.
    """
    reading = replace(reading or Reading())
    network = read_network(network, reading=reading)
    table = _changes(read_input(source, SCHEME, reading))
    table = _with_links(table, network)
    links, closed = table.cells["link"].to_numpy(object), _closed(table)
    capacities, times = (
        table.numbers(name, optional=True, signed=True) if name in table else np.full(len(table), np.nan)
        for name in ("capacity", "time")
    )
    table.refuse(times < 0, "time", "the time {} is negative. Give the new free-flow time, not the change in it.")
    if (idle := np.isnan(capacities) & np.isnan(times) & ~closed).all():
        raise table.error(idle, "the scheme changes nothing. Give some link a capacity or a time, or close it.")
    _warn(table, idle, "link {} is listed with no change, and stays as it is.")
    # Two rows may be the two directions of one link, which is no repeat to warn about.
    first = replace(table, reading=Reading()).first_of_each([links], [capacities, times, closed], "link {!r}")
    repeated = table.cells.filter(["link", "from_node"]).duplicated().to_numpy()
    _warn(table, repeated, "link {} is repeated with the same values, and was read once.")
    table, capacities, times, closed = table.only(first), capacities[first], times[first], closed[first]
    _check_against(network, table, capacities, times, closed)
    scheme = pd.DataFrame(
        {
            "link": links[first],
            # What is left at 0 or less is on a closed link or one of constant time, where it plays no part.
            "capacity": np.where(capacities > 0, capacities, np.nan),
            "time": times,
            "closed": closed,
        }
    )
    scheme.attrs["notes"] = reading.notes
    return scheme


def _changes(table: Table) -> Table:
    """Where a table has both the present value and the new one, the new one is the change."""
    for name in ("capacity", "time"):
        if f"new_{name}" in table:
            if name in table:
                table.reading.notes.append(f"{table.name}: the {name} was read from `new_{name}`, not from `{name}`.")
            table = replace(table, cells=table.cells.assign(**{name: table.cells[f"new_{name}"]}))
    unread = listing(f"`{name}`" for name in _UNREAD if name in table)
    if not any(name in table for name in _CHANGES):
        raise InputError(
            f"{table.name}, row {max(table.cells.index.min() - 1, 1)}: there is no column `capacity`, `time` or "
            "`closed`. Add one of them" + (f": a scheme cannot change {unread}." if unread else ".")
        )
    if unread:
        table.reading.notes.append(
            f"{table.name}: did not read {unread}. A scheme changes only `capacity`, `time` and `closed`, "
            "so give the effect through those."
        )
    return table


def _with_links(table: Table, network: Network) -> Table:
    """The table with a link of the network on every row."""
    by_nodes = "from_node" in table and "to_node" in table
    links = table.ids("link", not by_nodes) if "link" in table else np.full(len(table), "", object)
    table = replace(table, cells=table.cells.assign(link=links))
    table.refuse(
        ~table.cells["link"].isin(["", *network.links]),
        "link",
        f"the network has no link {{}}. Give one of its ids, such as {listing(map(repr, network.links[:3]))}.",
    )
    return replace(table, cells=table.cells.assign(link=_between(table, links, network))) if by_nodes else table


def _between(table: Table, given: np.ndarray, network: Network) -> list[str]:
    between = defaultdict(list)
    for link, *nodes in zip(network.links, network.tails, network.heads, strict=True):
        between[tuple(nodes)].append(link)
    ends = list(zip(table.ids("from_node", False), table.ids("to_node", False), strict=True))
    links = []
    named = set(ends)
    for place, (link, nodes) in enumerate(zip(given, ends, strict=True)):
        found, span = between[nodes], "from node {!r} to node {!r}".format(*nodes)
        if link and (link in found or not any(nodes)):
            links.append(link)
            continue
        if link:
            cause = f"link {link!r} does not run {span}. Correct the id or the nodes."
        elif not found:
            cause = f"the network has no link {span}. Correct the nodes."
        elif len(set(found)) > 1:
            cause = f"several links run {span}. Give the link's id too."
        elif found[0] in between[nodes[::-1]] and nodes[::-1] not in named:
            cause = (
                f"link {found[0]!r}, {span}, is two-way and changes as a whole. "
                "Name it by its id, or split it into two directed links in the network."
            )
        else:
            links.append(found[0])
            continue
        raise table.error(np.arange(len(table)) == place, cause)
    return links


def _closed(table: Table) -> Bool[np.ndarray, " row"]:
    if "closed" not in table:
        return np.zeros(len(table), bool)
    flags = table.cells["closed"].str.lower()
    table.refuse(~flags.isin(_YES + _NO), "closed", "closed is {}. Give true or false, or leave it empty.")
    return flags.isin(_YES).to_numpy()


def _check_against(
    network: Network,
    table: Table,
    capacities: Float[np.ndarray, " row"],
    times: Float[np.ndarray, " row"],
    closed: Bool[np.ndarray, " row"],
) -> None:
    number_of = {link: number for number, link in enumerate(network.links)}
    places = [number_of[link] for link in table.cells["link"]]
    delays = network.delays or DelayCurves(capacities=np.nan)
    old_capacities, b, power, old_times = (
        np.broadcast_to(values, len(network.links))[places]
        for values in (delays.capacities, delays.b, delays.power, np.asarray(network.times) * delays.time_scale)
    )
    rises = rising(b, power, np.where(np.isnan(times), old_times, times))
    table.refuse(
        (capacities <= 0) & rises & ~closed,
        "link",
        "link {} is given a capacity of 0 or less, though its time rises with flow. "
        "To close it, put true in a column `closed`.",
    )
    _warn(
        table,
        ~np.isnan(capacities) & ~rises & ~closed,
        "link {} has a constant time, so its capacity changes nothing. Change its `time`, or mark it `closed`.",
    )
    same = (np.isnan(capacities) | (capacities == old_capacities)) & (np.isnan(times) | (times == old_times))
    if (same & ~closed).all():
        table.reading.notes.append(f"{table.name}: every value is the one that the network has already.")


def _warn(table: Table, where: Bool[np.ndarray, " row"], message: str) -> None:
    if where.any():
        link = table.cells["link"].iloc[int(where.argmax())]
        table.reading.notes.append(str(table.error(where, message.replace("{}", repr(link)))))
