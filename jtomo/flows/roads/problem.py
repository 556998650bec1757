"""The data of the main job, where there is a network in place of routes."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jtomo.base.counts import Counts
from jtomo.base.errors import InputError
from jtomo.network.graph import Network


@dataclass(frozen=True, eq=False)
class RoadProblem:
    """Counts on a road network, and a prior for its demand. `jtomo.read_flows` makes one when it is given no routes.

    Attributes:
        network: The roads, with their delay curves.
        counts: The counts, with `links`, `periods` and `values`.
        prior: The old matrix, with columns `origin, destination, flow`. None if there is only a survey.
        notes: Warnings from reading the data, which every result repeats.
        survey: A sample of trips, with columns `origin, destination, trips`.
        costs: Columns `origin, destination, cost`, to smooth the survey by. By default the network's free-flow costs.
    """

    network: Network
    counts: Counts
    prior: pd.DataFrame | None
    notes: Sequence[str] = ()
    survey: pd.DataFrame | None = None
    costs: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if self.prior is None and self.survey is None:
            raise InputError("Without routes, the counts need a matrix to correct. Give a prior or a survey.")
