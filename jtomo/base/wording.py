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
    "assign": ("link_flows", "Link flows"),
}
_FURTHER_COLUMNS = {"time": "time", "volume_over_capacity": "volume/capacity", "before": "before", "after": "after"}


def main_table(result: Result, rows: int) -> tuple[str, pd.DataFrame]:
    """A title, and the rows that a reader of an estimator's result wants first."""
    name, title = _MAIN_TABLES[result.summary["job"]]
    table = result[name]
    if "period" in table:
        table = table[table["period"] == table["period"].iloc[-1]].drop(columns="period")
    if len(table) <= rows:
        return title, table
    return f"{title}, the {rows} largest of {len(table):,}", table.sort_values("estimate", ascending=False).head(rows)


def clear_changes(result: Result) -> pd.DataFrame:
    """The rows of a scheme's `link_changes` that are clear of zero."""
    changes = result["link_changes"]
    return changes[changes["clear"].astype(bool)]


def largest_changes(result: Result, rows: int) -> pd.DataFrame:
    changes = result["link_changes"]
    return changes.sort_values("estimate", key=abs, ascending=False, kind="stable").head(rows)


def shown_tables(result: Result, rows: int) -> list[tuple[str, pd.DataFrame]]:
    """The main table and, for a scheme, its largest changes, each with a title. Travel times add their delays."""
    if len(delays := result.tables.get("delays", pd.DataFrame())):
        title = "Delays" + f", the {rows} longest of {len(delays):,}" * (len(delays) > rows)
        return [main_table(result, rows), (title, delays.head(rows))]
    if "link_changes" not in result.tables:
        return [main_table(result, rows)]
    links, clear = len(result["link_changes"]), len(clear_changes(result))
    title = "Changes in flow" + f", the {rows} largest of {links:,}" * (links > rows) + f" ({clear:,} clear of zero)"
    return [main_table(result, rows), (title, largest_changes(result, rows))]


def further_columns(table: pd.DataFrame) -> dict[str, str]:
    """The columns that are shown after an estimate and its interval, with their headings."""
    return {column: heading for column, heading in _FURTHER_COLUMNS.items() if column in table}


def has_intervals(table: pd.DataFrame) -> bool:
    return bool(table[["sd", "lower"]].notna().to_numpy().any())


def cross_validation_words(summary: dict[str, Any]) -> str:
    """Both scores in a sentence, or nothing for a result without them."""
    if not (scores := summary.get("cross_validation")):
        return ""
    prior = scores["prior_percent_rmse"]
    return (
        f"Cross-validation on {counted(scores['counts'], 'count')}, leaving out each link in turn: the RMSE is "
        f"{scores['percent_rmse']:.1f}% of the mean count"
        + ("." if prior is None else f", against {prior:.1f}% for the prior scaled to the counts.")
        + " Exact counts that imply one another are predicted perfectly." * (scores["percent_rmse"] < 1e-6)
    )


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
        return f"{verdict}." if summary.get("gap") is None else f"{verdict}: the relative gap is {summary['gap']:.2g}."
    return (
        f"{verdict}: largest R-hat {rhat:.3f} and smallest ESS {ess:,.0f}, over {counted(summary['chains'], 'chain')}."
    )
