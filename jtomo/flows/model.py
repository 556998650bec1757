"""The statistical model that the estimators share, set up on the host.

    θ_j ~ Gamma(B μ_j, B),   μ_j = prior_j × exp(overall + origin's + destination's growth)
    x_tj ~ Poisson(θ_j), or negative binomial with variance (1 + α) θ_j
    y_t = A x_t + normal error

Routes that cross the same counters are merged into a group, whose mean and flow follow the same laws.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.counts import Counts, Learnable
from jtomo.base.errors import InputError, check_choice, listing, warning_if
from jtomo.base.linear import merge_equal_columns
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.basis import independent_rows

_NOT_SEEN = 0.5
# With more latent flows than this, a scale would take thousands of sweeps to move, so it is held at its estimate.
_MOST_FLOWS_FOR_SAMPLED_SCALES = 1200
# With this many counts, errors that the routes through a link share can be told from those of single routes.
_FEWEST_LINKS_FOR_LINK_GROWTH = 50


class Scales(NamedTuple):
    """The model's positive scalars, in the order that arrays of their logarithms use."""

    prior_weight: float
    dispersion: float
    count_error: float
    origin_growth_sd: float
    destination_growth_sd: float
    link_growth_sd: float


WEIGHT, DISPERSION, ERROR, ORIGIN_SD, DESTINATION_SD, LINK_SD = range(6)
# The prior sd of the logarithm of each scale that is learned, and of the overall growth.
SCALE_SPREAD = np.array(Scales(1.5, 2.0, 1.0, 0.7, 0.7, 1.0))
OVERALL_SPREAD = 1.0


@dataclass(frozen=True, eq=False)
class FlowModel:
    """A problem under a choice of options.

    Attributes:
        counts: The counts that are used.
        fixed_sd: The error of each count that has one stated, and otherwise 0.
        error_base: What the relative error multiplies, or 0 where it does not apply.
        incidence: Links by groups.
        group_of: Each route's group. Routes that cross no counter have the number after the last group.
        prior: Positive prior flows, already scaled by `rescale` to the level of the counts if growth is learned.
        scales: The value of each scale, or the median of its prior if it is `learned`.
        sampled: The learned scales that samplers update. On large problems they are held at their estimates.
    """

    problem: FlowProblem
    counts: Counts
    fixed_sd: Float[np.ndarray, "period link"]
    error_base: Float[np.ndarray, "period link"]
    incidence: sparse.csr_array
    group_of: Int[np.ndarray, " route"]
    prior: Float[np.ndarray, " route"]
    rescale: float
    scales: Scales
    learned: tuple[int, ...]
    sampled: tuple[int, ...]
    warnings: list[str]

    @classmethod
    def of(
        cls,
        problem: FlowProblem,
        model: str = "poisson",
        prior_weight: Learnable = "learn",
        count_error: Learnable = 0.0,
        uses_prior: bool = True,
    ) -> Self:
        check_choice("model", model, ("poisson", "negbin"))
        if prior_weight != "learn" and (isinstance(prior_weight, str) or not 0 < prior_weight < np.inf):
            raise InputError(f"prior_weight is {prior_weight}. Give a positive number, or learn.")
        given = problem.counts
        fixed_sd, base = errors = given.errors(count_error)
        kept, warnings = given.on_routes(problem.routes, errors.exact)
        counts = given.only(kept)
        incidence, group_of = merge_equal_columns(problem.routes.incidence(counts.links))

        prior, notes = _positive_prior(problem)
        grouped = np.bincount(group_of, prior)[: incidence.shape[1]]
        ratio = max(np.nansum(counts.values), 1) / (counts.measured @ (incidence @ grouped)).sum()
        grows = problem.prior is not None and prior_weight == "learn"
        rescale = ratio if grows or problem.prior is None else 1.0
        prior = prior * rescale
        # A learned weight centres on a prior that is 30% out on a typical vehicle's route. A weak one is 100% out.
        usual_weight = 1 / (1 + 0.1 * np.average(prior, weights=prior)) if grows else 1 / prior.mean()
        large = incidence.shape[1] * len(counts.periods) > _MOST_FLOWS_FOR_SAMPLED_SCALES
        by_link = grows and large and len(counts.links) >= _FEWEST_LINKS_FOR_LINK_GROWTH
        scales = Scales(
            usual_weight if prior_weight == "learn" else prior_weight,
            float(model == "negbin"),
            0.05 if count_error == "learn" else count_error,
            0.2 * grows,
            0.2 * grows,
            0.03 * by_link,
        )
        learns = grows, model == "negbin", count_error == "learn" and bool(base[:, kept].any()), grows, grows, by_link
        if uses_prior and model == "negbin" and len(counts.periods) == 1:
            notes.append("One period says little about the dispersion, so its estimate rests mostly on its prior.")
        warnings = [*problem.notes, *warnings, *(notes if uses_prior else [])]
        learned = tuple(np.flatnonzero(learns).tolist())
        return cls(
            problem,
            counts,
            fixed_sd[:, kept],
            base[:, kept],
            incidence,
            group_of,
            prior,
            rescale,
            scales,
            learned,
            () if large else learned,
            warnings,
        )

    @property
    def groups(self) -> int:
        return self.incidence.shape[1]

    @property
    def periods(self) -> int:
        return len(self.counts.periods)

    @property
    def unseen(self) -> Bool[np.ndarray, " route"]:
        """The routes that cross no counter."""
        return self.group_of == self.groups

    @cached_property
    def alike(self) -> Bool[np.ndarray, " route"]:
        """The routes that cross the same counters as another."""
        return ~self.unseen & (np.bincount(self.group_of)[self.group_of] > 1)

    @property
    def grows(self) -> bool:
        return WEIGHT in self.learned

    @property
    def noisy(self) -> Bool[np.ndarray, "period link"]:
        return self.fixed_sd + self.error_base > 0

    @cached_property
    def informative(self) -> Bool[np.ndarray, "period link"]:
        """The counts that were measured, less the exact ones that other exact ones imply."""
        informative = self.counts.measured
        # Most periods have the same exact counts, and each pattern costs a factorisation.
        patterns, pattern_of = np.unique(informative & ~self.noisy, axis=0, return_inverse=True)
        for number, exact in enumerate(patterns):
            implied = np.delete(np.flatnonzero(exact), independent_rows(self.incidence[exact]))
            informative[np.ix_(pattern_of.ravel() == number, implied)] = False
        return informative

    def sd(self, count_error: float) -> Float[np.ndarray, "period link"]:
        return self.fixed_sd + count_error * self.error_base

    def grouped(self, values: Float[np.ndarray, " route"]) -> Float[np.ndarray, " group"]:
        return np.bincount(self.group_of, values)[: self.groups]

    def shared_out(
        self, values: Float[np.ndarray, " group"], like: Float[np.ndarray, " route"]
    ) -> Float[np.ndarray, " route"]:
        """Each group's value divided among its routes in proportion to `like`, which uncounted routes keep."""
        weights = np.maximum(like, 1e-200)
        return weights * np.append(values / self.grouped(weights), 1)[self.group_of]

    def require_exact_counts(self, user: str) -> None:
        if self.noisy.any():
            raise InputError(
                f"{user} needs exact counts. Drop --count-error and the sd column, or use mcmc, map or nuts."
            )

    @cached_property
    def merging(self) -> sparse.csr_array:
        """Groups by routes: the matrix that `grouped` applies."""
        routes = np.arange(len(self.group_of))
        return sparse.csr_array((np.ones(len(routes)), (self.group_of, routes)))[: self.groups]

    @cached_property
    def zones(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """For origins and then destinations: each route's number, and the names."""
        routes = self.problem.routes
        return pd.factorize(np.array(routes.origins, object)), pd.factorize(np.array(routes.destinations, object))

    @cached_property
    def effects_of(self) -> Int[np.ndarray, "3 route"]:
        """Each route's places in the vector of growth effects, which runs: overall, origins, destinations."""
        (origin, origins), (destination, _) = self.zones
        return np.stack([np.zeros_like(origin), 1 + origin, 1 + len(origins) + destination])

    @cached_property
    def effect_kind(self) -> Int[np.ndarray, " effect"]:
        """0 for the overall effect, 1 for an origin's, 2 for a destination's and 3 for a link's, where they are learned."""
        sizes = [1, len(self.zones[0][1]), len(self.zones[1][1]), len(self.counts.links) * (LINK_SD in self.learned)]
        return np.repeat([0, 1, 2, 3], sizes if self.grows else 0)

    @property
    def zone_effects(self) -> slice:
        """The effects before the links', which samplers update and results report."""
        return slice(int((self.effect_kind < 3).sum()))

    @cached_property
    def design(self) -> sparse.csr_array:
        """Routes by growth effects. A link's effect has a variance in inverse proportion to its volume."""
        if not self.grows:
            return sparse.csr_array((len(self.prior), 0))
        places = np.tile(np.arange(len(self.prior)), 3), self.effects_of.ravel()
        zones = sparse.csr_array((np.ones(self.effects_of.size), places))
        if LINK_SD not in self.learned:
            return zones
        volumes = self.incidence @ self.grouped(self.prior)
        links = (self.incidence @ self.merging).T.multiply(np.sqrt(np.median(volumes) / volumes)[None])
        return sparse.csr_array(sparse.hstack([zones, links], format="csr"))

    @cached_property
    def sample_weight(self) -> float | None:
        """The weight of a prior that looks like a count of trips, perhaps multiplied up: its own Poisson error."""
        prior = self.problem.prior
        if prior is None or (prior % 1).any() or not prior.any():
            return None
        unit = np.gcd.reduce(prior.astype(np.int64))
        return 1 / (unit * self.rescale) if (prior == unit).any() else None

    @property
    def effect_names(self) -> list[str]:
        ends = zip(("origin", "destination"), self.zones, strict=True)
        return (
            ["growth", *(f"{end}_growth[{zone}]" for end, (_, zones) in ends for zone in zones)] if self.grows else []
        )

    def effect_variance(self, scales: Scales) -> Float[np.ndarray, " effect"]:
        return np.array([OVERALL_SPREAD, *scales[ORIGIN_SD:]])[self.effect_kind] ** 2

    def group_name(self, group: int) -> str:
        members = [self.problem.routes.ids[route] for route in np.flatnonzero(self.group_of == group).tolist()]
        return f"route {members[0]}" if len(members) == 1 else f"the sum of routes {listing(members, 3)}"


def _positive_prior(problem: FlowProblem) -> tuple[Float[np.ndarray, " route"], list[str]]:
    if problem.prior is None:
        return np.ones(len(problem.routes)), [
            "There is no prior, so a weak one was used that treats all routes alike. The counts alone do not settle "
            "the flows: where intervals are wide, the estimates rest on that choice. Give --prior if you have one."
        ]
    unseen = problem.prior == 0
    small = _NOT_SEEN * problem.prior[~unseen].min(initial=1)
    names = listing((problem.routes.ids[route] for route in np.flatnonzero(unseen).tolist()), 5)
    note = f'A prior flow of zero was read as "not seen", not "impossible", and set to {small:.3g} for: {names}.'
    return np.where(unseen, small, problem.prior), warning_if(unseen.any(), note)
