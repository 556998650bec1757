"""Every figure by name."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from jtomo.base.errors import check_choice
from jtomo.base.result import Result
from jtomo.io.formats.detect import NetworkInput, read_network
from jtomo.report.agreement import plot_counts, plot_prior
from jtomo.report.detectors import plot_detectors
from jtomo.report.diagnostics import plot_traces
from jtomo.report.estimates import (
    plot_estimates,
    plot_link_changes,
    plot_link_flows,
    plot_link_times,
    plot_loads,
    plot_matrix,
    plot_series,
    plot_trip_lengths,
)
from jtomo.report.maps import plot_changes, plot_congestion, plot_map

_MAIN_FIGURES = {"times": "link_times", "dynamic": "series", "assign": "link_flows"}
_LIMITED = ("estimates", "series", "link_times", "link_flows", "link_changes", "detectors", "traces")


def figures(network: NetworkInput | None = None) -> dict[str, Callable[..., Figure]]:
    """Functions of a result, in the page's order. One that does not apply raises `NothingToPlot`."""
    graph = None if network is None else read_network(network)
    return {
        "changes": partial(plot_changes, network=graph),
        "link_changes": plot_link_changes,
        "estimates": plot_estimates,
        "series": plot_series,
        "link_times": plot_link_times,
        "matrix": plot_matrix,
        "loads": plot_loads,
        "trip_lengths": plot_trip_lengths,
        "map": partial(plot_map, network=graph),
        "congestion": partial(plot_congestion, network=graph),
        "link_flows": plot_link_flows,
        "counts": plot_counts,
        "detectors": plot_detectors,
        "prior": plot_prior,
        "traces": plot_traces,
    }


def plot(result: Result, name: str | None, network: NetworkInput | None, most: int | None) -> Figure:
    plots = figures(network)
    main = "link_changes" if "link_changes" in result.tables else _MAIN_FIGURES.get(result.summary["job"], "estimates")
    name = name or main
    check_choice("name", name, list(plots))
    limited = most is not None and name in _LIMITED
    return plots[name](result, most) if limited else plots[name](result)
