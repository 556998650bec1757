"""Reading routes, and a prior for them."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.errors import InputError, listing
from jtomo.base.routes import Routes
from jtomo.io.formats.detect import by_pair
from jtomo.io.inputs import read_input
from jtomo.io.reading import Input, Reading, known_links
from jtomo.io.tables.schema import Schema

ROUTES = Schema("routes", [("route", "origin", "destination", "links")])
PRIOR = Schema("prior", [("route", "flow"), ("origin", "destination", "flow")], wide=("origin", "destination", "flow"))


def read_routes(source: Input | Routes, reading: Reading) -> Routes:
    if isinstance(source, Routes):
        known_links(reading).update(source.links)
        return source
    table = read_input(source, ROUTES, reading)
    columns = [table.ids(column) for column in ("route", "origin", "destination", "links")]
    first = table.first_of_each(columns[:1], columns[1:], "route {}")
    ids, origins, destinations, links = (column[first].tolist() for column in columns)
    # Interning keeps one copy of each link's id, however many routes cross it.
    routes = Routes(ids, origins, destinations, [tuple(map(sys.intern, text.split())) for text in links])
    if not any(len(path) > 1 for path in routes.paths):
        joined = table.cells["links"].str.contains("[;,|>]").to_numpy()
        table.refuse(joined & (joined.mean() > 0.1), "links", "the links {} are not separated by spaces. Use spaces.")
    known_links(reading).update(routes.links)
    return routes


def read_prior(source: Input, routes: Routes, reading: Reading) -> Float[np.ndarray, " route"]:
    """A flow for each route. A pair's flow is shared equally among its routes, and what is absent was not seen."""
    table = read_input(source, PRIOR, reading)
    if "links" in table:
        # Routes of different zones may have the same links.
        ways = zip(routes.origins, routes.destinations, map(" ".join, routes.paths), strict=True)
        place_of_way = {way: place for place, way in enumerate(ways)}
        places = [
            place_of_way.get(way, -1) for way in table.cells[["origin", "destination", "links"]].itertuples(False)
        ]
        if min(places) >= 0:
            return np.bincount(places, table.numbers("flow"), len(routes))
        place_of = {" ".join(path): place for place, path in enumerate(routes.paths)}
        if table.cells["links"].isin(place_of).all():
            return np.bincount(table.cells["links"].map(place_of), table.numbers("flow"), len(routes))
        table = replace(table, cells=by_pair(table.cells, "flow"))
    flows = table.numbers("flow")
    if "route" in table:
        ids = table.ids("route")
        first = table.first_of_each([ids], [flows], "route {}", amounts=True)
        place = pd.Index(routes.ids).get_indexer(ids)
        table.refuse(place < 0, "route", "route {} is not among the routes. Correct the id, or remove the row.")
        return np.bincount(place[first], flows[first], len(routes))
    ends = [table.ids("origin"), table.ids("destination")]
    first = table.first_of_each(ends, [flows], "the pair from {} to {}", amounts=True)
    place = pd.MultiIndex.from_frame(routes.pairs.astype(object)).get_indexer(pd.MultiIndex.from_arrays(ends))
    if (place < 0).all():
        raise InputError(f"{table.name}: none of these pairs has a route. Use the same zone ids as the routes.")
    if (lost := first & (place < 0) & (flows > 0)).any():
        pairs = listing((f"{o} to {d}" for o, d in zip(ends[0][lost], ends[1][lost], strict=True)), 3)
        reading.notes.append(f"{table.name}: left out {flows[lost].sum():,.6g} trips of pairs with no route: {pairs}.")
    used = first & (place >= 0)
    return (np.bincount(place[used], flows[used], len(routes.pairs)) / np.bincount(routes.pair_of))[routes.pair_of]
