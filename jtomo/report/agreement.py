"""Figures of the estimates against the counts and the prior."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.report.contents import pair_table
from jtomo.report.style import BLUE, GREY, ORANGE, canvas, styled
from jtomo.report.validation import against_prior, counted_links, period_minutes

_MOST_POINTS = 20_000


def _scatter(axes: Axes, table: pd.DataFrame, across: str, colour: str, label: str) -> None:
    shown = table.iloc[:: -(-len(table) // _MOST_POINTS)]
    axes.plot(
        shown[across],
        shown["estimate"],
        "o",
        color=colour,
        ms=4 if len(shown) < 500 else 2,
        mew=0,
        alpha=0.7,
        label=label,
    )


def _diagonal(axes: Axes) -> float:
    top = max(axes.get_xlim()[1], axes.get_ylim()[1], 1)
    axes.plot([0, top], [0, top], color=GREY, lw=0.8, zorder=0)
    axes.set(xlim=(0, top), ylim=(0, top))
    return top


@styled
def plot_counts(result: Result) -> Figure:
    """Modelled against counted flows, with the band in which the hourly GEH is under 5."""
    counted, (figure, (axes,)) = counted_links(result), canvas(4)
    for (name, rows), colour in zip(counted.items(), (BLUE, ORANGE), strict=False):
        _scatter(axes, rows, "count", colour, f"{name} counts")
    counts = np.linspace(0, _diagonal(axes), 200)
    limit = 12.5 * (period_minutes(result) or 60) / 60
    reach = np.sqrt(limit**2 / 4 + 2 * limit * counts)
    axes.fill_between(
        counts,
        counts + limit / 2 - reach,
        counts + limit / 2 + reach,
        color=GREY,
        alpha=0.15,
        lw=0,
        label="GEH under 5",
    )
    axes.set(xlabel="counted flow per period", ylabel="modelled flow per period")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


@styled
def plot_prior(result: Result) -> Figure:
    """The estimates against the prior, for the OD pairs and for the trip ends."""
    tables = against_prior(result)
    figure, (pairs, ends) = canvas(3.7, 2, 2)
    for (name, table), axes, colour in zip(tables.items(), (pairs, ends, ends), (BLUE, BLUE, ORANGE), strict=True):
        _scatter(axes, table, "prior", colour, name)
    for axes, title in ((pairs, "OD pairs"), (ends, "trip ends")):
        _diagonal(axes)
        axes.set(title=title, xlabel="prior", ylabel=f"estimated {pair_table(result)[1]}")
    ends.legend(loc="lower right", frameon=True)
    return figure
