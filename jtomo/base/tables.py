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
    return pd.DataFrame(columns_of(estimates, **axes), copy=False)


def columns_of(estimates: Estimates, **axes: Sequence[Any] | np.ndarray | pd.DataFrame) -> dict[str, Any]:
    """The columns of `table`. Adding to these is far quicker than adding to a DataFrame."""
    shape = tuple(len(labels) for labels in axes.values())
    columns: dict[str, Any] = {}
    for (name, labels), rows in zip(axes.items(), np.indices(shape).reshape(len(shape), -1), strict=True):
        keys: Any = labels if isinstance(labels, pd.DataFrame) else {name: pd.Series(labels, dtype=_dtype(labels))}
        columns |= {str(key): _taken(column, rows) for key, column in keys.items()}
    values = {name: np.broadcast_to(np.asarray(v, float), shape).flatten() for name, v in estimates._asdict().items()}
    return columns | values


def _taken(column: pd.Series, rows: np.ndarray) -> Any:
    """Objects stay in a Series, or a DataFrame would look for their type again."""
    values = column.array.take(rows)
    return pd.Series(values, dtype=object) if column.dtype == object else values


def _dtype(labels: Any) -> type | None:
    """A Series takes an empty list for objects, where a DataFrame takes it for numbers."""
    return float if isinstance(labels, list | tuple) and not labels else None


def parameter_table(parameters: dict[str, Estimates]) -> pd.DataFrame:
    """The table `parameters`, from scalar estimates by name."""
    values = np.array([[float(value) for value in row] for row in parameters.values()]).reshape(-1, 4)
    return table(Estimates(*values.T), parameter=pd.Series(list(parameters), dtype=str))  # pyright: ignore


def link_table(
    estimates: Estimates, counts: Float[np.ndarray, "period link"], periods: Sequence[Any], links: Sequence[str]
) -> pd.DataFrame:
    """The table `link_flows`: estimates beside their counts (NaN where there is none) and the GEH of the two."""
    flows = table(estimates, period=periods, link=links).assign(count=counts.ravel())
    return flows.assign(geh=geh(flows["estimate"].to_numpy(), counts.ravel()))


def geh(modelled: Float[np.ndarray, "..."], counted: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The GEH statistic, √(2 (m − c)² / (m + c))."""
    return np.abs(modelled - counted) * np.sqrt(2 / np.maximum(modelled + counted, 1e-12))
