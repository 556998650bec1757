"""What was found about the detectors."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jtomo.base.result import Result
from jtomo.report.contents import notable_detectors
from jtomo.report.style import BLUE, GREY, ORANGE, canvas, labels, styled


@styled
def plot_detectors(result: Result, most: int = 25) -> Figure:
    """Each detector's bias with its interval, in orange where that excludes 1, and its discounted periods."""
    table = notable_detectors(result, most)
    figure, (biases, periods) = canvas(1.2 + 0.24 * len(table), 2, 2)
    places = np.arange(len(table))
    colours = np.where((table["lower"] > 1) | (table["upper"] < 1), ORANGE, BLUE).tolist()
    biases.axvline(1, color=GREY, lw=0.8)
    biases.hlines(places, table["lower"], table["upper"], colors=colours)
    biases.scatter(table["bias"], places, c=colours, s=18)
    biases.set_yticks(places, labels(table["link"]))
    biases.set(xlabel="reading over true flow", ylim=(len(table) - 0.5, -0.5))
    periods.barh(places, table["discounted"], 0.6, color=GREY)
    periods.set(xlabel="periods discounted", yticks=[], ylim=biases.get_ylim())
    periods.set_xlim(0, 1.05 * max(table["discounted"].max(), 1))
    periods.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
