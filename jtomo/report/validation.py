"""The statistics that transport modellers judge a fit by."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.report.style import BLUE, GREY, ORANGE, canvas, needed, pair_table, styled

_MOST_POINTS = 20_000


def period_minutes(result: Result) -> float | None:
    """The length of a period: as the user gave it, as the counts did, or the shortest step between time stamps."""
    if (given := result.summary["options"].get("period_minutes")) is not None:
        return given
    if (known := result.summary.get("period_minutes")) is not None:
        return known
    periods = pd.Series(result["link_flows"]["period"].unique())
    if periods.dtype.kind in "iu":
        return None
    dated = periods.where(~periods.str.fullmatch(r"\d\d?:\d\d(:\d\d)?"), "2000-01-01 " + periods)
    step = pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce").diff().min()
    # Counts a day or more apart are as likely to be one peak hour on each day as whole days.
    return step.total_seconds() / 60 if pd.notna(step) and pd.Timedelta(0) < step < pd.Timedelta(hours=23) else None


def _counted(result: Result) -> dict[str, pd.DataFrame]:
    table = needed(result, "link_flows", "count").dropna(subset="count")
    if "count_totals" in result.tables:
        table = pd.concat([table, result["count_totals"]], ignore_index=True)
    # Counts of other spans are compared per whole period.
    if "periods" in table:
        length = table["periods"].fillna(1)
        table = table.assign(
            count=table["count"] / length, estimate=table["estimate"] / length, geh=table["geh"] / length**0.5
        )
    held_out = table["held_out"] if "held_out" in table else pd.Series(False, table.index)
    return {name: rows for name, rows in (("fitted", table[~held_out]), ("held out", table[held_out])) if len(rows)}


def count_statistics(result: Result) -> pd.DataFrame:
    """For the counts that were fitted and those held out: the share with a GEH under 5 on hourly flows, and the %RMSE.

    A period of unknown length is taken as an hour.

    Args:
        result: A result with counts in its `link_flows`.

    Returns:
        A row for each kind of count, with its `number`, `geh_under_5` and `percent_rmse`.
    """
    counted = _counted(result)
    hourly = np.sqrt(60 / (period_minutes(result) or 60))
    return pd.DataFrame(
        {
            "counts": name,
            "number": len(rows),
            "geh_under_5": (hourly * rows["geh"] < 5).mean(),
            "percent_rmse": 100
            * np.sqrt(((rows["estimate"] - rows["count"]) ** 2).mean())
            / max(rows["count"].mean(), 1e-9),
        }
        for name, rows in counted.items()
    )


def _against_prior(result: Result) -> dict[str, pd.DataFrame]:
    table = needed(result, "od_means" if "od_means" in result.tables else "od_flows", "prior")
    ends = {f"{end} totals": table.groupby(end)[["prior", "estimate"]].sum() for end in ("origin", "destination")}
    return {"OD pairs": table, **ends}


def prior_statistics(result: Result) -> pd.DataFrame:
    """The least-squares line of the estimates on the prior, for the OD pairs and for the trip ends.

    Args:
        result: A result with a prior.

    Returns:
        A row for the pairs, the origins and the destinations, with the `slope`, `intercept`, `r_squared` and both
        totals.
    """
    rows = []
    for name, table in _against_prior(result).items():
        prior, estimate = (table[column] - table[column].mean() for column in ("prior", "estimate"))
        squares = (prior**2).sum(), (estimate**2).sum()
        slope = (prior * estimate).sum() / squares[0] if squares[0] > 0 else np.nan
        rows.append(
            {
                "values": name,
                "slope": slope,
                "intercept": table["estimate"].mean() - slope * table["prior"].mean(),
                "r_squared": slope**2 * squares[0] / squares[1] if squares[1] > 0 else np.nan,
                "prior_total": table["prior"].sum(),
                "estimated_total": table["estimate"].sum(),
            }
        )
    return pd.DataFrame(rows)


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
    counted, (figure, (axes,)) = _counted(result), canvas(4)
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
    tables = _against_prior(result)
    figure, (pairs, ends) = canvas(3.7, 2, 2)
    for (name, table), axes, colour in zip(tables.items(), (pairs, ends, ends), (BLUE, BLUE, ORANGE), strict=True):
        _scatter(axes, table, "prior", colour, name)
    for axes, title in ((pairs, "OD pairs"), (ends, "trip ends")):
        _diagonal(axes)
        axes.set(title=title, xlabel="prior", ylabel=f"estimated {pair_table(result)[1]}")
    ends.legend(loc="lower right", frameon=True)
    return figure
