"""The tables that go with a GMNS network: measurements, demand, and the routes of Path4GMNS and DTALite."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jtomo.base.errors import listing, option
from jtomo.io.formats.gmns_folder import TIME_DAY
from jtomo.io.reading import Reading
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table

_MEASUREMENT_COLUMNS = {
    "gmns_link": "link_id",
    "gmns_time": "time_period time_day",
}
_PATHS = Schema("routes", [("o_zone_id", "d_zone_id", "link_sequence")], ("path_id", "volume", "demand_period"))


def unspaced(ids: np.ndarray) -> np.ndarray:
    """Spaces separate a route's links, so those in an id become underscores."""
    return np.array(["_".join(name.split()) for name in ids], object)


def with_gmns_columns(schema: Schema, head: str) -> Schema:
    if schema.role == "counts":
        optional, synonyms = (*schema.optional, *_MEASUREMENT_COLUMNS), schema.synonyms | _MEASUREMENT_COLUMNS
        return replace(schema, optional=optional, synonyms=synonyms)
    if "orig_taz" in head.lower():
        amounts = dict.fromkeys(("flow", "trips"), "total volume flow trips demand")
        return replace(schema, synonyms=schema.synonyms | {"origin": "orig_taz", "destination": "dest_taz"} | amounts)
    return schema


def measurements(table: Table) -> Table:
    """A link_id is spelled as in the network, and a time_period or time_day such as 0700_0800 becomes a span."""
    cells = table.cells.copy()
    if "gmns_link" in cells and "link" in cells and cells["link"].equals(cells["gmns_link"]):
        cells["link"] = cells["link"].mask(~cells["link"].str.contains("[+>:]"), unspaced(cells["link"].to_numpy()))
    if "gmns_time" in cells and not {"start", "period"} & set(cells) and (cells["gmns_time"] != "").any():
        cells = _with_spans(replace(table, cells=cells))
    return replace(table, cells=cells.drop(columns=list(_MEASUREMENT_COLUMNS), errors="ignore"))


def _with_spans(table: Table) -> pd.DataFrame:
    cells, parts = table.cells, table.cells["gmns_time"].str.extract(f"^{TIME_DAY}$")
    if parts[1].isna().all():
        # Names such as AM have no times, so they are labels.
        return cells.assign(period=cells["gmns_time"]) if cells["gmns_time"].nunique() > 1 else cells
    table.refuse(parts[1].isna(), "gmns_time", "the time {} cannot be read. Write it as 0700_0800.")
    days = parts[0].fillna("")
    table.refuse(days != days.iloc[0], "gmns_time", f"{{}} is for other days. Choose rows with {option('where')}.")
    start, end = (3600.0 * parts[hour].astype(int) + 60 * parts[hour + 1].astype(int) for hour in (1, 3))
    return cells.assign(start=start, end=end.where(end > start, end + 86_400))


def paths(content: bytes, path: Path, reading: Reading) -> pd.DataFrame | None:
    """Columns `route, origin, destination, links, value`, or None if this is a plain table of routes."""
    table = read_table(path, _PATHS, quiet := replace(reading), content)
    if not table.cells["link_sequence"].str.contains(";").any():
        return None
    links = [
        " ".join(unspaced(np.array(text.split(";"), object))).strip() for text in table.ids("link_sequence", False)
    ]
    cells = pd.DataFrame(
        {"origin": table.ids("o_zone_id"), "destination": table.ids("d_zone_id"), "links": links}, table.cells.index
    )
    cells["value"] = table.numbers("volume") if "volume" in table else 1.0
    cells["route"] = table.ids("path_id", False) if "path_id" in table else ""
    reading.notes.extend(quiet.notes)
    if "demand_period" in table and len(periods := table.cells["demand_period"].unique()) > 1:
        reading.notes.append(
            f"{path}: added up the demand periods {listing(periods)}. Choose one with {option('where')}."
        )
    if (pathless := cells["links"] == "").any():
        reading.notes.append(str(table.error(pathless, "left out, for want of a link_sequence.")))
    # Each kind of agent has its own row for a path, and path_id starts again in each pair.
    key = ["origin", "destination", "links"]
    cells = cells.assign(value=cells.groupby(key)["value"].transform("sum"))[~pathless].drop_duplicates(key)
    if cells["route"].duplicated().any() or (cells["route"] == "").any():
        number = cells.groupby(key[:2]).cumcount().astype(str)
        cells["route"] = cells["origin"] + "-" + cells["destination"] + "_" + number
    return cells
