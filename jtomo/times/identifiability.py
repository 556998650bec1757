"""Which links, and which sums of links, the trips determine."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, sparse

from jtomo.base.linear import quadratic_forms
from jtomo.times.problem import TimeProblem


@dataclass(frozen=True, eq=False)
class Identification:
    """`blind` spans the changes of link times that the trips cannot see.

    `swappable` routes could trade their trips. The time of a `pivotal` one rests on its trips of unknown route alone.
    """

    blind: Float[np.ndarray, "link direction"]
    used: Bool[np.ndarray, " route"]
    swappable: Bool[np.ndarray, " route"]
    pivotal: Bool[np.ndarray, " route"]

    @classmethod
    def of(cls, problem: TimeProblem, used: Bool[np.ndarray, " route"]) -> Self:
        """Proposition 2, on the routes that carry trips, and with the mixture's symmetries taken out."""
        blind, inverse = _factor(problem.crossings[used])
        swaps, swappable = _swaps(problem, used, blind, inverse)
        if swaps.size:
            blind = np.c_[blind, linalg.orth(swaps - blind @ (blind.T @ swaps), 1e-8)]
        pivotal = used & (problem.known_trips == 0) & ~swappable
        pivotal[pivotal] = quadratic_forms(problem.crossings[pivotal], inverse) > 1 - 1e-6
        return cls(blind, used, swappable, pivotal)

    @cached_property
    def links(self) -> Bool[np.ndarray, " link"]:
        return np.linalg.norm(self.blind, axis=1) < 1e-6

    def determines(self, sums: sparse.csr_array) -> Bool[np.ndarray, " sum"]:
        """Whether each row's sum of link times is known."""
        return _orthogonal(sums, self.blind)

    def known_sums(self, crossings: sparse.csr_array) -> sparse.csr_array:
        """Independent sums of inseparable links that are known, the shortest first: what routes have of those links."""
        parts = sparse.csr_array(crossings[self.used].multiply(~self.links))
        parts.eliminate_zeros()
        parts = parts[(np.diff(parts.indptr) > 0) & self.determines(parts)]
        _, distinct = np.unique(_fingerprints(parts), return_index=True)
        hidden, chosen = np.flatnonzero(~self.links), []
        basis = np.zeros((len(hidden) - self.blind.shape[1], len(hidden)))
        for row in sorted(distinct.tolist(), key=lambda row: (parts.indptr[row + 1] - parts.indptr[row], row)):
            if len(chosen) == len(basis):
                break
            vector = parts[[row]].toarray()[0, hidden]
            vector -= (basis[: len(chosen)] @ vector) @ basis[: len(chosen)]
            if (norm := np.linalg.norm(vector)) > 1e-6:
                basis[len(chosen)] = vector / norm
                chosen.append(row)
        return parts[np.array(chosen, int)]


def _factor(rows: sparse.csr_array) -> tuple[Float[np.ndarray, "link direction"], Float[np.ndarray, "link link"]]:
    """An orthonormal basis of the null space of A, and a generalised inverse of AᵀA, by pivoted Cholesky."""
    gram = (rows.T @ rows).toarray()
    root, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-8)
    seen, unseen = order[:rank] - 1, order[rank:] - 1
    basis = np.zeros((len(gram), len(unseen)))
    inverse = np.zeros_like(gram)
    basis[unseen, np.arange(len(unseen))] = 1
    if rank:
        basis[seen] = -linalg.solve_triangular(root[:rank, :rank], root[:rank, rank:])
        upper = np.triu(linalg.lapack.dpotri(root[:rank, :rank])[0])
        inverse[np.ix_(seen, seen)] = upper + np.triu(upper, 1).T
    return np.linalg.qr(basis).Q, inverse


def _orthogonal(rows: sparse.csr_array, basis: Float[np.ndarray, "link direction"]) -> Bool[np.ndarray, " row"]:
    # A row that is not orthogonal to a space is almost surely not orthogonal to a few random vectors in it.
    probes = basis @ np.random.default_rng(0).normal(size=(basis.shape[1], 4))
    return np.abs(rows @ probes).max(axis=1) < 1e-6


def _fingerprints(rows: sparse.csr_array) -> Float[np.ndarray, " row"]:
    """Whole numbers, equal for equal rows, and linear in them."""
    return rows @ np.random.default_rng(0).integers(2**40, size=rows.shape[1]).astype(float)


def _swaps(
    problem: TimeProblem, used: Bool[np.ndarray, " route"], blind: np.ndarray, inverse: np.ndarray
) -> tuple[Float[np.ndarray, "link swap"], Bool[np.ndarray, " route"]]:
    """The changes of link times that exchange two candidates' times, and leave every other route's as it was.

    Candidates that differ by the same detour exchange together. Such a change leaves the likelihood as it is.
    """
    routes, links = problem.crossings.shape
    unlabelled = (problem.open_trips > 0) & (problem.known_trips == 0)
    candidates = np.where(unlabelled[problem.candidates], problem.candidates, -1)
    one, other = (candidates[:, side].ravel() for side in np.triu_indices(candidates.shape[1], 1))
    prints = _fingerprints(problem.crossings)
    wanted = (one >= 0) & (other >= 0) & (used[one] | used[other]) & (prints[one] != prints[other])
    if not wanted.any():
        return np.zeros((links, 0)), np.zeros(routes, bool)
    one, other = one[wanted], other[wanted]
    detour = np.unique(np.abs(prints[one] - prints[other]), return_inverse=True)[1]
    signs = np.sign(prints[one] - prints[other])
    changes = sparse.csr_array(
        (np.r_[signs, -signs], (np.r_[detour, detour], np.r_[one, other])), (detour.max() + 1, routes)
    )
    # An unused candidate can take a used one's place only if its own time is free.
    tied = ~used & _orthogonal(problem.crossings, blind)
    link_changes = changes[:, used] @ problem.crossings[used]
    sizes = np.abs(changes[:, used]).sum(axis=1)
    possible = (np.abs(quadratic_forms(link_changes, inverse) - sizes) < 1e-6) & (np.abs(changes) @ tied == 0)
    swaps = (link_changes[possible] @ inverse).T
    swappable = np.zeros(routes, bool)
    swappable[changes[possible].indices] = True
    return swaps, swappable
