"""Counts by stop to lines: plain tables, GTFS-ride's `board_alight.txt` and TIDES's `stop_visits`."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted
from jtomo.base.source import Source
from jtomo.io.formats.detect import read_any
from jtomo.io.reading import Input, Reading
from jtomo.io.tables.schema import Schema, plain
from jtomo.io.tables.table import Table
from jtomo.matrix.lines.line import Line

# Each column's headers, from the most to the least preferred.
_HEADERS = {
    "zone": "stop stop_id stop_code stop_name",
    "departures": "boarding_1 boarding ons on",
    "arrivals": "alighting_1 alighting offs off",
    "boarding_2": "boarding_2",
    "alighting_2": "alighting_2",
    "stop_sequence": "trip_stop_sequence stop_sequence sequence stop_seq seq stop_order",
    "run": "run trip_id_performed trip_id run_id trip",
    "service_date": "service_date date",
    "line": "line route_id line_id route route_short_name",
    "direction": "direction direction_id dir",
    "record_use": "record_use",
    "schedule_relationship": "schedule_relationship",
}
_TRIP_FILES = "trips.txt", "trips_performed.csv", "trips_performed.txt"
# GTFS-ride's codes for a cancelled trip or stop, and TIDES's words.
_NOT_SERVED = "1", "2", "4", "skipped", "canceled", "cancelled"
# Without a line's name, runs that share less than this part of their stops are of different lines.
_SAME_LINE = 0.8

Visit = tuple[str, int]


class _StopSchema(Schema):
    def match(self, headers: Sequence[str]) -> dict[str, list[int]]:
        found = {name: places for name, places in super().match(headers).items() if name in self.forms[0]}
        names = [plain(header) for header in headers]
        for column in self.columns:
            known = [plain(name) for name in _HEADERS.get(column, column).split() if plain(name) in names]
            if known and column not in found:
                found[column] = [names.index(known[0])]
        return found


ZONE_TOTALS = _StopSchema("totals", [("zone", "departures", "arrivals")])
STOP_COUNTS = _StopSchema("totals", [("zone", "departures", "arrivals")], tuple(_HEADERS)[3:])
_TRIPS = _StopSchema("lines", [("run",)], ("service_date", "line", "direction"))


def has_runs(table: Table) -> bool:
    return "run" in table and "stop_sequence" in table


def read_lines(table: Table, source: Input) -> tuple[Line, ...]:
    table = _counted_rows(table)
    keys = {
        name: table.ids(name, False) if name in table else "" for name in ("line", "direction", "service_date", "run")
    }
    rows = pd.DataFrame(
        {"stop": table.ids("zone"), "row": table.cells.index, **keys}
        | {"on": _count(table, "departures", "boarding_2"), "off": _count(table, "arrivals", "alighting_2")}
    )
    rows["order"] = table.numbers("stop_sequence") if "stop_sequence" in table else np.arange(len(rows))
    key = [rows[name].to_numpy() for name in (*keys, "order")]
    values = [rows[name].to_numpy() for name in ("stop", "on", "off")]
    rows = rows[table.first_of_each(key, values, "the stop_sequence {4:g}", amounts=True)]
    if "run" in table and "line" not in table and not isinstance(source, pd.DataFrame):
        rows = _with_lines(rows, Path(source).parent, table.reading)
    rows["run"] = (rows["run"] + " " + rows["service_date"]).str.strip()
    rows = rows.iloc[np.lexsort((rows["order"], rows.groupby(["line", "direction", "run"], sort=False).ngroup()))]
    rows["visit"] = rows.groupby(["line", "direction", "run", "stop"]).cumcount()
    lines = []
    for (name, direction), group in rows.groupby(["line", "direction"], sort=False):  # pyright: ignore
        variants = _variants(group, bool(name))
        for number, (visits, runs) in enumerate(variants, 1):
            label = f"{name} {visits[0][0]} to {visits[-1][0]} #{number}".strip() if len(variants) > 1 else name
            lines.append(_line(group[group["run"].isin(runs)], visits, label, direction, table.name))
    used = tuple(line for line in lines if len(line.stops) > 1 and np.nansum(line.totals) > 0)
    if not used:
        raise InputError(f"{table.name}: no line has both two stops and a rider. List each line's stops and counts.")
    if len(used) < len(lines):
        table.reading.notes.append(f"{table.name}: left out {counted(len(lines) - len(used), 'line')} with no trips.")
    return used


def _counted_rows(table: Table) -> Table:
    """Without rows that only report the service, and without stops that were not served."""
    idle = np.zeros(len(table), bool)
    if "schedule_relationship" in table:
        counts = np.c_[_count(table, "departures", "boarding_2"), _count(table, "arrivals", "alighting_2")]
        status = pd.Series(table.ids("schedule_relationship", False)).str.lower()
        idle |= status.isin(_NOT_SERVED).to_numpy() & ~(counts > 0).any(axis=1)
    if "record_use" in table:
        idle |= table.numbers("record_use", optional=True) == 1
    if idle.any():
        note = "no riders were counted here, since the stop was not served or record_use is 1."
        table.reading.notes.append(str(table.error(idle, note)))
    return table.only(~idle)


def _count(table: Table, *doors: str) -> np.ndarray:
    """The sum over the doors, which is unknown if none was counted."""
    counts = np.array([table.numbers(door, optional=True) for door in doors if door in table])
    return np.where(np.isnan(counts).all(axis=0), np.nan, np.nansum(counts, axis=0))


def _with_lines(rows: pd.DataFrame, folder: Path, reading: Reading) -> pd.DataFrame:
    """Each run's line and direction, from the feed's table of trips if it lies beside the counts."""
    path = next((folder / name for name in _TRIP_FILES if (folder / name).is_file()), None)
    if path is None:
        return rows
    table = read_any(path, _TRIPS, Reading(encoding=reading.encoding))
    trips = pd.DataFrame({name: table.ids(name, False) for name in _TRIPS.columns if name in table})
    key = [name for name in ("run", "service_date") if name in trips and (rows[name] != "").any()]
    found = rows[key].merge(trips.drop_duplicates(key), "left", key).fillna("")
    return rows.assign(**{name: found[name].to_numpy() for name in ("line", "direction") if name in found})


def _variants(rows: pd.DataFrame, named: bool) -> list[tuple[list[Visit], list[str]]]:
    """Runs whose stops fit one order, such as short workings, share a matrix."""
    patterns: dict[tuple[Visit, ...], list[str]] = {}
    for run, own in rows.groupby("run", sort=False):
        patterns.setdefault(tuple(zip(own["stop"], own["visit"], strict=True)), []).append(str(run))
    groups: list[list[tuple[Visit, ...]]] = []
    for pattern in sorted(patterns, key=len, reverse=True):
        for group in groups:
            shared = len(set(pattern) & set().union(*group)) / len(pattern)
            if (named or shared >= _SAME_LINE) and _order([*group, pattern]):
                group.append(pattern)
                break
        else:
            groups.append([pattern])
    return [(_order(group), [run for pattern in group for run in patterns[pattern]]) for group in groups]


def _order(patterns: list[tuple[Visit, ...]]) -> list[Visit]:
    """An order that every pattern keeps, or nothing."""
    graph = TopologicalSorter({pattern[0]: () for pattern in patterns})
    for pattern in patterns:
        for earlier, later in pairwise(pattern):
            graph.add(later, earlier)
    try:
        return list(graph.static_order())
    except CycleError:
        return []


def _line(rows: pd.DataFrame, visits: list[Visit], name: str, direction: str, file: str) -> Line:
    run, runs = pd.factorize(rows["run"])
    places = {visit: place for place, visit in enumerate(visits)}
    stop = [places[visit] for visit in zip(rows["stop"], rows["visit"], strict=True)]
    on, off, served = np.zeros((3, len(runs), len(visits)))
    on[run, stop], off[run, stop], served[run, stop] = rows["on"], rows["off"], 1
    source = Source(file, dict(zip(zip(run.tolist(), stop, strict=True), rows["row"].tolist(), strict=True)))
    return Line([visit[0] for visit in visits], on, off, served > 0, runs.tolist(), name, direction, source)
