"""Link results on the network."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.base.wording import clear_changes
from jtomo.network.graph import Network
from jtomo.report.contents import NothingToPlot, needed
from jtomo.report.style import canvas, styled

# Neither half fades to white, so that the smallest clear change still stands out from the grey links.
_FALL_AND_RISE = LinearSegmentedColormap.from_list(
    "fall and rise", [(0, "#0b3c78"), (0.5, "#8ec1ea"), (0.5, "#f7b27a"), (1, "#a3200d")]
)
_CONGESTION = LinearSegmentedColormap.from_list("congestion", ["#7fb8d8", "#f2c94c", "#d7301f", "#3d0a2e"])
_MOST_CONGESTION = 1.5


@styled
def plot_map(result: Result, network: Network | None) -> Figure:
    """Each link's mean flow or travel time as colour and width."""
    timed = "link_times" in result.tables
    values = needed(result, "link_times" if timed else "link_flows", "estimate").groupby("link")["estimate"].mean()
    label = "mean travel time" if timed else "flow" if result.summary["job"] == "assign" else "mean flow per period"
    return _draw(network, values, values, label, "viridis_r")


@styled
def plot_congestion(result: Result, network: Network | None) -> Figure:
    """Each link's volume over capacity as colour, and its flow as width."""
    links = needed(result, "link_flows", "volume_over_capacity").groupby("link")
    ratios, flows = links["volume_over_capacity"].mean(), links["estimate"].mean()
    return _draw(network, ratios, flows, "volume over capacity", _CONGESTION, Normalize(0, _MOST_CONGESTION))


@styled
def plot_changes(result: Result, network: Network | None) -> Figure:
    """The changes in flow that are clear of zero: falls in blue, rises in red and the other links in grey."""
    every = needed(result, "link_changes", "estimate").set_index("link")["estimate"]
    changes = every.where(every.index.isin(clear_changes(result)["link"]))
    reach = changes.abs().max() if changes.notna().any() else 1
    return _draw(network, changes, changes.abs(), "change in flow", _FALL_AND_RISE, Normalize(-reach, reach))


def _draw(
    network: Network | None,
    values: pd.Series,
    sizes: pd.Series,
    label: str,
    colours: Colormap | str,
    norm: Normalize | None = None,
) -> Figure:
    """Links coloured by `values` and as wide as `sizes`, each a little to the right of its direction. NaN is grey."""
    if network is None or not values.index.isin(network.shapes).any():
        raise NothingToPlot("There is no network with coordinates for these links.")
    values = values[values.index.isin(network.shapes)].dropna().sort_values(key=abs)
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
    if len(values):
        shown = sizes.loc[values.index].to_numpy().clip(0)
        widths = 0.6 + thickness * shown / max(shown.max(), 1e-9)
        shapes = [beside(link) for link in values.index]
        lines = LineCollection(shapes, array=values, cmap=colours, norm=norm, linewidths=widths)
        axes.add_collection(lines)
        beyond = norm is not None and values.max() > norm.vmax
        figure.colorbar(lines, shrink=0.7, label=label, extend="max" if beyond else "neither")
    else:
        axes.set_title(f"No link has a {label} to show.")
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
    return figure
