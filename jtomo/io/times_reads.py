"""Sightings by cameras or Bluetooth scanners, matched into trips. Vehicles' ids go no further than the sorting."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.base.errors import InputError, counted, listing, option
from jtomo.base.routes import Routes
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.times_durations import STAMP_REMEDY, Fault, hours_of, instants_of, resolution_of, valid_rows
from jtomo.io.times_network import routes_on
from jtomo.network.graph import Network
from jtomo.times.problem import TimeProblem

READS = Schema(
    "reads",
    [("vehicle", "place", "time")],
    synonyms={
        "vehicle": "vehicle_id plate plate_hash number_plate license_plate vrm vrn mac mac_address device device_id "
        "tag tag_id card card_id",
        "place": "place_id camera camera_id site site_id sensor sensor_id scanner reader reader_id detector "
        "detector_id station location node gantry",
        "time": "timestamp date_time stamp seen read_time capture_time detection_time",
    },
)

# What cameras write for a plate that they could not read.
_NO_VEHICLE = r"(?i)|unknown|no[ _]?(?:read|plate)|n/?a|nan|null|none|[-?*]+"
_REPEAT_SECONDS = 120
_MOST_PASSED = 5
_NEIGHBOURS, _LEAST_FACTOR, _STOP_SCORE = 15, 2, 4


class _Passages(NamedTuple):
    """Sorted by vehicle and time. `row` is the first sighting's position, and a `journey` has no long gap."""

    row: Int[np.ndarray, " passage"]
    journey: Int[np.ndarray, " passage"]
    place: np.ndarray
    seconds: Float[np.ndarray, " passage"]


def match_reads(
    table: Table, routes: Routes | Network, *, skip_invalid: bool, allow_zero: bool, per_pair: int, max_gap: float
) -> TimeProblem:
    """A trip runs from one passage of a vehicle to its next, so that no stretch of road counts twice."""
    if not max_gap > 0:
        raise InputError(f"{option('max_gap', max_gap)} is not a length of time. Give minutes, above 0.")
    (stamps,) = instants_of(table, ["time"])
    places = table.ids("place", required=False)
    # No value is quoted, since it would be a vehicle's id in a row whose cells have slipped.
    faults = [
        Fault(places == "", "the place is empty", "Fill it in"),
        Fault(stamps.unreadable, "the time cannot be read", STAMP_REMEDY),
    ]
    valid = valid_rows(table, faults, skip_invalid)
    vehicles, ids = pd.factorize(table.ids("vehicle", required=False))
    named = ~pd.Series(ids, dtype=str).str.fullmatch(_NO_VEHICLE).to_numpy(bool)[vehicles]
    if isinstance(routes, Routes):
        on_routes = pd.Series(places).isin({*routes.origins, *routes.destinations}).to_numpy()
    else:
        names = {*routes.zones, *routes.tails, *routes.heads, *routes.links, *(routes.link_zones or ())}
        on_routes = pd.Series(places).isin(names).to_numpy()
    rows = np.flatnonzero(valid & named & on_routes)
    seconds = (stamps.instant - stamps.instant[valid].min()) / 1e6 if valid.any() else np.zeros(len(table))
    passages = _passages(rows[np.lexsort((seconds[rows], vehicles[rows]))], vehicles, places, seconds, 60 * max_gap)
    legs = np.flatnonzero(np.diff(passages.journey) == 0)
    if not len(legs):
        raise InputError(
            f"{table.name}: no vehicle was seen at two known places within {max_gap:g} minutes. Name the places as "
            f"the routes' ends or the network's nodes are named, or raise {option('max_gap')}."
        )
    if isinstance(routes, Network):
        routes = routes_on(routes, table, passages.place[legs], passages.place[legs + 1], per_pair)
    first, last, pair_of = _trips(passages, routes)
    if not len(first):
        ends = listing(sorted({f"{passages.place[leg]} to {passages.place[leg + 1]}" for leg in legs}), 3)
        raise InputError(f"{table.name}: no route joins a vehicle's sightings, such as {ends}. Add those routes.")
    durations = np.round(passages.seconds[last] - passages.seconds[first], 6)
    resolution = resolution_of(stamps.instant[valid])
    stopped = stops(pair_of, passages.seconds[first], durations, resolution or 0)
    instant = (durations == 0) & (not allow_zero) & (resolution is None)
    kept = ~stopped & ~instant
    counts = {
        "reads": len(table),
        "reads_without_vehicle": int((valid & ~named).sum()),
        "reads_elsewhere": int((valid & named & ~on_routes).sum()),
        "repeated_reads": len(rows) - len(passages.row),
        "unrouted_legs": len(legs) - int((last - first).sum()),
        "instant_trips": int(instant.sum()),
        "stops": int(stopped.sum()),
    }
    if aside := _set_aside(counts):
        matched = f"matched {counted(len(table), 'sighting')} into {counted(int(kept.sum()), 'trip')}"
        table.reading.notes.append(f"{table.name}: {matched}. Set aside: {aside}.")
    began = passages.row[first[kept]]
    return TimeProblem(
        routes,
        durations[kept],
        np.full(kept.sum(), -1),
        pair_of[kept],
        table.cells.index.to_numpy()[began],
        hours_of(stamps)[began],
        table.name,
        int((~valid).sum()),
        table.reading.notes,
        resolution=resolution,
        matching=counts,
    )


def stops(
    pair_of: Int[np.ndarray, " trip"], began: np.ndarray, durations: np.ndarray, resolution: float
) -> Bool[np.ndarray, " trip"]:
    """Trips far slower than those of their pair that began about then. A queue slows the neighbours too."""
    trips = pd.DataFrame({"pair": pair_of, "log": np.log(durations + max(resolution, 1e-3))}).iloc[np.argsort(began)]
    logs = trips.groupby("pair")["log"]
    median = logs.transform("quantile", 0.5, interpolation="lower")
    nearby = logs.rolling(_NEIGHBOURS, center=True, min_periods=_NEIGHBOURS // 2 + 1).median().droplevel(0)
    # Stops only lengthen trips, so the quicker half gives the spread.
    spread = (median - logs.transform("quantile", 0.25)) / 0.6745
    limit = np.fmax(median, nearby.reindex(trips.index)) + np.maximum(np.log(_LEAST_FACTOR), _STOP_SCORE * spread)
    return (trips["log"] > limit).sort_index().to_numpy()


def _passages(
    rows: np.ndarray, vehicles: np.ndarray, places: np.ndarray, seconds: np.ndarray, longest: float
) -> _Passages:
    """A scanner sees a vehicle many times as it passes. The first sighting stands for them all."""
    gaps = np.diff(seconds[rows], prepend=-np.inf)
    fresh = (np.diff(vehicles[rows], prepend=-1) != 0) | (gaps > longest)
    stayed = places[rows] == np.roll(places[rows], 1)
    fresh |= stayed & (gaps > _REPEAT_SECONDS)
    kept = fresh | ~stayed
    return _Passages(rows[kept], np.cumsum(fresh)[kept], places[rows[kept]], seconds[rows[kept]])


def _trips(passages: _Passages, routes: Routes) -> tuple[Int[np.ndarray, " trip"], ...]:
    """Each trip's first and last passage, and its pair. Where no route joins two in a row, one may join a later one."""
    pairs = pd.MultiIndex.from_frame(routes.pairs.astype(object))
    free = np.diff(passages.journey) == 0
    found = []
    for span in range(1, min(_MOST_PASSED, len(free)) + 1):
        first = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(free, span).all(axis=1))
        pair_of = pairs.get_indexer(pd.MultiIndex.from_arrays([passages.place[first], passages.place[first + span]]))
        first, pair_of = first[pair_of >= 0], pair_of[pair_of >= 0]
        apart = np.diff(first, prepend=-span) >= span
        first, pair_of = first[apart], pair_of[apart]
        free[first[:, None] + np.arange(span)] = False
        found.append((first, first + span, pair_of))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _set_aside(counts: dict[str, int]) -> str:
    causes = {
        "stops": ("trip", "with a stop on the way"),
        "instant_trips": ("trip", "that took no time"),
        "unrouted_legs": ("leg", "that no route joins"),
        "reads_without_vehicle": ("sighting", "without a vehicle"),
        "reads_elsewhere": ("sighting", "at an unknown place"),
    }
    return ", ".join(f"{counted(counts[name], noun)} {cause}" for name, (noun, cause) in causes.items() if counts[name])
