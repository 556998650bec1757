"""Numbers and verdicts in words, as the command and the report both give them."""

import math
from typing import Any

import pandas as pd

from jtomo.base.errors import counted
from jtomo.base.result import Result

_MAIN_TABLES = {
    "flows": ("od_means", "Mean flow per period"),
    "matrix": ("od_flows", "Trips"),
    "dynamic": ("od_flows", "Flows in the last period"),
    "times": ("link_times", "Mean travel time"),
}


def main_table(result: Result, rows: int) -> tuple[str, pd.DataFrame]:
    """A title, and the rows that a reader of an estimator's result wants first."""
    name, title = _MAIN_TABLES[result.summary["job"]]
    table = result[name]
    if "period" in table:
        table = table[table["period"] == table["period"].iloc[-1]].drop(columns="period")
    if len(table) <= rows:
        return title, table
    return f"{title}, the {rows} largest of {len(table):,}", table.sort_values("estimate", ascending=False).head(rows)


def key_columns(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: list(table.columns).index("estimate")])


def scalar_parameters(result: Result) -> pd.DataFrame:
    """The parameters less those that there is one of for each route or zone."""
    parameters = result["parameters"]
    return parameters[~parameters["parameter"].str.contains("[", regex=False)]


def interval_words(result: Result) -> str:
    return f"{100 * result.summary['options']['level']:g}% interval"


def number(value: float | None) -> str:
    """Three significant figures, or all the whole ones. Empty for what is not known."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def status(summary: dict[str, Any]) -> str:
    verdict = f"{'Converged' if summary['converged'] else 'NOT converged'} after {summary['seconds']['total']:.1f} s"
    rhat, ess = summary["max_rhat"], summary["min_ess"]
    if rhat is None or ess is None:
        return f"{verdict}."
    return (
        f"{verdict}: largest R-hat {rhat:.3f} and smallest ESS {ess:,.0f}, over {counted(summary['chains'], 'chain')}."
    )
