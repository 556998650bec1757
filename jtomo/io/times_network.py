"""Routes between the places that trips name, found on a network."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing, option
from jtomo.base.routes import Routes
from jtomo.io.tables.table import Table
from jtomo.network.graph import Network
from jtomo.network.route_set import find_routes

_ENDS = ["origin", "destination"]
# With more places than this, pairs that no trip joins get no route.
_MOST_PLACES = 200


def routes_on(network: Network, table: Table, origins: np.ndarray, destinations: np.ndarray, per_pair: int) -> Routes:
    """The quickest routes of the pairs seen, and of other pairs of their places that keep to the same links.

    A place is a zone, or else a node. On a network without zones it may be a link.
    """
    seen = pd.DataFrame({"origin": origins, "destination": destinations}).drop_duplicates()
    places = sorted(set(seen.to_numpy().ravel()) - {""})
    nodes = {*network.tails, *network.heads}
    if network.zones or not set(places) & {*network.links, *(network.link_zones or ())}:
        zones = {place: [place] for place in places if place in nodes} | dict(network.zones)
        network = replace(network, zones=zones, link_zones=None)
    pairs = seen
    if len(places) <= _MOST_PLACES:
        pairs = pd.MultiIndex.from_product([places, places], names=_ENDS).to_frame(index=False)
    try:
        found = find_routes(network, pairs.assign(flow=1.0), per_pair=per_pair)["routes"]
    except InputError as error:
        raise InputError(
            f"{table.name}: found no routes among the places {listing(places, 5)}, which must be the network's zones "
            f"or nodes. {error}"
        ) from error
    paths = [text.split() for text in found["links"]]
    taken = pd.MultiIndex.from_frame(found[_ENDS]).isin(pd.MultiIndex.from_frame(seen))
    crossed = {link for place in np.flatnonzero(taken) for link in paths[place]}
    kept = np.array([not crossed or crossed.issuperset(path) for path in paths])
    if per_pair == 1:
        table.reading.notes.append(
            f"{table.name}: each trip is taken to follow its pair's quickest route at free flow. "
            f"{option('per_pair', 3)} lets it choose among three."
        )
    ids, starts, ends = (found[column][kept].tolist() for column in ("route", *_ENDS))
    return Routes(ids, starts, ends, [paths[place] for place in np.flatnonzero(kept)])
