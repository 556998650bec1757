"""The statistical model that the estimators share, set up on the host.

    θ_j  ~ Gamma with the mean μ_j and the variance μ_j (1 / B + s² m_j + u_j)
    μ_j  = prior_j × exp(overall + origin's + destination's growth)
    x_tj ~ Poisson(θ_j), or negative binomial with variance (1 + α) θ_j
    y_t  = A x_t + each detector's bias + error

The prior's error is part Poisson, with the weight B, and part proportional, with the scatter s and the route's size m.
A survey adds its own u. With s and u at 0 it is Hazelton's (2015) prior, Gamma(B μ, B). Routes that cross the same
counters and are of a size are merged into a group, whose mean and flow follow the same laws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jtomo.base.count_rows import CountRows
from jtomo.base.counts import Counts, Learnable
from jtomo.base.errors import InputError, check_choice, listing, option, warning_if
from jtomo.base.linear import merge_equal_columns
from jtomo.flows.prior import RoutePrior
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.basis import independent_rows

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
    prior_scatter: float = 0.0
    bias_sd: float = 0.0


WEIGHT, DISPERSION, ERROR, ORIGIN_SD, DESTINATION_SD, LINK_SD, SCATTER, BIAS_SD = range(8)
# The prior sd of the logarithm of each scale that is learned, and of the overall growth.
SCALE_SPREAD = np.array(Scales(1.5, 2.0, 1.0, 0.7, 0.7, 1.0, 0.35, 1.0))
OVERALL_SPREAD = 1.0
# The kinds of growth effect. A survey's pattern has effects of its own.
OVERALL, BY_ORIGIN, BY_DESTINATION, BY_LINK, BY_PATTERN = range(5)
# The usual scatter of an old matrix, and of trips that were counted or surveyed, whose own error is known apart.
_STALE_SCATTER, _COUNTED_SCATTER = 0.3, 0.1
# A survey's error is all in its own term. The weight of a counted prior is known, to within this in its logarithm.
_SURVEY_WEIGHT, _COUNTED_WEIGHT_SPREAD = 10.0, 0.25
# Firm, or a few quiet links would drive the weight towards 0, where quiet routes are empty or busy and chains crawl.
_STALE_WEIGHT_SPREAD = 0.4
# Among fewer routes, whole numbers of which one is 1 are as likely to be a guess as a count.
_FEWEST_ROUTES_FOR_A_COUNT = 200
# Routes share a group only if their variances, over their means, lie on the same rung of a ladder with this ratio.
_RUNG = 2.5
# Counts of uneven spans have one dense covariance.
_MOST_UNEVEN_COUNTS = 5000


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
        sizes: m, for each group and then for each route that crosses no counter. None for Hazelton's prior.
        known_excess: u, likewise.
        scales: The value of each scale, or the median of its prior if it is `learned`.
        spreads: The prior sd of the logarithm of each.
        sampled: The learned scales that samplers update. On large problems they are held at their estimates.
        heavy_tails: Whether errors are Student's t. The fit then widens `error_base` and `bias_base` for outliers.
        bias_base: What `bias_sd` multiplies, for each link. None where biases are not learned.
        offsets: Each detector's bias in vehicles, once it has been estimated.
        widening: The factor by which the fit has widened each count's `error_base`.
        spans: The counts by period, where their spans are uneven. `counts` then has one period with a "link" for each
            count, whose row of `incidence` is multiplied by its length.
    """

    problem: FlowProblem
    counts: Counts
    fixed_sd: Float[np.ndarray, "period link"]
    error_base: Float[np.ndarray, "period link"]
    incidence: sparse.csr_array
    group_of: Int[np.ndarray, " route"]
    source: RoutePrior
    prior: Float[np.ndarray, " route"]
    rescale: float
    sizes: Float[np.ndarray, " class"] | None
    known_excess: Float[np.ndarray, " class"] | None
    scales: Scales
    spreads: Float[np.ndarray, " scale"]
    learned: tuple[int, ...]
    sampled: tuple[int, ...]
    warnings: list[str]
    heavy_tails: bool = False
    bias_base: Float[np.ndarray, " link"] | None = None
    offsets: Float[np.ndarray, " link"] | float = 0.0
    widening: Float[np.ndarray, "period link"] | float = 1.0
    spans: CountRows | None = None

    @classmethod
    def of(
        cls,
        problem: FlowProblem,
        model: str = "poisson",
        prior_weight: Learnable = "learn",
        count_error: Learnable = 0.0,
        uses_prior: bool = True,
        released: bool = False,
        uneven: bool = False,
    ) -> Self:
        """`released` keeps the first release's learned model, for a run that began under it.

        Counts of uneven spans are refused unless the caller says that it can take `uneven` ones.
        """
        check_choice("model", model, ("poisson", "negbin"))
        if prior_weight != "learn" and (isinstance(prior_weight, str) or not 0 < prior_weight < np.inf):
            raise InputError(f"prior_weight is {prior_weight}. Give a positive number, or learn.")
        given = problem.counts
        kept, warnings = given.on_routes(problem.routes, given.errors(count_error).exact, count_error)
        counts = given.only(kept)
        incidence, group_of = merge_equal_columns(problem.routes.incidence(counts.links))
        spans, periods = _uneven_rows(counts, uneven), len(counts.periods)
        if spans is not None:
            counts, incidence = spans.flat, sparse.csr_array(incidence[spans.link_of].multiply(spans.lengths[:, None]))
        fixed_sd, base = counts.errors(count_error)

        source = RoutePrior.of(problem)
        expected = incidence @ np.bincount(group_of, source.flows)[: incidence.shape[1]]
        ratio = max(np.nansum(counts.values), 1) / (counts.measured @ expected).sum()
        grows = source.stated is not None and prior_weight == "learn"
        rescale = ratio if grows or problem.prior is None or problem.survey is not None else 1.0
        prior, spreads = source.flows * rescale, SCALE_SPREAD.copy()
        scatters, sizes, known_excess = grows and uses_prior and not released, None, None
        if scatters:
            weight, scatter, spreads[WEIGHT] = _usual_errors(source, rescale)
            known = np.zeros(len(prior)) if source.cell_variance is None else prior * source.cell_variance
            incidence, group_of = _split_by_rung(incidence, group_of, 1 / weight + scatter**2 * prior + known)
            classes = _classes(group_of, incidence.shape[1])
            sizes, known_excess = (
                np.bincount(classes, prior * part) / np.bincount(classes, prior) for part in (prior, known)
            )
        else:
            # That weight has the prior 30% out on a typical vehicle's route. A weak prior is 100% out.
            weight, scatter = 1 / (1 + 0.1 * np.average(prior, weights=prior)) if grows else 1 / prior.mean(), 0.0
        large = incidence.shape[1] * periods > _MOST_FLOWS_FOR_SAMPLED_SCALES
        by_link = spans is None and grows and (large or scatters) and len(counts.links) >= _FEWEST_LINKS_FOR_LINK_GROWTH

        learns_error = count_error == "learn" and bool(base.any())
        heavy_tails, bias_base = learns_error and not released, None
        if heavy_tails and source.stated is not None:
            # An error in proportion to the count alone would trust a detector the more, the more vehicles it misses.
            base = np.where(base > 0, np.maximum(base, ratio * expected), 0)
        if heavy_tails and len(counts.periods) > 1:
            is_relative = ((base > 0) == counts.measured).all(axis=0)
            bias_base = is_relative * base.sum(axis=0) / counts.measured.sum(axis=0)
        biased = bias_base is not None and bool(bias_base.any())

        scales = Scales(
            weight if prior_weight == "learn" else prior_weight,
            float(model == "negbin"),
            0.05 if count_error == "learn" else count_error,
            0.2 * grows,
            0.2 * grows,
            0.03 * by_link,
            scatter,
            0.05 * biased,
        )
        learned = np.flatnonzero(
            [grows, model == "negbin", learns_error, grows, grows, by_link, scatters, biased]
        ).tolist()
        notes = source.notes + warning_if(
            model == "negbin" and periods == 1,
            "One period says little about the dispersion, so its estimate rests mostly on its prior.",
        )
        return cls(
            problem,
            counts,
            fixed_sd,
            base,
            incidence,
            group_of,
            source,
            prior,
            rescale,
            sizes,
            known_excess,
            scales,
            spreads,
            tuple(learned),
            ()
            if large or by_link or source.terms is not None
            else tuple(scale for scale in learned if scale != BIAS_SD),
            [*problem.notes, *warnings, *(notes if uses_prior else [])],
            heavy_tails,
            bias_base if biased else None,
            spans=spans,
        )

    @property
    def stated_prior(self) -> Float[np.ndarray, " route"] | None:
        """The prior as it was given, or a survey's smoothed flows at the level of the counts."""
        return self.source.stated if self.problem.survey is None else self.prior

    @property
    def own_scales(self) -> slice:
        """The scales that samplers carry. Without a scatter they are those that checkpoints of format 1 hold."""
        return slice(SCATTER if self.sizes is None else BIAS_SD)

    @property
    def groups(self) -> int:
        return self.incidence.shape[1]

    @property
    def periods(self) -> int:
        return len(self.counts.periods)

    @property
    def period_counts(self) -> Counts:
        """The counts by link and by the periods that flows have."""
        return self.counts if self.spans is None else self.spans.counts

    def by_period(self, values: Float[np.ndarray, "period link"]) -> Float[np.ndarray, "label counted"]:
        """Values shaped like `counts`, in the shape of `period_counts`."""
        return values if self.spans is None else self.spans.by_period(values)

    @property
    def labels(self) -> Sequence[Any]:
        return self.period_counts.periods

    @property
    def lengths(self) -> Float[np.ndarray, " label"]:
        return self.period_counts.lengths

    @property
    def exposure(self) -> float:
        """How long flows were watched, in whole periods."""
        return float(self.lengths.sum())

    @cached_property
    def crossings(self) -> sparse.csr_array:
        """`incidence` in whole numbers, without the counts' lengths."""
        if self.spans is None:
            return self.incidence
        return sparse.csr_array(self.incidence.multiply(1 / self.spans.lengths[:, None]).rint(), dtype=np.int64)

    @cached_property
    def over_periods(self) -> sparse.csr_array:
        """Counts of uneven spans by the flows of every group in each period in turn."""
        assert self.spans is not None
        count, period = self.spans.cover.nonzero()
        terms = self.crossings[count].tocoo()
        places = count[terms.row], period[terms.row].astype(np.int64) * self.groups + terms.col
        return sparse.csr_array((terms.data, places), (len(self.counts.links), len(self.labels) * self.groups))

    @cached_property
    def blocks(self) -> list[tuple[slice, Int[np.ndarray, " count"]]]:
        """The runs of periods that no count of uneven span ties to another, each with its counts."""
        assert self.spans is not None
        rows, reach = self.spans.rows, np.arange(1, len(self.labels) + 1)
        np.maximum.at(reach, rows.first, rows.end)
        cuts = [0, *np.unique(reach[np.maximum.accumulate(reach) == np.arange(1, len(reach) + 1)]).tolist()]
        return [(slice(a, b), np.flatnonzero((rows.first >= a) & (rows.first < b))) for a, b in pairwise(cuts)]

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
        if self.spans is not None:
            for _, counts in self.blocks:
                exact = counts[~self.noisy[0, counts]]
                matrix = self.over_periods[exact]
                informative[0, np.delete(exact, independent_rows(matrix[:, np.unique(matrix.indices)]))] = False
            return informative
        # Most periods have the same exact counts, and each pattern costs a factorisation.
        patterns, pattern_of = np.unique(informative & ~self.noisy, axis=0, return_inverse=True)
        for number, exact in enumerate(patterns):
            implied = np.delete(np.flatnonzero(exact), independent_rows(self.incidence[exact]))
            informative[np.ix_(pattern_of.ravel() == number, implied)] = False
        return informative

    def sharing_cache_of(self, other: Self) -> Self:
        """For a copy that differs only in the sizes of its errors, on which nothing that is cached depends."""
        vars(self).update({name: value for name, value in vars(other).items() if name not in vars(self)})
        return self

    def sd(self, count_error: float) -> Float[np.ndarray, "period link"]:
        return self.fixed_sd + count_error * self.error_base

    @property
    def corrected(self) -> Float[np.ndarray, "period link"]:
        """The counts less their detectors' biases."""
        return self.counts.values - self.offsets

    @cached_property
    def class_of(self) -> Int[np.ndarray, " route"]:
        """Each route's place in `sizes`."""
        return _classes(self.group_of, self.groups)

    def excess(self, scales: Scales) -> Float[np.ndarray, " class"]:
        """The prior's variance over its mean, which is 1 / the Gamma's rate: for each group, then each unseen route."""
        if self.sizes is None or self.known_excess is None:
            return np.full(self.groups + self.unseen.sum(), 1 / scales.prior_weight)
        return 1 / scales.prior_weight + scales.prior_scatter**2 * self.sizes + self.known_excess

    def rates(self, scales: Scales) -> Float[np.ndarray, " group"]:
        """The rate of each group's Gamma prior: how many periods of data it is worth."""
        return (
            1 / self.excess(scales)[: self.groups]
            if self.sizes is not None
            else np.full(self.groups, scales.prior_weight)
        )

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
                f"{user} needs exact counts. Drop {option('count_error')} and the sd column, or use mcmc, map or nuts."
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
        """The kind of each effect that is learned."""
        terms = 0 if self.source.terms is None else self.source.terms.shape[1]
        sizes = [
            1,
            len(self.zones[0][1]),
            len(self.zones[1][1]),
            terms,
            len(self.counts.links) * (LINK_SD in self.learned),
        ]
        return np.repeat([OVERALL, BY_ORIGIN, BY_DESTINATION, BY_PATTERN, BY_LINK], sizes if self.grows else 0)

    @property
    def zone_effects(self) -> slice:
        """The effects before the links', which samplers update and results report."""
        return slice(int((self.effect_kind != BY_LINK).sum()))

    @cached_property
    def design(self) -> sparse.csr_array:
        """Routes by growth effects. A link's effect has a variance in inverse proportion to its volume."""
        if not self.grows:
            return sparse.csr_array((len(self.prior), 0))
        places = np.tile(np.arange(len(self.prior)), 3), self.effects_of.ravel()
        parts = [sparse.csr_array((np.ones(self.effects_of.size), places))]
        if self.source.terms is not None:
            parts.append(sparse.csr_array(self.source.terms))
        if LINK_SD in self.learned:
            volumes = self.incidence @ self.grouped(self.prior)
            parts.append((self.incidence @ self.merging).T.multiply(np.sqrt(np.median(volumes) / volumes)[None]))
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    @cached_property
    def sample_weight(self) -> float | None:
        """The weight of a prior that looks like a count of trips, perhaps multiplied up: its own Poisson error."""
        return None if self.source.unit is None else 1 / (self.source.unit * self.rescale)

    @property
    def effect_names(self) -> list[str]:
        ends = zip(("origin", "destination"), self.zones, strict=True)
        by_zone = [f"{end}_growth[{zone}]" for end, (_, zones) in ends for zone in zones]
        by_pattern = [f"survey_term[{term}]" for term in range((self.effect_kind == BY_PATTERN).sum())]
        return ["growth", *by_zone, *by_pattern] if self.grows else []

    def effect_variance(self, scales: Scales) -> Float[np.ndarray, " effect"]:
        """A zone's is that of its growth, and of what a survey leaves unknown of it."""
        variance = np.array([OVERALL_SPREAD, *scales[ORIGIN_SD:SCATTER], 1])[self.effect_kind] ** 2
        if self.grows and self.source.zone_sd is not None:
            surveyed = np.zeros(len(variance))
            surveyed[self.effects_of[1:]] = self.source.zone_sd**2
            variance += surveyed
        return variance

    def group_name(self, group: int) -> str:
        members = [self.problem.routes.ids[route] for route in np.flatnonzero(self.group_of == group).tolist()]
        return f"route {members[0]}" if len(members) == 1 else f"the sum of routes {listing(members, 3)}"


def _uneven_rows(counts: Counts, allowed: bool) -> CountRows | None:
    if not counts.uneven:
        return None
    if not allowed:
        raise InputError(
            f"{counts.source.name}: these counts cover spans of different lengths, which this method cannot take. "
            f"Estimate the flows with {option('method', 'mcmc')}, map or nuts."
        )
    rows = CountRows.of(counts)
    if len(rows.rows) > _MOST_UNEVEN_COUNTS:
        raise InputError(
            f"{counts.source.name}: {len(rows.rows):,} counts cover spans of different lengths, and flows takes up to "
            f"{_MOST_UNEVEN_COUNTS:,} such. Give fewer periods at a time, sum the counts to one span, or use dynamic."
        )
    return rows


def _usual_errors(source: RoutePrior, rescale: float) -> tuple[float, float, float]:
    """The medians of the priors of the weight and of the scatter, and the spread of the first."""
    if source.cell_variance is not None:
        return _SURVEY_WEIGHT, _COUNTED_SCATTER, _COUNTED_WEIGHT_SPREAD
    if source.unit is not None and len(source.flows) >= _FEWEST_ROUTES_FOR_A_COUNT:
        return 1 / (source.unit * rescale), _COUNTED_SCATTER, _COUNTED_WEIGHT_SPREAD
    return 1.0, _STALE_SCATTER, _STALE_WEIGHT_SPREAD


def _split_by_rung(
    incidence: sparse.csr_array, group_of: Int[np.ndarray, " route"], excess: Float[np.ndarray, " route"]
) -> tuple[sparse.csr_array, Int[np.ndarray, " route"]]:
    """Groups whose routes can share one rate, as the sum of their Gamma means needs. The rungs start at each group's top."""
    top = np.zeros(incidence.shape[1] + 1)
    np.maximum.at(top, group_of, excess)
    rung, seen = np.log(top[group_of] / excess) // np.log(_RUNG), group_of < incidence.shape[1]
    codes, kinds = pd.MultiIndex.from_arrays([group_of[seen], rung[seen]]).factorize()
    split = np.full(len(group_of), len(kinds))
    split[seen] = codes
    return sparse.csr_array(sparse.csc_array(incidence)[:, kinds.get_level_values(0).to_numpy()]), split


def _classes(group_of: Int[np.ndarray, " route"], groups: int) -> Int[np.ndarray, " route"]:
    unseen = group_of == groups
    return np.where(unseen, groups + unseen.cumsum() - 1, group_of)
