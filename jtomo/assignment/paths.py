"""Routes and their shares on the host, where their number may change."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64
from scipy import sparse

from jtomo.assignment.choices import Choices, Loading, SignedSums


@dataclass(frozen=True, eq=False)
class Paths:
    """Routes by links, with each row's entries in the order of travel; each route's pair; and its share of the pair."""

    incidence: sparse.csr_array
    pair_of: Int[np.ndarray, " route"]
    shares: Float[np.ndarray, " route"]
    pairs: int

    @cached_property
    def codes(self) -> UInt64[np.ndarray, " route"]:
        """A random 64-bit sum over its links stands for a route, and the difference of two such sums for a detour."""
        salts = np.random.default_rng(0).integers(2**64, size=self.incidence.shape[1], dtype=np.uint64)
        return np.add.reduceat(salts[self.incidence.indices], self.incidence.indptr[:-1])

    @property
    def names(self) -> UInt64[np.ndarray, " route"]:
        """Codes that also tell the pairs apart."""
        return self.codes + _mixed(self.pair_of.astype(np.uint64))

    def only(self, wanted: Bool[np.ndarray, " route"] | Int[np.ndarray, " chosen"]) -> Self:
        """These routes, with the shares of each pair adding up to 1 again."""
        pair_of, shares = self.pair_of[wanted], self.shares[wanted]
        return type(self)(self.incidence[wanted], pair_of, shares / np.bincount(pair_of, shares)[pair_of], self.pairs)

    def with_shares(self, shares: Float[np.ndarray, " route"]) -> Self:
        return type(self)(self.incidence, self.pair_of, shares, self.pairs)

    def joined(self, other: Self) -> Self:
        """These and the other's routes, with the shares of those in both added."""
        both = type(self)(
            sparse.csr_array(sparse.vstack([self.incidence, other.incidence], format="csr")),
            np.r_[self.pair_of, other.pair_of],
            np.r_[self.shares, other.shares],
            self.pairs,
        )
        _, first, route_of = np.unique(np.r_[self.names, other.names], return_index=True, return_inverse=True)
        return both.with_shares(np.bincount(route_of, both.shares)[route_of]).only(np.sort(first))

    def by_share(self) -> Int[np.ndarray, " route"]:
        """The routes in order of pair, and within a pair from the most used down."""
        return np.lexsort((-self.shares, self.pair_of))

    def least(self, costs: Float[np.ndarray, " link"]) -> Float[np.ndarray, " pair"]:
        """The cost of each pair's cheapest route."""
        least = np.full(self.pairs, np.inf)
        np.minimum.at(least, self.pair_of, self.incidence @ costs)
        return least

    def flows(self, demand: Float[np.ndarray, " pair"]) -> Float[np.ndarray, " link"]:
        return self.incidence.T @ (self.shares * demand[self.pair_of])

    def proportions(self) -> sparse.csr_array:
        """Pairs by links: the share of each pair's trips that crosses each link."""
        routes = np.arange(len(self.shares))
        return sparse.csr_array((self.shares, (self.pair_of, routes)), (self.pairs, len(routes))) @ self.incidence

    def grouped(self) -> "Grouping":
        """The choices among these routes, with each pair's most used route as its main one."""
        main = np.zeros(self.pairs, np.int64)
        largest = np.zeros(self.pairs)
        np.maximum.at(largest, self.pair_of, self.shares)
        leading = np.flatnonzero(self.shares == largest[self.pair_of])
        main[self.pair_of[leading]] = leading
        others = np.flatnonzero(main[self.pair_of] != np.arange(len(self.shares)))
        pairs = self.pair_of[others]

        detour_codes = self.codes[others] - self.codes[main[pairs]]
        _, example, detour_of = np.unique(detour_codes, return_index=True, return_inverse=True)
        detours = self.incidence[others[example]] - self.incidence[main[pairs[example]]]

        group_codes = np.zeros(self.pairs, np.uint64)
        np.add.at(group_codes, pairs, _mixed(detour_codes))
        distinct, group_of = np.unique(group_codes, return_inverse=True)
        slots = max(len(example), 1)
        alternatives, alternative_of = np.unique(group_of[pairs] * slots + detour_of, return_inverse=True)
        choices = Choices(
            SignedSums.of(detours),
            SignedSums.of(detours.T.tocsr()),
            (alternatives % slots).astype(np.int32),
            (alternatives // slots).astype(np.int32),
            self.incidence.shape[1],
            slots,
            len(distinct),
        )
        return Grouping(self, choices, main, group_of, others, alternative_of)


class Grouping(NamedTuple):
    """How routes map to choices: each pair's main route and group, and the alternative that each other route is."""

    paths: Paths
    choices: Choices
    main: Int[np.ndarray, " pair"]
    group_of: Int[np.ndarray, " pair"]
    others: Int[np.ndarray, " other"]
    alternative_of: Int[np.ndarray, " other"]

    def loading(self, demand: Float[np.ndarray, " pair"]) -> Loading:
        on_main = self.paths.incidence.T @ np.bincount(self.main, demand, len(self.paths.shares))
        return Loading(self.choices, on_main, np.bincount(self.group_of, demand, self.choices.groups))

    def pooled(self, demand: Float[np.ndarray, " pair"]) -> Float[np.ndarray, " alternative"]:
        """Shares for the groups that give the same link flows as the pairs' own."""
        trips = np.maximum(demand[self.paths.pair_of[self.others]], 1e-300)
        taken = np.bincount(self.alternative_of, trips * self.paths.shares[self.others])
        return taken / np.bincount(self.alternative_of, trips)

    def shared(self, shares: Float[np.ndarray, " alternative"]) -> Paths:
        """The routes, with the shares of their groups."""
        of_routes = np.zeros(len(self.paths.shares))
        of_routes[self.others] = shares[self.alternative_of]
        of_routes[self.main] = np.maximum(1 - np.bincount(self.paths.pair_of, of_routes, self.paths.pairs), 0)
        return self.paths.with_shares(of_routes)


def _mixed(codes: UInt64[np.ndarray, " code"]) -> UInt64[np.ndarray, " code"]:
    """Scrambled, so that sums of codes do not cancel as the links of the detours might."""
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        codes = (codes ^ (codes >> np.uint64(31))) * np.uint64(multiplier)
    return codes ^ (codes >> np.uint64(31))
