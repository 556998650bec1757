"""The look that all figures share."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

P = ParamSpec("P")
BLUE, ORANGE, GREY = "#1f5f9e", "#d9730d", "#8a8f98"
WIDTH = 8.6
STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    # An id such as $x$ is text, not mathematics.
    "text.parse_math": False,
}
_LONGEST_LABEL = 34


def styled(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(plot)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE):
            return plot(*args, **kwargs)

    return wrapped


def canvas(height: float, panels: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that no pyplot window owns, and its axes."""
    figure = Figure((WIDTH, height), layout="constrained")
    columns = min(columns, panels)
    return figure, [figure.add_subplot(-(-panels // columns), columns, panel + 1) for panel in range(panels)]


def labels(values: Iterable[Any]) -> list[str]:
    texts = (" ".join(str(value).split()) for value in values)
    return [text if len(text) <= _LONGEST_LABEL else f"{text[:16]}…{text[-16:]}" for text in texts]


def pair_labels(table: pd.DataFrame) -> list[str]:
    return labels(table["origin"] + " → " + table["destination"])


def some_ticks(names: list[str], most: int) -> tuple[np.ndarray, list[str]]:
    places = np.arange(0, len(names), -(-len(names) // most))
    return places, [names[place] for place in places]
