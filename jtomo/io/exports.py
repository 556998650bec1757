"""Results in other programs' formats."""

import json
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError
from jtomo.base.result import Result
from jtomo.base.routes import Routes
from jtomo.base.tables import Estimates
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.network.graph import Network


def write_omx(result: Result, path: str | PathLike[str], *, prior: pd.DataFrame | None = None) -> None:
    """The OD table as the matrices `estimate, sd, lower, upper`; for `dynamic`, `estimate_1` and so on by period.

    Args:
        result: A result with a table of pairs.
        path: The file to write.
        prior: From `read_demand`. It gives the zones and their order, and the intrazonal trips.
    """
    from jtomo.io.formats import omx  # HDF5 is slow to load.

    table = result.tables.get("od_means", result.tables.get("od_flows"))
    if table is None:
        raise InputError("This result has no OD table to write as OMX. Use one from flows, matrix or dynamic.")
    numbers, zones = pd.factorize(np.r_[table["origin"].to_numpy(object), table["destination"].to_numpy(object)])
    cells, matrices = numbers.reshape(2, -1), {}
    periods = table.groupby("period", sort=False).indices.values() if "period" in table else [slice(None)]
    for number, rows in enumerate(periods, 1):
        for name in (name for name in Estimates._fields if table[name].notna().any()):
            matrix = matrices[f"{name}_{number}" if "period" in table else name] = np.zeros((len(zones),) * 2)
            matrix[tuple(cells[:, rows])] = table[name].to_numpy()[rows]
    names = zones.tolist()
    if prior is not None and "estimate" in matrices:
        matrices, names = omx.like_prior(matrices, names, prior)
    omx.write(Path(path), matrices, names)


def write_sumo_routes(
    result: Result, routes: Routes, path: str | PathLike[str], *, draw: int = 0, period_seconds: float | None = None
) -> None:
    """One posterior draw as SUMO flows. Draws are numbered across the chains.

    Periods keep the counts' clock, from the first midnight if they are dated. Without one they follow each other from
    time 0. A period lasts `period_seconds`: by default as long as the counts say, or else an hour.

    Args:
        result: A sampler's result.
        routes: The routes that it was estimated on.
        path: The file to write.
        draw: The draw's number.
        period_seconds: The length of a period.
    """
    if result.draws is None or "route_flow" not in result.draws:
        raise InputError("This result has no draws of route flows. Use a method that samples them, such as mcmc.")
    chains, length = result.draws.sizes["chain"], result.draws.sizes["draw"]
    if not 0 <= draw < chains * length:
        raise InputError(f"There is no draw {draw}. Give a number from 0 to {chains * length - 1}.")
    flows = np.rint(result.draws["route_flow"][draw % chains, draw // chains].to_numpy().clip(0)).astype(np.int64)
    seconds = period_seconds or 60 * (result.summary.get("period_minutes") or 60)
    starts, lengths = seconds * np.arange(len(flows)), np.full(len(flows), seconds)
    if "period_start" in result.draws.coords:
        starts, lengths = result.draws["period_start"].to_numpy(), seconds * result.draws["period_share"].to_numpy()
    root = ElementTree.Element("routes")
    used = np.flatnonzero(flows.any(axis=0) & np.array([bool(p) for p in routes.paths]))
    for route in used.tolist():
        # SUMO bars many characters from ids, so the user's own id travels as a parameter.
        element = ElementTree.SubElement(root, "route", id=f"r{route + 1}", edges=" ".join(routes.paths[route]))
        ElementTree.SubElement(element, "param", key="route", value="".join(filter(str.isprintable, routes.ids[route])))
    for period, route in np.argwhere(flows[:, used]):
        name = f"r{used[route] + 1}"
        number = flows[period, used[route]]
        # Each flow begins at its own point in its first headway, or every route would send a vehicle at once.
        begin = starts[period] + (route * 0.6180339887) % 1 / number * lengths[period]
        times = {"begin": f"{begin:.2f}", "end": f"{starts[period] + lengths[period]:.2f}"}
        ElementTree.SubElement(
            root, "flow", times, id=f"{name}_{period + 1}", route=name, number=str(number), departLane="best"
        )
    root[:] = sorted(root, key=lambda element: float(element.get("begin", -1)))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="UTF-8", xml_declaration=True)


def write_geojson(result: Result, network: NetworkInput, path: str | PathLike[str]) -> None:
    """A line in longitude and latitude (RFC 7946) for each row of the link table. A link with no shape has no geometry.

    Args:
        result: A result with a table of links.
        network: The network or its path, for the coordinates.
        path: The file to write.
    """
    table = result.tables.get("link_flows", result.tables.get("link_times"))
    shapes = geographic_shapes(read_network(network))
    if table is None:
        raise InputError("This result has no link table to write as GeoJSON. Use one from flows, dynamic or times.")
    lines = {link: {"type": "LineString", "coordinates": shape.round(7).tolist()} for link, shape in shapes.items()}
    rows = json.loads(table.to_json(orient="records", double_precision=15))
    features = [{"type": "Feature", "geometry": lines.get(row["link"]), "properties": row} for row in rows]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")


def geographic_shapes(network: Network) -> dict[str, np.ndarray]:
    remedy = (
        "Give node coordinates in degrees, or name their system: `crs` in GMNS's config.csv, `projParameter` in SUMO."
    )
    if not network.shapes or network.crs == "none":
        raise InputError(f"GeoJSON needs longitudes and latitudes, and the network has none. {remedy}")
    shapes = dict(network.shapes)
    if network.crs is not None:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        try:
            project = Transformer.from_crs(network.crs, "EPSG:4326", always_xy=True).transform
        except ProjError as error:
            raise InputError(f"The network's reference system {network.crs!r} is unknown. {remedy}") from error
        shapes = {link: np.transpose(project(*shape.T)) for link, shape in shapes.items()}
    if not (np.abs(np.concatenate(list(shapes.values()))) <= [180, 90]).all():
        raise InputError(f"GeoJSON needs longitudes and latitudes, and the network's coordinates are not. {remedy}")
    return shapes
