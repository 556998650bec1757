"""Trips whose ends are SUMO's junctions or zones, on a network whose own trips run from link to link."""

from dataclasses import replace

import pandas as pd

from jtomo.base.errors import listing, option
from jtomo.network.graph import Network

_PAIR, _EDGES = ["origin", "destination"], ["first", "last"]


def on_network(network: Network, demand: pd.DataFrame) -> tuple[Network, pd.DataFrame]:
    """Make the demand's junctions into zones. Trips of zones that the network lacks run between their own edges."""
    if network.zones or not (ends := demand.attrs.get("ends")):
        return network, demand
    notes, zones = list(demand.attrs.get("notes", [])), dict(network.link_zones or {})
    demand = demand.copy()
    demand.attrs = {}
    if unknown := set(ends["zones"]) - set(zones):
        if ends["edges"]:
            ways = demand.merge(pd.DataFrame(ends["edges"], columns=[*_PAIR, *_EDGES, "share"]), "left", _PAIR)
            edges = [ways[edge].fillna(ways[end]).rename(end) for edge, end in zip(_EDGES, _PAIR, strict=True)]
            flows = (ways["flow"] * ways["share"].fillna(1)).rename("flow")
            demand = flows.groupby(edges, sort=False).sum().reset_index()
        notes.append(
            f"The network lacks the demand's zones {listing(sorted(unknown), 5)}, so trips run between the edges "
            f"that they name, if any. Give the zone file as {option('zones')} to route between zones."
        )
        # A zone is not the edge that happens to have its id.
        named_edges = {
            edge for way in ends["edges"] for end, edge in zip(way[:2], way[2:4], strict=True) if edge != end
        }
        zones |= dict.fromkeys((unknown - named_edges) & set(network.links), ((), ()))
    if ends["junctions"]:
        junctions = replace(network, zones={name: [name] for name in ends["junctions"]}, link_zones=None)
        zones |= {name: links for name, links in junctions.zone_links.items() if any(map(len, links))}
    demand.attrs["notes"] = notes
    return replace(network, link_zones=zones or None), demand


def between_zones(
    routes: pd.DataFrame, flows: pd.Series, network: Network, demand: pd.DataFrame | None
) -> pd.DataFrame:
    """Give back their zones to routes that `on_network` ran between edges, unless zones share a pair of edges."""
    ends = None if demand is None else demand.attrs.get("ends")
    if network.zones or not ends or not ends["edges"] or set(ends["zones"]) <= set(network.link_zones or ()):
        return routes
    pair_of = {(first, last): (origin, destination) for origin, destination, first, last, _ in ends["edges"]}
    if len(pair_of) < len(ends["edges"]):
        return routes
    pairs = [pair_of.get(pair, pair) for pair in zip(routes["origin"], routes["destination"], strict=True)]
    routes = routes.assign(origin=[pair[0] for pair in pairs], destination=[pair[1] for pair in pairs])
    return routes.assign(share=flows / flows.groupby([routes[end] for end in _PAIR]).transform("sum"))
