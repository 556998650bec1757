"""report.html: one page that needs no other file and no network."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jtomo.base.errors import InputError, listing
from jtomo.base.result import Result
from jtomo.base.wording import (
    cross_validation_words,
    further_columns,
    has_intervals,
    interval_words,
    key_columns,
    number,
    scalar_parameters,
    shown_tables,
    status,
)
from jtomo.io.formats.detect import NetworkInput
from jtomo.report import words
from jtomo.report.contents import NothingToPlot, notable_detectors
from jtomo.report.figures import figures
from jtomo.report.style import STYLE, canvas
from jtomo.report.validation import count_statistics, period_minutes, prior_statistics

_ROWS = 15


def write_report(result: Result, path: str | PathLike[str], *, network: NetworkInput | None = None) -> None:
    """Write the page for an estimator's result. A network with coordinates adds a map.

    Args:
        result: From an estimator or an assignment.
        path: The HTML file to write.
        network: A network or its path, for the map.
    """
    Path(path).write_text(render(result, network), encoding="utf-8")


def render(result: Result, network: NetworkInput | None, each: Callable[..., Iterable[str | None]] = map) -> str:
    """The page's HTML. `each` is a `map` over the figures, which may share them between processes."""
    summary = result.summary
    if summary["job"] not in words.JOBS:
        raise InputError(f"A result of {summary['job']} has no report. Give one from: {listing(words.JOBS)}.")
    plots = figures(network)
    if summary["job"] == "dynamic":
        del plots["estimates"]  # A mean over the periods has no interval, and the series say more.

    def draw(name: str) -> str | None:
        with suppress(NothingToPlot):
            return _png(plots[name](result))

    images = {name: image for name, image in zip(plots, each(draw, list(plots)), strict=True) if image}
    content: dict[str, Any] = {
        "summary": summary,
        "status": status(summary),
        "words": words,
        "interval": interval_words(result),
        "images": images,
        "tables": shown_tables(result, _ROWS),
        "cross_validation": cross_validation_words(summary),
        "parameters": scalar_parameters(result),
        "files": [f"{name}.csv" for name in result.tables],
        "counts": count_statistics(result) if "counts" in images else pd.DataFrame(),
        "minutes": period_minutes(result) if "counts" in images else None,
        "detectors": notable_detectors(result, _ROWS) if "detectors" in images else pd.DataFrame(),
        "prior": prior_statistics(result) if "prior" in images else pd.DataFrame(),
    }
    # The glossary has the terms that the rest of the page uses.
    text = re.sub(r"<[^>]*>", " ", _template().render(content, terms={}))
    terms = {
        term: meaning
        for term, meaning in words.TERMS.items()
        if re.search(rf"(?i)(?<!\w){re.escape(term)}s?(?!\w)", text)
    }
    return _template().render(content, terms=terms)


def warm_up() -> None:
    """Pay now for what only a first page costs: the template, the fonts and the image encoder."""
    _template()
    with matplotlib.rc_context(STYLE):
        figure, (axes,) = canvas(1)
        axes.plot([0, 1], "o", label="estimate")
        axes.set(title="title", xlabel="label")
        figure.legend()
    _png(figure)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jtomo.report", "."), autoescape=True, trim_blocks=True
    )
    environment.filters["number"] = number
    environment.filters.update(key_columns=key_columns, further_columns=further_columns, has_intervals=has_intervals)
    return environment.get_template("page.html")


def _png(figure: Figure) -> str:
    # An id in a script that the font lacks shows as boxes in a figure, and rightly in the tables.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        # `savefig` would go through the figure twice, the first time only to lay it out.
        figure.set_dpi(110)
        FigureCanvasAgg(figure).print_png(image := io.BytesIO(), pil_kwargs={"compress_level": 3})
    return base64.b64encode(image.getvalue()).decode()
