"""The equilibrium as a linear map, averaged over many equilibria of nearby demands and link costs.

One equilibrium's derivative sees only the routes in use, and jumps when a route opens. The average over plausible
equilibria is smooth, and knows the routes that are nearly as quick:

    Δ flows = (I + H T)⁻¹ (Pᵀ Δ demand − H Δ cost) + residual

P holds the mean shares of each pair on each link, H says how flow leaves a link that gets dearer, and T holds the slopes
of the link costs. The residuals of the equilibria themselves say how far to trust it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jtomo.assignment.column_generation import Assigned
from jtomo.assignment.paths import Paths

# A logit with this dispersion, over the sd of a difference in cost, chooses as a probit does.
_PROBIT = 1.7
# The routes of this many equilibria are compared. Congestion pushes back on this many links at most.
_MOST_COMPARED, _MOST_CONGESTED, _WEAK_FEEDBACK = 24, 4000, 0.01


class Member(NamedTuple):
    """One equilibrium, with its demand and the logarithms of its factors on times and capacities."""

    demand: Float[np.ndarray, " pair"]
    log_factors: Float[np.ndarray, "2 link"]
    assigned: Assigned


@dataclass(frozen=True, eq=False)
class Response:
    """The map above.

    Attributes:
        proportions: P, pairs by links.
        substitution: H.
        congested: The links on which congestion pushes back.
        root_slopes: √T on those links.
        factor: The Cholesky factor of I + √T H √T there.
        cost_loadings: The change in each link's cost with the logarithms of its time and its capacity.
        offset: The flows that the map gives for no demand, with the file's costs.
        residuals: What the map leaves of each member's flows, over the root of their degrees of freedom.
    """

    proportions: sparse.csr_array
    substitution: sparse.csr_array
    congested: Int[np.ndarray, " congested"]
    root_slopes: Float[np.ndarray, "congested 1"]
    factor: tuple[np.ndarray, bool]
    cost_loadings: Float[np.ndarray, "2 link"]
    offset: Float[np.ndarray, " link"]
    residuals: Float[np.ndarray, "link member"]

    @classmethod
    def of(cls, members: Sequence[Member], toll: Float[np.ndarray, " link"], generator: np.random.Generator) -> Self:
        equilibria, size = [member.assigned for member in members], len(members)
        demands = np.stack([member.demand for member in members], axis=-1)
        log_factors = np.stack([member.log_factors for member in members], axis=-1)
        flows, prices, slopes = (
            np.stack([getattr(one, name) for one in equilibria], axis=-1) for name in ("flows", "prices", "slopes")
        )
        proportions = sparse.csr_array(reduce(lambda total, one: total + one.paths.proportions(), equilibria, 0) / size)
        substitution = _substitution([one.paths for one in equilibria], demands.mean(axis=1), prices, generator)
        feedback = substitution.diagonal() * slopes.mean(axis=1)
        congested = np.sort(np.argsort(-feedback)[: min(max((feedback > _WEAK_FEEDBACK).sum(), 1), _MOST_CONGESTED)])
        root_slopes = np.sqrt(slopes.mean(axis=1))[congested, None]
        inner = root_slopes * substitution[congested][:, congested].toarray() * root_slopes.T
        factor = linalg.cho_factor(inner + np.eye(len(inner)), overwrite_a=True, check_finite=False)
        loadings = np.array([prices.mean(axis=1) - toll, -(flows * slopes).mean(axis=1)])
        linear = cls(proportions, substitution, congested, root_slopes, factor, loadings, np.zeros(0), np.zeros(0))
        left = flows - linear.change(demands, log_factors)
        offset = left.mean(axis=1)
        # The offset is itself uncertain, by one member's share.
        return replace(linear, offset=offset, residuals=(left - offset[:, None]) * np.sqrt((1 + 1 / size) / (size - 1)))

    def change(
        self, demand: Float[np.ndarray, "pair case"], log_factors: Float[np.ndarray, "2 link case"]
    ) -> Float[np.ndarray, "link case"]:
        """The linear part of the map."""
        dearer = np.einsum("kl,klc->lc", self.cost_loadings, log_factors)
        direct = self.proportions.T @ demand - self.substitution @ dearer
        return direct - self.substitution[:, self.congested] @ self._pushed_back(direct[self.congested])

    def felt_by(self, sums: sparse.csr_array) -> Float[np.ndarray, "link sum"]:
        """How much of a vehicle added to each link shows in each sum of flows, once others have moved out of its way."""
        felt = sums.T.toarray().astype(float)
        felt[self.congested] -= self._pushed_back(self.substitution[self.congested] @ felt)
        return felt

    def _pushed_back(self, added: Float[np.ndarray, "congested case"]) -> Float[np.ndarray, "congested case"]:
        """(T⁻¹ + H)⁻¹ times flows: the rise in cost that they cause at equilibrium."""
        return self.root_slopes * linalg.cho_solve(self.factor, self.root_slopes * added, check_finite=False)


def _substitution(
    members: Sequence[Paths],
    demand: np.ndarray,
    prices: Float[np.ndarray, "link member"],
    generator: np.random.Generator,
) -> sparse.csr_array:
    """H = Σ demand × E[dispersion × d dᵀ] / 2, where d is the difference of a pair's routes in two members.

    That is a logit's derivative. Each difference has the dispersion at which its cost's spread would explain it.
    """
    members = members[:_MOST_COMPARED]
    drivers = [_one_route_each(paths, generator) for paths in members]
    codes, trips, detours = [], [], []
    for this, other in zip(range(len(members)), range(-1, len(members) - 1), strict=True):
        difference = (members[this].codes[drivers[this]] - members[other].codes[drivers[other]]).view(np.int64)
        pairs = np.flatnonzero(difference)
        distinct, example, detour_of = np.unique(np.abs(difference[pairs]), return_index=True, return_inverse=True)
        chosen = pairs[example]
        detours.append(
            members[this].incidence[drivers[this][chosen]] - members[other].incidence[drivers[other][chosen]]
        )
        codes.append(distinct)
        trips.append(np.bincount(detour_of, demand[pairs]))
    _, example, detour_of = np.unique(np.concatenate(codes), return_index=True, return_inverse=True)
    distinct = sparse.csr_array(sparse.vstack(detours, format="csr")[example], dtype=float)
    # Routes that are always both in use cost the same in every member, to within the gap.
    spread = np.maximum((distinct @ prices).std(axis=1, ddof=1), 1e-3 * abs(distinct) @ prices.mean(axis=1) + 1e-9)
    weights = np.bincount(detour_of, np.concatenate(trips)) / (2 * len(members)) * _PROBIT / spread
    return sparse.csr_array(distinct.T.tocsr() @ (sparse.diags_array(weights) @ distinct))


def _one_route_each(paths: Paths, generator: np.random.Generator) -> Int[np.ndarray, " pair"]:
    """The route of one driver of each pair, drawn by its share."""
    order = np.argsort(paths.pair_of, kind="stable")
    places = np.arange(paths.pairs) + generator.uniform(1e-6, 1 - 1e-6, paths.pairs)
    return order[np.searchsorted(paths.shares[order].cumsum(), places)]
