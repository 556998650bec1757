"""The statistics that transport modellers judge a fit by."""

import numpy as np
import pandas as pd

from jtomo.base.result import Result
from jtomo.report.contents import needed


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


def counted_links(result: Result) -> dict[str, pd.DataFrame]:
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
    counted = counted_links(result)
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


def against_prior(result: Result) -> dict[str, pd.DataFrame]:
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
    for name, table in against_prior(result).items():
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
