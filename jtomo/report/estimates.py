"""Figures of the estimates themselves."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.base.wording import interval_words, largest_changes
from jtomo.report.contents import NothingToPlot, needed, pair_table
from jtomo.report.style import BLUE, GREY, ORANGE, canvas, labels, pair_labels, some_ticks, styled

_MOST_ZONES = 400


def _intervals(axes: Axes, result: Result, table: pd.DataFrame, names: list[str]) -> None:
    rows = np.arange(len(table))
    if "lower" in table and table["lower"].notna().any():
        axes.hlines(rows, table["lower"], table["upper"], BLUE, linewidth=2, alpha=0.55, label=interval_words(result))
    axes.plot(table["estimate"], rows, "o", color=BLUE, markersize=4.5, label="estimate")
    axes.set_yticks(rows, names)
    axes.set_ylim(len(table) - 0.4, -0.6)


@styled
def plot_estimates(result: Result, most: int = 20) -> Figure:
    """The largest OD flows with their intervals, against the prior."""
    table, words = pair_table(result)
    largest = table.nlargest(most, "estimate")
    figure, (axes,) = canvas(1.2 + 0.2 * len(largest))
    _intervals(axes, result, largest, pair_labels(largest))
    if "prior" in largest:
        axes.plot(largest["prior"], np.arange(len(largest)), "x", color=ORANGE, label="prior")
    axes.set(
        xlabel=words,
        xlim=(0, None),
        ylabel="origin → destination" + f", the largest of {len(table):,}" * (len(table) > most),
    )
    figure.legend(loc="outside upper right", ncols=3)
    return figure


@styled
def plot_matrix(result: Result) -> Figure:
    """The OD matrix as a heat map. With very many zones, the busiest."""
    table, words = pair_table(result)
    if "line" in table:
        raise NothingToPlot("This result has a matrix for each of several lines. Try the loads.")
    if min(table["origin"].nunique(), table["destination"].nunique()) < 2:
        raise NothingToPlot("This result has a single origin or a single destination.")
    for end in ("origin", "destination"):
        table = table[table[end].isin(table.groupby(end)["estimate"].sum().nlargest(_MOST_ZONES).index)]
    (rows, origins), (columns, destinations) = (pd.factorize(table[end]) for end in ("origin", "destination"))
    grid = np.full((len(origins), len(destinations)), np.nan)
    grid[rows, columns] = table["estimate"]
    down, across = (np.argsort(ids.str.rjust(40).to_numpy(), kind="stable") for ids in (origins, destinations))
    figure, (axes,) = canvas(min(2.6 + 0.25 * len(origins), 7))
    norm = PowerNorm(0.5, 0, max(np.nanmax(grid), 1e-9))
    image = axes.imshow(grid[np.ix_(down, across)], cmap="Blues", norm=norm, aspect="auto", interpolation="nearest")
    axes.set_xticks(*some_ticks(labels(destinations[across]), 30), rotation=90 * (destinations.str.len().max() > 2))
    axes.set_yticks(*some_ticks(labels(origins[down]), 25))
    axes.set(xlabel="destination", ylabel="origin", facecolor="#e3e3e3")
    figure.colorbar(image, label=words)
    return figure


@styled
def plot_trip_lengths(result: Result) -> Figure:
    """The share of trips in each band of cost, beside the surveyed share."""
    table = needed(result, "trip_lengths", "estimate")
    if "line" in table:
        raise NothingToPlot("This result has trip lengths for each of several lines. Try the loads.")
    figure, (axes,) = canvas(3.2)
    bands = np.arange(len(table))
    axes.bar(bands, 100 * table["estimate"], color=BLUE, alpha=0.45, label="estimate")
    if table["lower"].notna().any():
        axes.vlines(bands, 100 * table["lower"], 100 * table["upper"], BLUE, label=interval_words(result))
    if "surveyed" in table and table["surveyed"].notna().any():
        axes.plot(bands, 100 * table["surveyed"], "x", color=ORANGE, label="surveyed")
    axes.set_xticks(*some_ticks([f"{upper:.4g}" for upper in table["upper_cost"]], 15))
    axes.set(xlabel="cost at the top of the band", ylabel="% of trips")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


@styled
def plot_loads(result: Result, most: int = 6) -> Figure:
    """The riders on each segment with their intervals, for the busiest lines."""
    table = needed(result, "loads", "estimate")
    names = table["line"].astype(str) + " " + table["direction"].astype(str) if "line" in table else [""] * len(table)
    lines = sorted(table.groupby(np.asarray(names)), key=lambda line: -line[1]["estimate"].max())[:most]
    figure, panels = canvas(0.6 + 2.8 * len(lines), len(lines), 1)
    for axes, (name, rows) in zip(panels, lines, strict=True):
        middles = np.arange(len(rows)) + 0.5
        axes.bar(middles, rows["estimate"], 0.95, color=BLUE, alpha=0.45, label="estimate")
        if (rows["upper"] > rows["lower"]).any():
            axes.vlines(middles, rows["lower"], rows["upper"], BLUE, label=interval_words(result))
        axes.set_xticks(*some_ticks(labels([*rows["from_stop"], rows["to_stop"].iloc[-1]]), 30), rotation=90)
        axes.set(title=labels([str(name)])[0], xlabel="stop", ylabel="riders on board")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


@styled
def plot_series(result: Result, most: int = 6) -> Figure:
    """The busiest routes' flows through time with their bands, followed by the forecast."""
    table = needed(result, "route_flows", "period")
    periods = labels(table["period"].unique())
    if len(periods) < 2:
        raise NothingToPlot("This result has one period only.")
    routes = table.groupby("route", sort=False)["estimate"].sum().nlargest(most).index
    figure, panels = canvas(0.9 + 1.9 * -(-len(routes) // 2), len(routes), 2)
    for axes, route in zip(panels, routes, strict=True):
        past, future = (rows[rows["route"] == route] for rows in (table, result.tables.get("forecast", table[:0])))
        if past["lower"].notna().any():
            axes.fill_between(
                range(len(past)),
                past["lower"],
                past["upper"],
                color=BLUE,
                alpha=0.22,
                lw=0,
                label=interval_words(result),
            )
        axes.plot(range(len(past)), past["estimate"], color=BLUE, lw=1.2, label="estimate")
        if len(future):
            steps = len(past) + np.arange(len(future))
            axes.vlines(steps, future["lower"], future["upper"], ORANGE, alpha=0.5)
            axes.plot(steps, future["estimate"], ".", color=ORANGE, label="forecast")
        axes.set_xticks(*some_ticks(periods, 8 if len(periods[0]) < 5 else 3), fontsize=8)
        axes.set(title=f"route {labels([route])[0]}", ylim=(0, None), ylabel="flow")
    figure.supxlabel("period", fontsize=9.5)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


@styled
def plot_link_times(result: Result, most: int = 30) -> Figure:
    """The slowest links' mean times with their intervals, and the spread between vehicles."""
    table = result.tables.get("link_times", pd.DataFrame(columns=["estimate"])).dropna(subset="estimate")
    if table.empty:
        raise NothingToPlot("This result has no link whose time is identified.")
    slowest = table.nlargest(most, "estimate")
    figure, (axes,) = canvas(1.2 + 0.2 * len(slowest))
    reach = (slowest["estimate"] - slowest["spread"]).clip(lower=0), slowest["estimate"] + slowest["spread"]
    axes.hlines(np.arange(len(slowest)), *reach, GREY, linewidth=7, alpha=0.25, label="± 1 sd between vehicles")
    _intervals(axes, result, slowest, labels(slowest["link"]))
    axes.set(
        xlabel="travel time (seconds, where trips have time stamps)",
        ylabel="link" + f", the slowest of {len(table):,}" * (len(table) > most),
    )
    figure.legend(loc="outside upper right", ncols=3)
    return figure


@styled
def plot_link_flows(result: Result, most: int = 20) -> Figure:
    """An assignment's busiest links, with their intervals if the demand had draws."""
    table = needed(result, "link_flows", "estimate")
    if result.summary["job"] != "assign":
        raise NothingToPlot("Only a result of assign has this figure. Try the map or the counts.")
    busiest = table.nlargest(most, "estimate")
    figure, (axes,) = canvas(1.2 + 0.2 * len(busiest))
    _intervals(axes, result, busiest, labels(busiest["link"]))
    axes.set(xlabel="flow", xlim=(0, None), ylabel="link" + f", the busiest of {len(table):,}" * (len(table) > most))
    figure.legend(loc="outside upper right", ncols=2)
    return figure


@styled
def plot_link_changes(result: Result, most: int = 20) -> Figure:
    """A scheme's largest changes in flow with their intervals. Those that are not clear of zero are hollow."""
    links = len(needed(result, "link_changes", "estimate"))
    largest = largest_changes(result, most).sort_values("estimate", ascending=False)
    figure, (axes,) = canvas(1.2 + 0.2 * len(largest))
    axes.axvline(0, color=GREY, lw=0.8)
    _intervals(axes, result, largest, labels(largest["link"]))
    if len(unclear := np.flatnonzero(~largest["clear"].astype(bool))):
        changes = largest["estimate"].iloc[unclear]
        axes.plot(changes, unclear, "o", color=GREY, markerfacecolor="white", markersize=5, label="not clear of zero")
    axes.set(xlabel="change in flow", ylabel="link" + f", the most changed of {links:,}" * (links > most))
    figure.legend(loc="outside upper right", ncols=3)
    return figure
