"""What is to be assigned: one demand or a posterior's draws of it, on the network as it is or under a scheme."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from jtomo.assignment.costs import delay_curves
from jtomo.base.errors import InputError, check_type, listing
from jtomo.base.result import Result
from jtomo.network.graph import Network


class Draws(NamedTuple):
    """Demands in the rows of a trip table, and the logarithms of the drivers' factors on times and capacities."""

    trips: Float[np.ndarray, "draw row"]
    log_factors: Float[np.ndarray, "draw 2 link"]
    warnings: list[str]

    @classmethod
    def of(
        cls, result: Result, network: Network, number: int, generator: np.random.Generator, learned: bool
    ) -> Self | None:
        """Up to `number` of a result's draws, evenly spaced. None if it has no uncertainty."""
        table, saved = trip_table(result), result.draws
        if saved is not None:
            chains, length = saved.sizes["chain"], saved.sizes["draw"]
            places = np.unique(np.linspace(0, chains * length - 1, number).round().astype(int))
            chain, draw = (xr.DataArray(index, dims="case") for index in np.divmod(places, length))
            saved = saved.isel(chain=chain, draw=draw)
            if (trips := _by_pair(saved, table)) is not None:
                return cls(trips, _log_factors(saved if learned else xr.Dataset(), network, len(trips)), [])
        mean, sd = table["flow"].to_numpy(), table["sd"].fillna(0).to_numpy()
        if not sd.any():
            return None
        varies = (sd > 0) & (mean > 0)
        shape = np.where(varies, mean, 1) ** 2 / np.where(varies, sd, 1) ** 2
        trips = np.where(varies, generator.gamma(shape, mean / shape, (number, len(mean))), mean)
        warning = (
            "The demand's result holds no draws by pair, so each pair was drawn on its own from its estimate and sd. "
            "That ignores how pairs err together, and the intervals are rough. A sampler's result has the draws."
        )
        return cls(trips, np.zeros((number, 2, len(network.links))), [warning])


def trip_table(result: Result) -> pd.DataFrame:
    """A result's demand, in the columns `origin, destination, flow, sd`."""
    table = result.tables.get("od_means", result.tables.get("od_flows"))
    if table is None or "period" in table:
        raise InputError(
            f"A result of {result.summary['job']} holds no single matrix to assign. Give one of flows or matrix, or a "
            "table of origin, destination, flow."
        )
    return table[["origin", "destination"]].assign(flow=table["estimate"].fillna(0).clip(lower=0), sd=table["sd"])


def _by_pair(saved: xr.Dataset, table: pd.DataFrame) -> Float[np.ndarray, "draw row"] | None:
    if "od_mean" in saved:
        return saved["od_mean"].transpose("case", ...).to_numpy().astype(float)
    if "trips" in saved:
        ends = {end: xr.DataArray(table[end].to_numpy(object), dims="row") for end in ("origin", "destination")}
        return saved["trips"].sel(ends).transpose("case", ...).to_numpy().astype(float)
    if "route_mean" in saved and "route_pair" in saved.coords:
        means = saved["route_mean"].transpose("case", ...).to_numpy()
        return np.array([np.bincount(saved["route_pair"], draw, len(table)) for draw in means])
    return None


def _log_factors(saved: xr.Dataset, network: Network, number: int) -> Float[np.ndarray, "draw 2 link"]:
    """A link that the result does not know keeps the file's time and capacity."""
    if "time_factor" not in saved:
        return np.zeros((number, 2, len(network.links)))
    known = pd.MultiIndex.from_arrays([saved[name].to_numpy().astype(object) for name in ("way_link", "way_from_node")])
    places = known.get_indexer(pd.MultiIndex.from_arrays([network.links, network.tails]))
    factors = [saved[name].transpose("case", ...).to_numpy() for name in ("time_factor", "capacity_factor")]
    return np.where(places >= 0, np.log(np.stack(factors, axis=1), dtype=float)[..., places], 0)


def under_scheme(network: Network, scheme: pd.DataFrame) -> tuple[Network, Bool[np.ndarray, " link"]]:
    """The network with the scheme's capacities and times, and the links that it closes."""
    check_type("change", scheme, pd.DataFrame, "Read it with jtomo.read_scheme.")
    if "link" not in scheme or not {"capacity", "time", "closed"} & set(scheme):
        raise InputError("change needs a column `link`, and `capacity`, `time` or `closed`. Use jtomo.read_scheme.")
    ids = pd.Index(scheme["link"].astype(str), dtype=object)
    if unknown := set(ids) - set(network.links):
        raise InputError(f"The scheme names link {listing(sorted(unknown))}, which the network lacks. Correct the id.")
    if ids.has_duplicates:
        raise InputError(f"The scheme names link {listing(ids[ids.duplicated()])} twice. Keep one row.")
    curves = delay_curves(network)
    changes = scheme.set_index(ids).reindex(index=list(network.links), columns=["capacity", "time", "closed"])
    capacity, time, closed = changes.astype(float).to_numpy().T
    closed = closed > 0
    capacities = np.where(np.isnan(capacity) | closed, curves.capacities, capacity)
    times = np.where(np.isnan(time), network.times, time / curves.time_scale)
    return replace(network, times=times, delays=replace(curves, capacities=capacities)), closed
