"""report.html: one page that needs no other file and no network."""

import base64
import io
import re
import warnings
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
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
from jtomo.report.detectors import notable_detectors
from jtomo.report.figures import figures
from jtomo.report.style import STYLE, NothingToPlot
from jtomo.report.validation import count_statistics, period_minutes, prior_statistics

_ROWS = 15


def write_report(result: Result, path: str | PathLike[str], *, network: NetworkInput | None = None) -> None:
    """Write the page for an estimator's result. A network with coordinates adds a map.

    Args:
        result: From an estimator or an assignment.
        path: The HTML file to write.
        network: A network or its path, for the map.
    """
    summary, images = result.summary, {}
    if summary["job"] not in words.JOBS:
        raise InputError(f"A result of {summary['job']} has no report. Give one from: {listing(words.JOBS)}.")
    plots = figures(network)
    if summary["job"] == "dynamic":
        del plots["estimates"]  # A mean over the periods has no interval, and the series say more.
    for name, plot in plots.items():
        with suppress(NothingToPlot):
            images[name] = _png(plot(result))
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
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jtomo.report", "."), autoescape=True, trim_blocks=True
    )
    environment.filters["number"] = number
    environment.filters.update(key_columns=key_columns, further_columns=further_columns, has_intervals=has_intervals)
    template = environment.get_template("page.html")
    text = re.sub(r"<[^>]*>", " ", template.render(content, terms={}))
    terms = {
        term: meaning
        for term, meaning in words.TERMS.items()
        if re.search(rf"(?i)(?<!\w){re.escape(term)}s?(?!\w)", text)
    }
    Path(path).write_text(template.render(content, terms=terms), encoding="utf-8")


def _png(figure: Figure) -> str:
    # An id in a script that the font lacks shows as boxes in a figure, and rightly in the tables.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image := io.BytesIO(), format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return base64.b64encode(image.getvalue()).decode()
