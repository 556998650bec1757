"""The prior's centre for each route: as it was given, or smoothed from a survey."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import listing, option, warning_if
from jtomo.flows.problem import FlowProblem
from jtomo.survey import smooth

NOT_SEEN = 0.5


class RoutePrior(NamedTuple):
    """Positive flows at any scale, and how uncertain a survey leaves them.

    Attributes:
        stated: The flows that results show as the prior. None if there is neither a prior nor a survey.
        unit: For a prior that looks like a count of trips, how many trips each one counted stands for.
        cell_variance: A relative variance for each route, which gives the sum over its pair the survey's own.
        zone_sd: The sd of each route's log flow from its origin's effect, and from its destination's.
        terms: The loadings of each route's log flow on the standard normals of the survey's pattern.
    """

    flows: Float[np.ndarray, " route"]
    stated: Float[np.ndarray, " route"] | None
    notes: list[str]
    unit: float | None = None
    cell_variance: Float[np.ndarray, " route"] | None = None
    zone_sd: Float[np.ndarray, "2 route"] | None = None
    terms: Float[np.ndarray, "route term"] | None = None

    @classmethod
    def of(cls, problem: FlowProblem) -> Self:
        if problem.prior is None:
            weak = (
                "There is no prior, so a weak one was used that treats all routes alike. The counts alone do not settle "
                f"the flows: where intervals are wide, the estimates rest on that choice. Give {option('prior')} if you "
                "have one."
            )
            given = cls(np.ones(len(problem.routes)), None, [weak])
        else:
            unseen = problem.prior == 0
            small = NOT_SEEN * problem.prior[~unseen].min(initial=1)
            names = listing((problem.routes.ids[route] for route in np.flatnonzero(unseen).tolist()), 5)
            note = (
                f'A prior flow of zero was read as "not seen", not "impossible", and set to {small:.3g} for: {names}.'
            )
            flows = np.where(unseen, small, problem.prior)
            given = cls(flows, problem.prior, warning_if(unseen.any(), note), counting_unit(problem.prior))
        return given if problem.survey is None else given._surveyed(problem, problem.survey)

    def _surveyed(self, problem: FlowProblem, survey: Float[np.ndarray, " pair"]) -> Self:
        """The smoothed survey, with this prior as a term of its pattern and as the split among each pair's routes."""
        pair_of = problem.routes.pair_of
        totals = np.bincount(pair_of, self.flows)
        smoothed = smooth(problem.routes.pairs, survey, problem.costs, None if self.stated is None else np.log(totals))
        shares = self.flows / totals[pair_of]
        return type(self)(
            smoothed.mean[pair_of] * shares,
            smoothed.mean[pair_of] * shares,
            list(smoothed.notes),
            cell_variance=1 / (smoothed.shape[pair_of] * shares),
            zone_sd=np.array([smoothed.origin_sd, smoothed.destination_sd])[:, pair_of],
            terms=smoothed.terms[pair_of],
        )


def counting_unit(flows: Float[np.ndarray, " cell"]) -> float | None:
    """The smallest positive flow, if all are whole multiples of it, as a count of trips is even when multiplied up."""
    if (flows % 1).any() or not flows.any():
        return None
    unit = np.gcd.reduce(flows.astype(np.int64))
    return float(unit) if (flows == unit).any() else None
