"""The columns of each kind of table, and the other names that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from jtomo.io.reading import Reading
from jtomo.io.tables.grids import Grid

# Marks a column that is no part of a schema, and is kept only to tell rows apart.
EXTRA = "\0extra "

_ORIGIN = "from o orig o_zone_id o_zone origin_zone from_zone origin_id from_taz source start entry_station"
_DESTINATION = "to d dest d_zone_id d_zone destination_zone to_zone destination_id to_taz target end exit_station"
_AMOUNT = "volume flow flows trips demand count value vehicles estimate"
# A column's own name always wins. Among its synonyms, two in one table are ambiguous.
_SYNONYMS = {
    "route": "route_id path path_id route_name",
    "origin": _ORIGIN,
    "destination": _DESTINATION,
    "links": "link_sequence link_ids edges link_list",
    "link": "link_id edge edge_id detector detector_id counter",
    "from_node": "from_node_id from init_node tail a_node",
    "to_node": "to_node_id to term_node head b_node",
    "count": "counts volume vol flow vehicles observed obs_count value",
    "period": "time timestamp date_time date interval day",
    "sd": "std stdev std_dev standard_deviation sigma",
    "flow": _AMOUNT,
    "trips": _AMOUNT,
    "zone": "zone_id taz taz_id station id",
    "departures": "productions production origins origin_total outflow boardings",
    "arrivals": "attractions attraction destinations destination_total inflow alightings",
    "cost": "costs time travel_time distance impedance skim value",
    "upper": "upper_bound upper_limit max up_to to",
    "lag": "lags delay",
    "entry": "entry_time enter time_in start_time depart departure departure_time",
    "exit": "exit_time leave time_out end_time arrive arrival arrival_time",
    "duration": "travel_time trip_time seconds",
}
# These serve only where no synonym does. A result has the prior that it began with beside its estimate.
_LAST_RESORTS = {
    "flow": {"prior", "priorflow"},
    "origin": {"origtaz", "origintaz", "otaz"},
    "destination": {"desttaz", "destinationtaz", "dtaz"},
}


@lru_cache(maxsize=4096)
def plain(header: str) -> str:
    """A header without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]\s*$|[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


@dataclass(frozen=True)
class Schema:
    """A table has all the columns of one of its `forms`, and perhaps some `optional` ones.

    `wide` names the columns that the first column, the other headers and the cells become, if a grid is accepted too.
    """

    role: str
    forms: Sequence[Sequence[str]]
    optional: Sequence[str] = ()
    wide: tuple[str, str, str] | None = None
    synonyms: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*(column for form in self.forms for column in form), *self.optional]))

    def fit(self, headers: Sequence[str]) -> float:
        """1 if the headers hold one of the forms, and otherwise the largest share of one."""
        found = self.match(headers)
        return max(sum(column in found for column in form) / len(form) for form in self.forms)

    def arranged(self, grid: Grid, name: str, reading: Reading) -> Grid:
        """The grid as one of the forms, for a kind of table that has layouts of its own."""
        return grid

    def match(self, headers: Sequence[str]) -> dict[str, list[int]]:
        """The positions that could be each column."""
        names = [EXTRA if header.startswith(EXTRA) else plain(header) for header in headers]
        columns = self.columns
        own = {plain(column) for column in columns}
        found = {}
        for column in columns:
            others = {plain(name) for name in self.synonyms.get(column, _SYNONYMS.get(column, "")).split()} - own
            for wanted in ({plain(column)}, others, _LAST_RESORTS.get(column, ())):
                if places := [place for place, name in enumerate(names) if name in wanted]:
                    found[column] = places
                    break
        # Beside both ends of a pair, a total is the pair's, and is no margin.
        if "origin" in found and "destination" in found and "total" in names and self.role in ("demand", "prior"):
            found.setdefault("flow", [names.index("total")])
        return found

    def form_of(self, found: dict[str, list[int]]) -> Sequence[str] | None:
        return next((form for form in self.forms if all(column in found for column in form)), None)

    def describe(self) -> str:
        return ", or ".join(f"`{', '.join(form)}`" for form in self.forms)
