"""The tables of a result, from draws of the matrix or from one matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Real
from scipy import sparse

from jtomo.base.errors import InputError
from jtomo.base.result import Result
from jtomo.base.tables import Estimates, from_draws, parameter_table, table
from jtomo.chains.run import posterior
from jtomo.matrix.problem import Lengths
from jtomo.matrix.region import Grid, Region

_BANDS = 12
_VALUES_AT_ONCE = 2**22


def posterior_of(result: Result, function: Callable[[np.ndarray], Any]) -> pd.DataFrame:
    """The posterior of any function of the matrix, as `estimate, sd, lower, upper`.

    Args:
        result: From `estimate`, with draws.
        function: Gets one draw at a time, shaped (origin, destination) in the order of the totals.

    Returns:
        A table with a row for each `value`.
    """
    if result.draws is None or "trips" not in result.draws:
        raise InputError("This result has no draws of a matrix. Use jtomo.matrix.estimate with method='mcmc'.")
    trips = result.draws["trips"].to_numpy()
    values = np.array([[np.ravel(function(draw.astype(np.int64))) for draw in chain] for chain in trips], float)
    return table(from_draws(values, result.summary["options"]["level"]), value=np.arange(values.shape[-1]))


def draws_outcome(
    region: Region,
    draws: dict[str, np.ndarray],
    held: dict[str, float],
    seed: Grid | None,
    level: float,
    flows: Estimates | None = None,
) -> tuple[dict[str, pd.DataFrame], xr.Dataset]:
    """The tables and the labelled draws. `flows` stands in for the summary of the drawn trips."""
    trips = draws["trips"]
    scalars = {name: values.astype(float) for name, values in draws.items() if name != "trips"}
    tables = {"od_flows": od_table(region, flows or from_draws(trips, level), seed)}
    if region.problem.costs is not None:
        scalars["mean_cost"], shares = cost_summaries(region, trips)
        tables["trip_lengths"] = length_table(region, from_draws(shares, level))
    parameters = {name: Estimates(value, 0, value, value) for name, value in held.items()}
    tables["parameters"] = parameter_table(parameters | {name: from_draws(x, level) for name, x in scalars.items()})
    variables = {"trips": (("origin", "destination"), trips)} | {name: ((), x) for name, x in scalars.items()}
    return tables, posterior(variables, origin=region.problem.origins, destination=region.problem.destinations)


def od_table(region: Region, estimates: Estimates, seed: Grid | None) -> pd.DataFrame:
    """Every pair of the problem's zones, with `prior`: the seed, scaled to the total."""
    problem = region.problem
    flows = table(estimates, origin=problem.origins, destination=problem.destinations)
    return flows if seed is None else flows.assign(prior=region.expand(seed).ravel() * region.total / seed.sum())


def bands_of(region: Region) -> Lengths:
    """The survey's bands, with one more if they leave costs out, or else about a dozen bands of a round width."""
    given = region.lengths
    costs = region.costs[region.support]
    if given is not None:
        more = int(costs.max() > given.upper[-1])
        return Lengths(np.r_[given.upper, [costs.max()] * more], np.r_[given.trips, [0] * more])
    rough = (np.ptp(costs) or 1.0) / _BANDS
    width = next(width for width in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10, 20]) if width >= rough)
    # Costs of zero join the first band, as they do in a survey's.
    first = np.ceil(costs.min() / width) or 1
    upper = np.array([float(f"{edge:.12g}") for edge in width * (first + np.arange(_BANDS + 3))])
    upper = upper[: np.searchsorted(upper, costs.max()) + 1]
    return Lengths(upper, np.zeros(len(upper)))


def cost_summaries(region: Region, trips: Real[np.ndarray, "chain draw origin destination"]) -> tuple[np.ndarray, ...]:
    """Each draw's mean cost and its share of trips in each band (Carvalho, equations 2.13 and 2.14)."""
    bands = bands_of(region)
    costs = region.expand(region.costs).ravel()
    band = np.minimum(bands.band_of(costs), len(bands.upper) - 1)
    cells = np.arange(len(costs))
    sums = sparse.vstack(
        [costs[None], sparse.csr_array((np.ones(len(costs)), (band, cells)), (len(bands.upper), len(costs)))]
    )
    sums = sums.tocsr()
    chunk = max(_VALUES_AT_ONCE // len(costs), 1)
    parts = [
        (sums @ chain[first : first + chunk].reshape(-1, len(costs)).T).T
        for chain in trips
        for first in range(0, len(chain), chunk)
    ]
    totals = trips.sum(axis=(2, 3))[..., None]
    values = np.concatenate(parts).reshape(*trips.shape[:2], -1) / np.where(totals > 0, totals, 1)
    return values[..., 0], values[..., 1:]


def length_table(region: Region, shares: Estimates) -> pd.DataFrame:
    """The share of trips in each cost band, beside the share in the lengths or else in the survey."""
    bands = bands_of(region)
    seen: Float[np.ndarray, " band"] = bands.trips
    if region.lengths is None and region.survey is not None:
        seen = np.bincount(bands.band_of(region.costs[region.support]), region.survey[region.support], len(seen))
    surveyed = seen / seen.sum() if seen.any() else np.nan
    return table(shares, band=np.arange(1, len(seen) + 1)).assign(upper_cost=bands.upper, surveyed=surveyed)
