"""The short account of a result that the command prints."""

from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jtomo.base.errors import listing
from jtomo.base.result import Result
from jtomo.base.wording import interval_words, key_columns, main_table, number, scalar_parameters, status

_ROWS = 12


def print_result(result: Result, out: Path) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if "parameters" in result.tables:
        for title, frame in (main_table(result, _ROWS), ("Parameters", scalar_parameters(result))):
            if len(frame):
                console.print(_table(title, frame, interval_words(result)))
        console.print(status(result.summary), soft_wrap=True)
    if "held_out" in result.summary:
        console.print(_held_out(result), soft_wrap=True)
    for finding in result.summary.get("findings", ()):
        console.print(finding, soft_wrap=True)
    console.print(f"Results are in {out}", soft_wrap=True)


def _held_out(result: Result) -> str:
    from jtomo.report import count_statistics  # It loads Matplotlib, which `routes` and `check` never need.

    scores = count_statistics(result).set_index("counts").loc["held out"]
    return (
        f"Held out link {listing(result.summary['held_out'])}: the RMSE is {scores['percent_rmse']:.1f}% of the mean "
        f"count, and GEH is under 5 for {scores['geh_under_5']:.0%} of these counts."
    )


def _table(title: str, frame: pd.DataFrame, interval_header: str) -> Table:
    keys = key_columns(frame)
    table = Table(*keys, title=title, title_justify="left", box=box.SIMPLE_HEAD, min_width=len(title))
    for header in ("estimate", "sd", interval_header):
        table.add_column(header, justify="right")
    for _, row in frame.iterrows():
        interval = "" if pd.isna(row["lower"]) else f"{number(row['lower'])} to {number(row['upper'])}"
        table.add_row(*(Text(str(row[key])) for key in keys), number(row["estimate"]), number(row["sd"]), interval)
    return table
