"""Turns and zone totals through the equilibrium, as further links that cost nothing and that routes pass in addition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from jtomo.assignment.column_generation import Assigned
from jtomo.assignment.demand import Demand
from jtomo.assignment.paths import Paths
from jtomo.base.sums import Journeys, Term, Vocabulary
from jtomo.network.graph import Network


@dataclass(frozen=True, eq=False)
class Tallies:
    """The `terms` of the counts that no sum of link flows gives. Their columns follow the directed links'."""

    network: Network
    demand: Demand
    vocabulary: Vocabulary
    terms: list[Term]

    @classmethod
    def of(cls, network: Network, demand: Demand, names: Sequence[str]) -> Self:
        vocabulary = Vocabulary(frozenset(network.links), frozenset().union(*demand.routed_ends))
        terms = dict.fromkeys(term for name in names for term in vocabulary.terms(name) or ())
        return cls(network, demand, vocabulary, [term for term in terms if not _is_link(term)])

    def known(self, name: str) -> bool:
        """Whether the name has only the network's links and the routed zones, and each turn's links meet."""
        terms = self.vocabulary.terms(name)
        turns = (turn for term in terms or () for turn in zip(term.ids, term.ids[1:], strict=False))
        return terms is not None and all(turn in self._meeting for turn in turns)

    @cached_property
    def _meeting(self) -> set[tuple[str, str]]:
        ways = pd.DataFrame({"link": self.network.links, "tail": self.network.tails, "head": self.network.heads})
        turns = ways.merge(ways, left_on="head", right_on="tail")
        return set(zip(turns["link_x"], turns["link_y"], strict=True))

    def summing(self, names: Sequence[str]) -> sparse.csr_array:
        """These names by the directed links and then the terms: what each adds up."""
        terms = [(row, term) for row, name in enumerate(names) for term in self.vocabulary.terms(name) or ()]
        ids = list(dict.fromkeys(term.ids[0] for _, term in terms if _is_link(term)))
        place = {term: number for number, term in enumerate([*(Term("links", (link,)) for link in ids), *self.terms])}
        places = [row for row, _ in terms], [place[term] for _, term in terms]
        adding = sparse.csr_array((np.ones(len(terms)), places), (len(names), len(place)))
        columns = sparse.block_diag([self.network.summing(ids), sparse.eye_array(len(self.terms))], format="csr")
        return sparse.csr_array(adding @ columns).sorted_indices()

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values by directed link along the last axis, with 0 for each term."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], len(self.terms)))], axis=-1)

    def on_paths(self, paths: Paths) -> Paths:
        if not self.terms:
            return paths
        numbers, links = pd.factorize(np.array(self.network.links, object))
        ends = (np.array(zones, object)[paths.pair_of] for zones in self.demand.routed_ends)
        journeys = Journeys(links.tolist(), numbers[paths.incidence.indices], paths.incidence.indptr, *ends)
        tallied = journeys.incidence([[term] for term in self.terms]).T.tocsr()
        return replace(
            paths, incidence=sparse.csr_array(sparse.hstack([paths.incidence.copy(), tallied], format="csr"))
        )

    def on_equilibrium(self, assigned: Assigned, trips: np.ndarray) -> Assigned:
        if not self.terms:
            return assigned
        paths = self.on_paths(assigned.paths)
        return Assigned(
            paths, paths.flows(trips), self.padded(assigned.prices), self.padded(assigned.slopes), assigned.gap
        )


def _is_link(term: Term) -> bool:
    return term.kind == "links" and len(term.ids) == 1
