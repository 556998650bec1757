"""Tables of estimates: key columns, then `estimate, sd, lower, upper`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Real
from scipy import sparse, special

_VALUES_AT_ONCE = 2**23


class Estimates(NamedTuple):
    """Arrays of one shape. A method without uncertainty leaves the last three as NaN."""

    estimate: Any
    sd: Any = np.nan
    lower: Any = np.nan
    upper: Any = np.nan


def from_draws(
    draws: Real[np.ndarray, "chain draw ..."], level: float, sums: sparse.csr_array | None = None
) -> Estimates:
    """The mean, sd and central interval of draws, or of the sums that the rows of `sums` take over their last axis."""
    draws = draws.reshape(-1, *draws.shape[2:])
    if draws.ndim > 2:
        return stack([from_draws(draws[None, :, i], level, sums) for i in range(draws.shape[1])])
    by_quantity = np.ascontiguousarray(draws.reshape(len(draws), -1).T)
    size = len(by_quantity) if sums is None else sums.shape[0]
    chunk = max(1, _VALUES_AT_ONCE // len(draws))
    outside = int((1 - level) / 2 * len(draws))
    columns = np.empty((4, size))
    for first in range(0, size, chunk):
        rows = slice(first, first + chunk)
        values = np.sort(by_quantity[rows] if sums is None else sums[rows] @ by_quantity, axis=1)
        spread = values.std(axis=1, dtype=float, ddof=min(1, len(draws) - 1))
        columns[:, rows] = values.mean(axis=1, dtype=float), spread, values[:, outside], values[:, -1 - outside]
    return Estimates(*(columns if draws.ndim == 2 else columns[:, 0]))


def from_normal(estimate: Any, sd: Any, level: float, least: float = -np.inf) -> Estimates:
    """A symmetric normal interval, cut off below at `least`."""
    reach = special.ndtri(0.5 + level / 2) * np.asarray(sd)
    return Estimates(estimate, sd, np.maximum(estimate - reach, least), estimate + reach)


def from_gamma(mean: Float[np.ndarray, "..."], variance: Float[np.ndarray, "..."], level: float) -> Estimates:
    """The central interval of the Gamma law with these moments: never negative, and skewed where values are small."""
    variance = np.maximum(variance, 0)
    varies = (mean > 0) & (variance > 1e-24 * mean**2)
    scale = np.where(varies, variance, 1) / np.where(varies, mean, 1)
    shape = np.where(varies, mean / scale, 1)
    lower, upper = (special.gammaincinv(shape, 0.5 + side * level / 2) * scale for side in (-1, 1))
    return Estimates(
        mean, np.sqrt(variance) * (mean > 1e-9), np.where(varies, lower, mean), np.where(varies, upper, mean)
    )


def stack(parts: Sequence[Estimates]) -> Estimates:
    """Estimates with a new first axis."""
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return Estimates(*(np.stack(column) for column in columns))


def table(estimates: Estimates, **axes: Sequence[Any] | np.ndarray | pd.DataFrame) -> pd.DataFrame:
    """Label estimates, with one keyword for each of their axes. A DataFrame gives its axis several key columns."""
    keys: list[Any] = [
        labels if isinstance(labels, pd.DataFrame) else pd.DataFrame({n: labels}) for n, labels in axes.items()
    ]
    shape = tuple(len(labels) for labels in keys)
    positions = np.indices(shape).reshape(len(shape), -1)
    labels = [labels.iloc[rows].reset_index(drop=True) for labels, rows in zip(keys, positions, strict=True)]
    values = {name: np.broadcast_to(np.asarray(v, float), shape).ravel() for name, v in estimates._asdict().items()}
    return pd.concat(labels, axis=1).assign(**values)


def parameter_table(parameters: dict[str, Estimates]) -> pd.DataFrame:
    """The table `parameters`, from scalar estimates by name."""
    values = np.array([[float(value) for value in row] for row in parameters.values()]).reshape(-1, 4)
    return table(Estimates(*values.T), parameter=list(parameters)).astype({"parameter": str})


def link_table(
    estimates: Estimates, counts: Float[np.ndarray, "period link"], periods: Sequence[Any], links: Sequence[str]
) -> pd.DataFrame:
    """The table `link_flows`: estimates beside their counts (NaN where there is none) and the GEH of the two."""
    flows = table(estimates, period=periods, link=links).assign(count=counts.ravel())
    return flows.assign(geh=geh(flows["estimate"].to_numpy(), counts.ravel()))


def geh(modelled: Float[np.ndarray, "..."], counted: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The GEH statistic, √(2 (m − c)² / (m + c))."""
    return np.abs(modelled - counted) * np.sqrt(2 / np.maximum(modelled + counted, 1e-12))
