"""The short account of a result that the command prints."""

from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jtomo.base.errors import listing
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
from jtomo.report.validation import count_statistics

_ROWS = 12


def print_result(result: Result, out: Path) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if "parameters" in result.tables:
        for title, frame in (*shown_tables(result, _ROWS), ("Parameters", scalar_parameters(result))):
            if len(frame):
                console.print(_table(title, frame, interval_words(result)))
        console.print(status(result.summary), soft_wrap=True)
    if scores := cross_validation_words(result.summary):
        console.print(scores, soft_wrap=True)
    if "held_out" in result.summary:
        console.print(_held_out(result), soft_wrap=True)
    for finding in result.summary.get("findings", ()):
        console.print(finding, soft_wrap=True)
    console.print(f"Results are in {out}", soft_wrap=True)


def _held_out(result: Result) -> str:
    scores = count_statistics(result).set_index("counts").loc["held out"]
    return (
        f"Held out link {listing(result.summary['held_out'])}: the RMSE is {scores['percent_rmse']:.1f}% of the mean "
        f"count, and GEH is under 5 for {scores['geh_under_5']:.0%} of these counts."
    )


def _table(title: str, frame: pd.DataFrame, interval_header: str) -> Table:
    keys, further, uncertain = key_columns(frame), further_columns(frame), has_intervals(frame)
    table = Table(*keys, title=title, title_justify="left", box=box.SIMPLE_HEAD, min_width=len(title))
    for header in ("estimate", *("sd", interval_header) * uncertain, *further.values()):
        table.add_column(header, justify="right")
    for _, row in frame.iterrows():
        interval = "" if pd.isna(row["lower"]) else f"{number(row['lower'])} to {number(row['upper'])}"
        cells = number(row["estimate"]), *(number(row["sd"]), interval) * uncertain
        table.add_row(*(Text(str(row[key])) for key in keys), *cells, *(number(row[column]) for column in further))
    return table
