"""Wherever a table is asked for, the equivalent file of another program is accepted too."""

import copy
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jtomo.base.errors import InputError, option
from jtomo.io.formats import gmns, gmns_tables, sumo, sumo_demand, sumo_detectors, tntp, visum, xml_counts
from jtomo.io.reading import Input, Reading, split_part
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.io.tables.text import decode, read_bytes
from jtomo.network.graph import Network

NetworkInput: TypeAlias = str | PathLike[str] | Network

# The tables that a GMNS folder holds, for when the folder is given in their place.
_IN_GMNS_FOLDER = {"counts": "measurement.csv", "demand": "demand.csv", "prior": "demand.csv", "survey": "demand.csv"}
_FROM_PATHS = ("routes", "prior", "demand", "survey", "totals")


def read_any(source: Input, schema: Schema, reading: Reading) -> Table:
    if isinstance(source, pd.DataFrame):
        return _plain_table(source, schema, reading)
    path, part = split_part(source)
    if part is not None:
        reading = copy.copy(reading)  # The copy shares the notes.
        object.__setattr__(reading, "sheet", part)
    if schema.role in _IN_GMNS_FOLDER and (path / _IN_GMNS_FOLDER[schema.role]).is_file():
        path = path / _IN_GMNS_FOLDER[schema.role]
    content = read_bytes(path)
    head, counted = _head(content), schema.role == "counts"
    if content.startswith(b"\x89HDF"):
        from jtomo.io.formats import omx  # HDF5 is slow to load.

        return _as_table(omx.read(content, path, reading), schema, path, reading)
    if tntp.is_tntp(path, head):
        text = decode(content, path, reading)
        return (
            tntp.flows(text, path, reading)
            if counted
            else _as_table(tntp.trips(text, path, reading), schema, path, reading)
        )
    if _is_xml(head):
        text = decode(content, path, reading)
        if counted:
            return xml_counts.counts(text, path, reading)
        return _as_table(sumo_demand.demand(text, path, reading), schema, path, reading)
    if visum.is_visum(head):
        return _as_table(visum.matrix(decode(content, path, reading), path, reading), schema, path, reading)
    if counted and re.search(r"(?im)^(?=.*\bdetector\b)(?=.*\btime\b).*\bqPKW\b", head):
        return sumo_detectors.dfrouter_flows(content, path, reading)
    has_paths = all(name in head.lower() for name in ("o_zone_id", "d_zone_id", "link_sequence"))
    if has_paths and schema.role in _FROM_PATHS and (paths := gmns_tables.paths(content, path, reading)) is not None:
        return _as_table(paths, schema, path, reading)
    return _plain_table(path, schema, reading, content)


def _plain_table(source: Input, schema: Schema, reading: Reading, content: bytes | None = None) -> Table:
    head = _head(content) if content is not None else " ".join(map(str, getattr(source, "columns", ())))
    table = read_table(source, gmns_tables.with_gmns_columns(schema, head), reading, content)
    return gmns_tables.measurements(table) if schema.role == "counts" else table


def read_network(source: NetworkInput, *, reading: Reading | None = None) -> Network:
    """Read a TNTP net file, a GMNS folder or a SUMO net file.

    Args:
        source: Its path. A `Network` is given back as it is.
        reading: Settings for ambiguous files.

    Returns:
        A `Network`.
    """
    if isinstance(source, Network):
        return source
    path = Path(source)
    reading = replace(reading or Reading())
    if path.is_dir() or (path.stem in ("link", "node") and path.exists()):
        return gmns.network(path, reading)
    content = read_bytes(path)
    if tntp.is_tntp(path, _head(content)):
        return tntp.network(decode(content, path, reading), path, reading)
    if _is_xml(_head(content)):
        return sumo.network(decode(content, path, reading), path, reading)
    raise InputError(f"{path}: not a network. Give a TNTP net file, a GMNS folder or a SUMO net file.")


def _head(content: bytes) -> str:
    return content[:4096].replace(b"\0", b"").decode("ascii", "ignore").lstrip()


def _is_xml(head: str) -> bool:
    roots = "net|routes|trips|flows|data|meandata|additional|detector|counts|measurements|edgeRelations|turns"
    return bool(re.match(rf"<(?:\?xml|!|{roots})", head))


def _as_table(cells: pd.DataFrame, schema: Schema, path: Path, reading: Reading) -> Table:
    """Trips between pairs, perhaps with their routes, in the columns that the schema asks for."""
    ends, cells.attrs = cells.attrs, {}
    if schema.role == "totals":
        margins = {
            name: cells.groupby(cells[end].astype(str).to_numpy(), sort=False)["value"].sum()
            for name, end in (("departures", "origin"), ("arrivals", "destination"))
        }
        cells = pd.DataFrame(margins).fillna(0).rename_axis("zone").reset_index()
        return Table(str(path), cells.set_axis(cells.index + 1), reading)
    if schema.role == "routes" and "links" in cells:
        table = Table(str(path), cells, reading)
        table.refuse(
            cells["links"] == "",
            "origin",
            f"the trip from {{}} has no route. Find routes with `jtomo routes`, and this file as {option('demand')}.",
        )
        return table
    form = next(
        (form for form in schema.forms if tuple(form[:2]) == ("origin", "destination") and len(form) == 3), None
    )
    if form is None or schema.wide is None:
        raise InputError(
            f"{path}: this holds trips between pairs, which cannot be the {schema.role}. Give a table of {schema.describe()}."
        )
    # A prior keeps its routes, which may be the very ones that it is for.
    cells = (
        by_pair(cells, "value")
        if "links" in cells and schema.role != "prior"
        else cells.drop(columns="route", errors="ignore")
    )
    cells = cells.rename(columns={"value": form[2]})
    cells.attrs = ends if schema.role == "demand" else {}
    return Table(str(path), cells, reading)


def by_pair(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """Routes' vehicles summed by pair, on the row of each pair's first route."""
    sums = cells.groupby(["origin", "destination"], sort=False)[column].transform("sum")
    return (
        cells[["origin", "destination"]].assign(**{column: sums.to_numpy()}).drop_duplicates(["origin", "destination"])
    )
