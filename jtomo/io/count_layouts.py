"""The layouts in which agencies keep counts, each turned into a row for each count."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, listing, option
from jtomo.base.source import error_at
from jtomo.io.reading import Reading, known_links
from jtomo.io.tables.clocks import clock, dated, each, unquoted
from jtomo.io.tables.grids import Grid
from jtomo.io.tables.rows import MARGINS
from jtomo.io.tables.schema import EXTRA, Schema, plain

_MOVEMENT = (
    r"(?:[nsew]b|[ns][ew]b?|(?:north|south|east|west)(?:bound)?)(?:[ltru]2?|[lrtu]t|th|left|thru|through|right|uturn)"
)
_DATE = r"(?:19|20)\d{6}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ T]\d\d?:\d\d.*)?"
# These serve only where no usual name does. The first that is there wins.
_NAMES = {
    "link": "countpointid siteid site sitenumber siteno stationid station sensorid sensor counterid segmentid location",
    "count": "allmotorvehicles allvehicles totalvehicles totalvolume totalflow totalcount total intervalnvehcontrib",
    "junction": "intid intersectionid intersection junctionid junction nodeid node siteid site",
    "movement": "movement turn movementid mvmt",
    "date": "date countdate surveydate startdate datum day",
    "clock": "time timeofday hour hourofday hr hourbeginning hourstarting timeperiod timeinterval interval",
    "minute": "minute min",
}

_PLACES = {"link", "from_node", "from_link"}

Columns = dict[str, pd.Series]


class CountSchema(Schema):
    def fit(self, headers: Sequence[str]) -> float:
        found = self._found(headers)
        sheet = len(_movements(headers)) > 1 or ("link" in found and len(_times(headers)) > 1)
        return 1 if sheet or self.form_of(found) else super().fit(headers)

    def arranged(self, grid: Grid, name: str, reading: Reading) -> Grid:
        found = self._found(grid.headers)
        if "link" in found and all(_holds_times(grid, found.get(end)) for end in ("from_node", "to_node")):
            found["start"], found["end"] = found.pop("from_node"), found.pop("to_node")
        if "count" not in found:
            # In a wide table, such a header may be a link's id.
            found = {
                key: at
                for key, at in found.items()
                if key == "period" or grid.headers[at[0]] not in known_links(reading)
            }
        times, movements = _times(grid.headers), _movements(grid.headers)
        by_movement = _first(grid.headers, "movement")
        if "count" not in found and "link" not in found and len(times) > 1 and ":" in grid.headers[times[0]]:
            found = found if "from_link" in found or "from_node" in found else found | {"link": [0]}
        places = any(key in found for key in ("link", "from_link", "from_node", "measurement_type"))
        if movements and "count" not in self.match(grid.headers) and (len(movements) > 1 or not places):
            layout, across = "movements", movements
        elif "count" not in found and places and times:
            layout, across = "times", times
        elif "count" in found and (places or by_movement is not None):
            layout, across = "rows", []
        elif not set(found) - {"period", "start", "end", "lane", "class", "direction"} and _has_time(
            grid.headers, found
        ):
            layout, across = "links", []
        else:
            return grid
        columns, used = _when(grid, found, set(across), name, reading)
        found = {column: options for column, options in found.items() if not used.issuperset(options)}
        for column, options in found.items():
            if column not in ("period", "start", "end") and not (layout == "movements" and column in ("link", "count")):
                # A second column of lanes, say, is kept as an extra one.
                chosen = options[:1] if column in ("lane", "class", "direction") else options
                columns[column] = _only(grid, column, chosen, name)
                used |= set(chosen)
        rest = [place for place in range(len(grid.headers)) if place not in used and place not in across]
        if layout == "links":
            links = known_links(reading) | {"all"}
            across = [p for p in rest if grid.headers[p] in links or not re.fullmatch(MARGINS, grid.headers[p])]
            rest = []
            if not across:
                return grid
        junction = found["link"][0] if "link" in found else _first(grid.headers, "junction")
        if across:
            rest = [place for place in rest if not re.fullmatch(MARGINS, grid.headers[place])]
        columns |= {f"{EXTRA}{grid.headers[place] or place}": grid.cells[place] for place in rest}
        if layout == "movements" and junction is not None:
            columns["junction"] = grid.cells[junction]
        if across:
            columns = _stacked(columns, grid, across, layout)
        if layout == "rows" and by_movement is not None and not _PLACES & set(self.match(grid.headers)):
            columns["link"] = grid.cells[by_movement]
            columns |= {} if junction is None else {"junction": grid.cells[junction]}
        if "junction" in columns:
            columns["link"] = _at_junctions(columns.pop("junction"), columns["link"], name, reading)
        index = next(iter(columns.values())).index
        cells = pd.DataFrame({place: column.array for place, column in enumerate(columns.values())}, index)
        return Grid(list(columns), cells, grid.delimiter)

    def _found(self, headers: Sequence[str]) -> dict[str, list[int]]:
        found = self.match(headers)
        if not _PLACES & set(found) and (place := _first(headers, "link")) is not None:
            found["link"] = [place]
        named = _PLACES & set(found)
        if named and "count" not in found and not _times(headers) and (place := _first(headers, "count")) is not None:
            found["count"] = [place]
        return found


def spelled(sites: pd.Series, parts: pd.Series, reading: Reading) -> pd.Series | None:
    """Sites joined to their directions or movements in the way that the routes spell links, if they do."""
    sites, parts = unquoted(sites), unquoted(parts)
    ways = [a + mark + b for a, b in ((sites, parts), (parts, sites)) for mark in ("", "_", "-", ":", ".", "/")]
    hits = [len(known_links(reading).intersection(way.unique())) for way in ways]
    return ways[int(np.argmax(hits))] if max(hits) else None


def _at_junctions(junctions: pd.Series, movements: pd.Series, name: str, reading: Reading) -> pd.Series:
    if (empty := junctions == "").any() and not empty.all():
        raise error_at(
            name, junctions.index[empty].unique().tolist(), "the junction is empty. Fill it in on every row."
        )
    if (links := spelled(junctions, movements, reading)) is not None:
        return links
    if junctions.nunique() == 1:
        return movements
    links = unquoted(junctions) + movements
    reading.notes.append(f"{name}: each movement was named with its junction, as the link {links.iloc[0]!r}.")
    return links


def _first(headers: Sequence[str], column: str) -> int | None:
    names = [plain(header) for header in headers]
    return next((names.index(name) for name in _NAMES[column].split() if name in names), None)


def _movements(headers: Sequence[str]) -> list[int]:
    return [place for place, header in enumerate(headers) if re.fullmatch(_MOVEMENT, plain(header))]


def _times(headers: Sequence[str]) -> list[int]:
    return [
        place
        for place, header in enumerate(headers)
        if clock(header) or re.fullmatch(rf"{_DATE}|\d{{1,3}}", header.strip())
    ]


def _holds_times(grid: Grid, places: list[int] | None) -> bool:
    return places is not None and bool(grid.cells[places[0]].str.contains(r"\d:\d\d").all())


def _has_time(headers: Sequence[str], found: dict[str, list[int]]) -> bool:
    named = _first(headers, "date") is not None or _first(headers, "clock") is not None
    return named or "period" in found or ("start" in found and "end" in found)


def _only(grid: Grid, column: str, places: list[int], name: str) -> pd.Series:
    first = grid.cells[places[0]]
    if not all(grid.cells[place].equals(first) for place in places[1:]):
        candidates = listing(repr(grid.headers[place]) for place in places)
        choosing = option("column", f"{column}={grid.headers[places[0]]}")
        raise InputError(f"{name}: {candidates} could each be the {column}. Choose one, as with {choosing}.")
    return first


def _when(
    grid: Grid, found: dict[str, list[int]], taken: set[int], name: str, reading: Reading
) -> tuple[Columns, set[int]]:
    """`period`, or `start` and `end`, from however many columns hold them, and the places of those columns."""
    cells, names = grid.cells, [plain(header) for header in grid.headers]
    date, date_places = _date(grid, names)
    periods = [place for place in found.get("period", []) if place not in date_places]
    # A weekday's name says nothing that the date does not.
    weekdays = {place for place in periods if date is not None and names[place] == "day"}
    periods = [place for place in periods if place not in weekdays]
    used = date_places | weekdays

    def on_date(time: pd.Series, day: pd.Series | None = date) -> pd.Series:
        if day is None:
            return time
        if _is_clock(time):
            return dated([day, each(unquoted(time), _as_clock)])
        # A whole stamp needs no date. Anything else keeps its date, and is refused if the two make no stamp.
        return time if time.str.contains(rf"{_DATE}|\d{{4}}.*:|^\d{{9,}}$").any() else day + " " + time

    ends = [
        found[end][0]
        for end in ("start", "end")
        if end in found and cells[found[end][0]].str.contains(r"^\W*\d|\d:\d").any()
    ]
    if len(ends) == 2:
        last_day = cells[names.index("enddate")] if "enddate" in names else date
        span = {"start": on_date(cells[ends[0]]), "end": on_date(cells[ends[1]], last_day)}
        labels = {"period": cells[periods[0]]} if len(periods) == 1 and names[periods[0]] == "period" else {}
        return span | labels, used | {*ends, *periods}
    if "startdate" in names and "enddate" in names and not periods and not ends:
        after = cells[names.index("enddate")]
        if date is not None and not after.equals(date):
            raise InputError(
                f"{name}: it is unclear whether a count includes its end date. Give `start` and `end` as the "
                f"instants between which it was made, or say that they are with {option('column', 'start=HEADER')}."
            )
    hour = next((place for place in (_first(grid.headers, "clock"), *ends) if place is not None), None)
    if periods:
        # Of a time and an interval's length or number, the time is the period.
        timed = [place for place in periods if cells[place].str.contains(":", regex=False).any()]
        time = _only(grid, "period", timed or periods, name)
        numbered = names[periods[0]] in ("period", "interval") and not time.str.contains(r":|^\W*0\d{3}").any()
        if date is None or numbered or (names[periods[0]] == "period" and date.nunique() == 1):
            if numbered and date is not None and names[periods[0]] == "interval" and time.nunique() == 1:
                return {"period": date}, used | set(periods)
            if names[periods[0]] == "time" and time.str.fullmatch(r'=".*"').all():
                time = on_date(each(unquoted(time), _as_clock))
            return {"period": time}, set(periods) | (used if date is None or date.nunique() == 1 else set())
        return {"period": on_date(time)}, used | set(periods)
    if (
        hour is not None
        and names[hour] == "timeperiod"
        and (cells[hour].str.contains("_").any() or not _is_clock(cells[hour]))
    ):
        hour = None  # GMNS's own forms are read with its other columns.
    if hour is None or hour in taken:
        return ({} if date is None else {"period": date}), used
    time, used = unquoted(cells[hour]), used | {hour}
    if (minute := _first(grid.headers, "minute")) is not None and time.str.fullmatch(r"\d\d?").all():
        time, used = time + ":" + cells[minute].str.zfill(2), used | {minute}
    days = np.zeros(len(time)) if date is None else date.to_numpy()
    if time.groupby(days).nunique().max() == 1:
        return ({} if date is None else {"period": date}), used  # One hour a day tells no rows apart.
    time = time.str.removesuffix(".0")
    if time.str.fullmatch(r"\d\d?").all() and time.astype(int).agg(["min", "max"]).tolist() == [1, 24]:
        reading.notes.append(f"{name}: the hours run from 1 to 24, so hour 1 was read as starting at midnight.")
        time = (time.astype(int) - 1).astype(str)
    return {"period": on_date(each(time, _as_clock) if _is_clock(time) else time)}, used


def _date(grid: Grid, names: list[str]) -> tuple[pd.Series | None, set[int]]:
    if {"year", "month", "day"} <= set(names) and "date" not in names:
        places = [names.index(part) for part in ("year", "month", "day")]
        return dated([grid.cells[place] for place in places]), set(places)
    place = _first(grid.headers, "date")
    if place is None or (names[place] == "day" and not grid.cells[place].str.fullmatch(_DATE).any()):
        return None, set()
    return grid.cells[place], {place}


def _as_clock(text: str) -> str:
    return text if re.fullmatch(r"\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?", text) else clock(text) or text


def _is_clock(column: pd.Series) -> bool:
    """Whether these are times of day, and not whole stamps or seconds."""
    values = [text for text in unquoted(column).unique() if text and not re.fullmatch(MARGINS, text)]
    return all(clock(text) or re.match(r"\d\d?:\d\d", text) for text in values)


def _stacked(columns: Columns, grid: Grid, across: list[int], layout: str) -> Columns:
    index = grid.cells.index.repeat(len(across))
    stacked = {
        name: pd.Series(column.array.repeat(len(across)), index, column.dtype) for name, column in columns.items()
    }
    headers = [grid.headers[place] for place in across]
    numbers = [int(header) for header in headers if re.fullmatch(r"\d{1,3}", header)]
    if layout == "times" and not (len(numbers) == len(headers) and ("period" not in columns or max(numbers) > 24)):
        hours = [re.fullmatch(r"\D*(\d\d?)", header) for header in headers]
        if [int(hour[1]) for hour in hours if hour] == list(range(1, 25)):
            headers = [str(hour) for hour in range(24)]  # Hour 1 starts at midnight.
        headers = [clock(header) or header for header in headers]
    labels = pd.Series(np.tile(np.array(headers, object), len(grid.cells)), index, str)
    stacked["count"] = pd.Series(grid.cells[across].to_numpy().ravel(), index, str)
    if layout != "times":
        return stacked | {"link": labels}
    return stacked | {"period": dated([stacked["period"], labels]) if "period" in stacked else labels}
