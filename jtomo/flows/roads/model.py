"""The model of a congested network, set up on the host.

log demand = log prior + growth effects + the cell's own error
flows      = the user equilibrium, for drivers to whom each link's time and capacity are a little off the file's
count      = flow + Student's t error
"""

from collections.abc import Sequence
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
from jtomo.base.count_rows import CountRows
from jtomo.base.counts import Counts, Learnable
from jtomo.base.errors import InputError, warning_if
from jtomo.flows.roads.growth import Growth
from jtomo.flows.roads.prior import PairPrior
from jtomo.flows.roads.problem import RoadProblem
from jtomo.flows.roads.tallies import Tallies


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
        counting: Counts by directed links and `tallies`: what each count adds up.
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
    tallies: Tallies

    @classmethod
    def of(
        cls, problem: RoadProblem, costs: LinkCosts, count_error: Learnable, clock: Clock, also: Sequence[str] = ()
    ) -> Self:
        """`also` names further turns and sums to report, such as those that are held out."""
        network, given = problem.network, problem.counts
        prior = PairPrior.of(problem, costs)
        demand = Demand.of(network, prior.table, costs)
        tallies = Tallies.of(network, demand, [*given.links, *also])
        known = np.array([tallies.known(link) for link in given.links], bool)
        if not (known & given.counted).any():
            raise InputError(f"{given.source.name}: no link of the network has a count. Use the network's link ids.")
        stray, counts = (given.counted & ~known)[None], given.only(known & given.counted)
        observed, stated_variance, relative = _means(counts, count_error)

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
            tallies.summing(counts.links),
            observed,
            stated_variance,
            relative,
            growth,
            usual if count_error == "learn" else usual._replace(count_error=count_error),
            [ORIGIN, DESTINATION, CELL, ROUTE_CHOICE, *[COUNT] * bool(count_error == "learn" and relative.any())],
            [
                *dict.fromkeys([*problem.notes, *network.notes, *prior.notes, *demand.warnings]),
                *warning_if(stray.any(), f"The network has no link {given.names(stray)}, so its count was left out."),
            ],
            tallies,
        )

    @property
    def trips(self) -> Float[np.ndarray, " routed"]:
        """What the pairs that have a route are expected to carry, before any growth."""
        return self.growth.expected[: self.demand.routed]

    def cell_variance(self, scales: Scales) -> Float[np.ndarray, " pair"]:
        return scales.cell_sd**2 + self.growth.cell_variance

    def effect_variance(self, scales: Scales) -> Float[np.ndarray, " effect"]:
        return self.growth.variance(scales.origin_growth_sd, scales.destination_growth_sd)


def _means(
    counts: Counts, count_error: Learnable
) -> tuple[Float[np.ndarray, " link"], Float[np.ndarray, " link"], Bool[np.ndarray, " link"]]:
    """Each link's count per whole period, its stated variance, and whether the relative error applies.

    No vehicle is counted twice: of a link's spans that overlap, the longest is used.
    """
    listed = CountRows.of(counts)
    rows, used = listed.rows, np.ones(len(listed.rows), bool)
    taken = np.zeros(counts.values.shape, bool)
    for row in listed.singles + np.argsort(-listed.lengths[listed.singles :], kind="stable"):
        span = np.s_[rows.first[row] : rows.end[row], listed.link_of[row]]
        used[row] = not taken[span].any()
        taken[span] |= used[row]
    used[: listed.singles] = ~taken[counts.measured]
    fixed_sd, base = Counts.from_array(rows.values, rows.sd).errors(count_error)
    periods, total, squares, relative = (
        np.bincount(listed.link_of, used * part) for part in (listed.lengths, rows.values, fixed_sd[0] ** 2, base[0])
    )
    return total / periods, (np.maximum(total / periods, 1) + squares / periods) / periods, relative > 0
