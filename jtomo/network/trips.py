"""A trip table against a network's zones."""

from typing import Any

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, check_type, counted, listing
from jtomo.network.graph import Network

_COLUMNS = ["origin", "destination", "flow"]


def positive_trips(demand: pd.DataFrame) -> Any:
    """The rows of `origin, destination, flow` that have trips, with the zones as text."""
    check_type("demand", demand, pd.DataFrame, "Read it with jtomo.read_demand.")
    if missing := set(_COLUMNS) - set(demand):
        raise InputError(f"demand has no column {listing(sorted(missing))}. Read it with jtomo.read_demand.")
    if not np.isfinite(flows := demand["flow"].to_numpy(float)).all() or (flows < 0).any():
        raise InputError("A flow of the demand is negative or not finite. Read it with jtomo.read_demand.")
    return demand.loc[flows > 0, _COLUMNS].astype({"origin": str, "destination": str}).reset_index(drop=True)


def unrouted_reasons(network: Network, trips: pd.DataFrame) -> np.ndarray:
    """Why each pair would have no route. Those called `unreachable` have yet to be searched for."""
    known = trips["origin"].isin(network.zone_links) & trips["destination"].isin(network.zone_links)
    return np.select([~known, trips["origin"] == trips["destination"]], ["unknown zone", "intrazonal"], "unreachable")


def unrouted_warnings(network: Network, unrouted: Any, any_routed: bool) -> list[str]:
    """A warning for each `reason` in the table. A demand with no route at all is refused."""
    if not any_routed:
        raise InputError(
            "No pair with demand can be joined by a route. Check the links' directions, and that the demand uses "
            f"the network's zones: {listing(network.zone_links, 5)}."
        )
    return [
        f"No route for {counted(lost['flow'].sum(), 'trip')} of {counted(len(lost), 'pair')} ({cause}): "
        f"{listing(lost['origin'] + ' to ' + lost['destination'], 3)}. See unrouted.csv."
        for cause, lost in unrouted.groupby("reason")
    ]
