"""What each method gives `estimate`: `furness` here, and `mcmc` in a file of its own."""

from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from jtomo.base.clock import Clock
from jtomo.base.tables import Estimates, parameter_table
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point import fit_point
from jtomo.matrix.region import Region
from jtomo.matrix.summaries import cost_summaries, length_table, od_table


class Fit(NamedTuple):
    tables: dict[str, pd.DataFrame]
    converged: bool
    warnings: list[str]
    details: dict[str, Any]
    draws: xr.Dataset | None = None


def fit_furness(region: Region, options: ModelOptions, clock: Clock) -> Fit:
    with clock.phase("compile"):
        _ = region.independent
    with clock.phase("sampling"):
        point = fit_point(region, options)
    trips = region.expand(point.trips)
    parameters = {name: Estimates(x) for name, x in point.parameters.items()}
    tables = {"od_flows": od_table(region, Estimates(trips), point.seed)}
    if region.problem.costs is not None:
        mean_cost, shares = cost_summaries(region, trips[None, None])
        parameters["mean_cost"] = Estimates(mean_cost.item())
        tables["trip_lengths"] = length_table(region, Estimates(shares[0, 0]))
    return Fit(tables | {"parameters": parameter_table(parameters)}, point.converged, point.warnings, {})
