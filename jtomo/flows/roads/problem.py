"""The data of the main job, where there is a network in place of routes."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jtomo.base.counts import Counts
from jtomo.network.graph import Network


@dataclass(frozen=True, eq=False)
class RoadProblem:
    """Counts on a road network, and a prior for its demand. `jtomo.read_flows` makes one when it is given no routes.

    Attributes:
        network: The roads, with their delay curves.
        counts: The counts, with `links`, `periods` and `values`.
        prior: The old matrix, with columns `origin, destination, flow`.
        notes: Warnings from reading the data, which every result repeats.
    """

    network: Network
    counts: Counts
    prior: pd.DataFrame
    notes: Sequence[str] = ()
