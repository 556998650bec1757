"""What the figures and tables take from a result. Nothing here loads Matplotlib."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from jtomo.base.errors import InputError
from jtomo.base.result import Result

TRACES_SHOWN = 4
_QUANTITIES_AT_ONCE = 2048


class NothingToPlot(InputError):
    """The result does not hold what a figure needs."""


def needed(result: Result, name: str, *columns: str) -> pd.DataFrame:
    table = result.tables.get(name)
    if table is None or table.empty or not all(column in table and table[column].notna().any() for column in columns):
        raise NothingToPlot(f"This {result.summary['job']} result has no {name} with {', '.join(columns) or 'rows'}.")
    return table


def pair_table(result: Result) -> tuple[pd.DataFrame, str]:
    """One row for each origin-destination pair, and the words for its values."""
    if "od_means" in result.tables:
        return result["od_means"], "mean flow per period"
    table = needed(result, "od_flows")
    if "period" not in table:
        return table, "trips"
    return table.groupby(["origin", "destination"], sort=False, as_index=False)[
        "estimate"
    ].mean(), "mean flow per period"


def notable_detectors(result: Result, most: int) -> pd.DataFrame:
    """The most suspect rows of `detectors`, by the size of the bias plus the share of the periods discounted."""
    table = needed(result, "detectors", "bias")
    suspicion = np.abs(np.log(table["bias"])) + table["discounted"] / result["link_flows"]["period"].nunique()
    return table.iloc[np.argsort(-suspicion.to_numpy(), kind="stable")[:most]]


def worst_mixed(result: Result, most: int) -> list[tuple[Hashable, dict[Hashable, int]]]:
    """The quantities whose chains disagree most, each as its variable and its place on that variable's own axes."""
    if result.draws is None or "equilibrium" in result.summary["method"]:
        return []
    candidates = []
    for name, variable in result.draws.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        firsts = range(0, values.shape[2], _QUANTITIES_AT_ONCE)
        parts = (values[..., first : first + _QUANTITIES_AT_ONCE] for first in firsts)
        scores = np.concatenate([_disagreement(part.astype(float)) for part in parts] or [[]])
        for flat in np.argsort(-scores, kind="stable")[:most]:
            place = dict(zip(variable.dims[2:], map(int, np.unravel_index(flat, variable.shape[2:])), strict=True))
            candidates += [(scores[flat], name, place)] * bool(scores[flat] > 0)
    return [(name, place) for _, name, place in sorted(candidates, key=lambda candidate: -candidate[0])[:most]]


def traced_draws(result: Result) -> xr.Dataset | None:
    """A small part of the draws that gives the page the same traces as all of them."""
    worst = worst_mixed(result, TRACES_SHOWN)
    if result.draws is None or not worst:
        return None
    names = {name for name, _ in worst}
    axes = {axis for _, place in worst for axis in place}
    places = {axis: sorted({place[axis] for _, place in worst if axis in place}) for axis in axes}
    # An axis without labels is known by its positions, which must survive the cut.
    labelled = result.draws.assign_coords({axis: result.draws[axis] for axis in axes})
    return labelled[[name for name in labelled.data_vars if name in names]].isel(places)


def _disagreement(draws: np.ndarray) -> np.ndarray:
    """The share of each quantity's variance that lies between the halves of the chains."""
    halves = np.concatenate([half.mean(axis=1) for half in np.array_split(draws, min(2, draws.shape[1]), axis=1)])
    variance = draws.var(axis=(0, 1))
    return np.where(
        variance > 1e-12 * (1 + halves.mean(axis=0) ** 2), halves.var(axis=0) / np.maximum(variance, 1e-300), 0
    )
