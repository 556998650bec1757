"""The model of a congested network, set up on the host.

log demand = log prior + growth effects + the cell's own error
flows      = the user equilibrium, for drivers to whom each link's time and capacity are a little off the file's
count      = flow + Student's t error
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from jtomo.assignment.column_generation import Assigner
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.demand import Demand
from jtomo.base.clock import Clock
from jtomo.base.counts import Counts, Learnable
from jtomo.base.errors import InputError, warning_if
from jtomo.flows.roads.growth import Growth
from jtomo.flows.roads.prior import PairPrior
from jtomo.flows.roads.problem import RoadProblem


class Scales(NamedTuple):
    """The sds of the model's errors, each as a share."""

    origin_growth_sd: float
    destination_growth_sd: float
    cell_sd: float
    route_choice_error: float
    count_error: float


ORIGIN, DESTINATION, CELL, ROUTE_CHOICE, COUNT = range(5)
# Each scale's prior: its median, and the sd of its logarithm. Counts see only sums of many cells, so any misfit could
# pass for a huge error by cell. That prior is therefore firm.
USUAL = Scales(0.2, 0.2, 0.3, 0.07, 0.05)
_SURVEY_CELL_SD = 0.15
SCALE_SPREAD = np.array(Scales(0.5, 0.5, 0.2, 0.8, 0.7))


@dataclass(frozen=True, eq=False)
class RoadModel:
    """A problem under a choice of options. Counts are averaged over the periods.

    Attributes:
        prior: The rows of the results' tables of pairs, with their prior `flow`.
        demand: The prior's pairs. Those with a route come first.
        counts: The counts that are on the network.
        counting: Counts by directed links: what each count adds up.
        observed: Each count's mean over the periods.
        stated_variance: The variance of that mean, from the vehicles' Poisson scatter and any stated sd.
        relative: The counts to which the relative error applies.
        scales: The value of each scale, or the median of its prior if it is `learned`.
    """

    prior: pd.DataFrame
    from_a_sample: bool
    demand: Demand
    costs: LinkCosts
    assigner: Assigner
    counts: Counts
    counting: sparse.csr_array
    observed: Float[np.ndarray, " count"]
    stated_variance: Float[np.ndarray, " count"]
    relative: Bool[np.ndarray, " count"]
    growth: Growth
    scales: Scales
    learned: list[int]
    warnings: list[str]

    @classmethod
    def of(cls, problem: RoadProblem, costs: LinkCosts, count_error: Learnable, clock: Clock) -> Self:
        network, given = problem.network, problem.counts
        errors = given.errors(count_error)
        known, measured = np.isin(given.links, network.links), given.measured.any(axis=0)
        if not (known & measured).any():
            raise InputError(f"{given.source.name}: no link of the network has a count. Use the network's link ids.")
        stray = given.measured & ~known
        counts, fixed_sd = given.only(known & measured), errors.fixed_sd[:, known & measured]
        periods = counts.measured.sum(axis=0)
        observed = np.nanmean(counts.values, axis=0)
        relative = (errors.base[:, known & measured] > 0).any(axis=0)

        prior = PairPrior.of(problem, costs)
        demand = Demand.of(network, prior.table, costs)
        growth = Growth.of(demand, USUAL.cell_sd, prior.smoothed)
        # Shrinkage takes some of the error away, and a survey's own is counted apart.
        usual = USUAL._replace(
            cell_sd=_SURVEY_CELL_SD if prior.smoothed else USUAL.cell_sd * (1 - growth.shrinkage / 2)
        )
        return cls(
            prior.table,
            prior.smoothed is not None,
            demand,
            costs,
            Assigner(network, *demand.routed_ends, clock),
            counts,
            network.summing(counts.links),
            observed,
            (np.maximum(observed, 1) + (fixed_sd**2).sum(axis=0) / periods) / periods,
            relative,
            growth,
            usual if count_error == "learn" else usual._replace(count_error=count_error),
            [ORIGIN, DESTINATION, CELL, ROUTE_CHOICE, *[COUNT] * bool(count_error == "learn" and relative.any())],
            [
                *dict.fromkeys([*problem.notes, *network.notes, *prior.notes, *demand.warnings]),
                *warning_if(stray.any(), f"The network has no link {given.names(stray)}, so its count was left out."),
            ],
        )

    @property
    def trips(self) -> Float[np.ndarray, " routed"]:
        """What the pairs that have a route are expected to carry, before any growth."""
        return self.growth.expected[: self.demand.routed]

    def cell_variance(self, scales: Scales) -> Float[np.ndarray, " pair"]:
        return scales.cell_sd**2 + self.growth.cell_variance

    def effect_variance(self, scales: Scales) -> Float[np.ndarray, " effect"]:
        return self.growth.variance(scales.origin_growth_sd, scales.destination_growth_sd)
