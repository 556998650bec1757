"""Link results on the network."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.network.graph import Network
from jtomo.report.style import NothingToPlot, canvas, needed, styled


@styled
def plot_map(result: Result, network: Network | None) -> Figure:
    """Each link's mean flow or travel time as colour and width. Links are drawn a little to the right of their direction."""
    timed = "link_times" in result.tables
    values = (
        needed(result, "link_times" if timed else "link_flows", "estimate").groupby("link")["estimate"].mean().dropna()
    )
    if network is None or not values.index.isin(network.shapes).any():
        raise NothingToPlot("There is no network with coordinates for these links.")
    values = values[values.index.isin(network.shapes)].sort_values()
    points = np.concatenate(list(network.shapes.values()))
    in_degrees = network.crs != "none" and (np.abs(points) <= [180, 90]).all()
    scale = np.array([np.cos(np.radians(points[:, 1].mean())) if in_degrees else 1, 1])
    width, height = np.maximum(np.ptp(points * scale, axis=0), 1e-9)
    thickness = 4.5 if len(network.shapes) < 300 else 2.5

    def beside(link: str) -> np.ndarray:
        shape = network.shapes[link] * scale
        east, north = shape[-1] - shape[0]
        return (
            shape + np.array([north, -east]) / max(np.hypot(east, north), 1e-12) * max(width, height) * thickness / 900
        )

    figure, (axes,) = canvas(float(np.clip(7.4 * height / width, 2.5, 7.5)))
    axes.add_collection(LineCollection([beside(link) for link in network.shapes], colors="#d4d6da", linewidths=0.6))
    widths = 0.6 + thickness * values.to_numpy().clip(0) / max(values.max(), 1e-9)
    lines = LineCollection([beside(link) for link in values.index], array=values, cmap="viridis_r", linewidths=widths)
    axes.add_collection(lines)
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.colorbar(lines, shrink=0.7, label="mean travel time" if timed else "mean flow per period")
    return figure
