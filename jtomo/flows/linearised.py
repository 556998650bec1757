"""The normal approximation to the whole model, worked in the space of the links so that routes can be many.

The counts' covariance has a part P that all periods share, from the uncertain route means, and a part S_t for each
period, from the flows' scatter and the counts' error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jtomo.flows.model import FlowModel, Scales

_VALUES_AT_ONCE, _FEW_ENTRIES = 2**22, 48
# This share of a count is added to its variance, which keeps redundant and empty links invertible.
_FLOOR = 1e-6


def gram(incidence: sparse.csr_array, weights: Float[np.ndarray, " column"]) -> Float[np.ndarray, "link link"]:
    """A diag(w) Aᵀ."""
    return (incidence.multiply(weights[None]) @ incidence.T).toarray()


def quadratic_forms(rows: sparse.csr_array, matrix: Float[np.ndarray, "size size"]) -> Float[np.ndarray, " row"]:
    """f Q fᵀ for each sparse row f, without a dense array of all the rows."""
    lengths, forms = np.diff(rows.indptr).clip(max=_FEW_ENTRIES), np.zeros(rows.shape[0])
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        width = length**2 if length < _FEW_ENTRIES else len(matrix)
        for chosen in np.array_split(alike, 1 + len(alike) * width // _VALUES_AT_ONCE):
            if length < _FEW_ENTRIES:
                entries = rows.indptr[chosen][:, None] + np.arange(length)
                at, values = rows.indices[entries], rows.data[entries]
                forms[chosen] = np.einsum("ri,rij,rj->r", values, matrix[at[:, :, None], at[:, None]], values)
            else:
                dense = rows[chosen].toarray()
                forms[chosen] = np.einsum("ri,ri->r", dense @ matrix, dense)
    return forms


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model around the route means `means`, with a prior that is centred on `centre`."""

    model: FlowModel
    scales: Scales
    centre: Float[np.ndarray, " route"]
    means: Float[np.ndarray, " route"]

    @cached_property
    def scatter(self) -> Float[np.ndarray, "link link"]:
        """The covariance of the counts of Poisson flows."""
        return gram(self.model.incidence, self.model.grouped(self.means))

    @cached_property
    def own_variance(self) -> Float[np.ndarray, " route"]:
        """The variance of each route's mean, from the curvature of its Gamma prior once that is tilted to `means`."""
        return self.means**2 / (self.scales.prior_weight * self.centre)

    @cached_property
    def growth_loadings(self) -> sparse.csr_array:
        """The change in each route's mean for a unit of each growth effect."""
        return sparse.csr_array(self.model.design.multiply(self.means[:, None]))

    @cached_property
    def link_loadings(self) -> Float[np.ndarray, "link effect"]:
        return (self.model.incidence @ (self.model.merging @ self.growth_loadings)).toarray()

    @cached_property
    def shared(self) -> Float[np.ndarray, "link link"]:
        """P."""
        model, loadings = self.model, self.link_loadings
        own = (
            self.scatter / self.scales.prior_weight
            if self.means is self.centre
            else gram(model.incidence, model.grouped(self.own_variance))
        )
        return own + loadings * model.effect_variance(self.scales) @ loadings.T

    @cached_property
    def precisions(self) -> Float[np.ndarray, "period link link"]:
        """The inverse of each S_t, with zeros for the links that were not measured."""
        counts = self.model.counts
        noise = self.model.sd(self.scales.count_error) ** 2 + _FLOOR * (1 + np.nan_to_num(counts.values))
        precisions = np.zeros((self.model.periods, *self.scatter.shape))
        for period, (seen, variance) in enumerate(zip(counts.measured, noise, strict=True)):
            both = np.ix_(seen, seen)
            precisions[period, *both] = np.linalg.inv(
                (1 + self.scales.dispersion) * self.scatter[both] + np.diag(variance[seen])
            )
        return precisions

    @cached_property
    def pooled_precision(self) -> Float[np.ndarray, "link link"]:
        """(P + W⁻¹)⁻¹, where W sums the precisions: how much the counts say about the links' mean flows."""
        return np.linalg.inv(self.shared + self.pooled_covariance)

    @cached_property
    def pooled_covariance(self) -> Float[np.ndarray, "link link"]:
        """W⁻¹."""
        return np.linalg.inv(self.precisions.sum(axis=0))

    def solve(self, residuals: Float[np.ndarray, "period link"]) -> Float[np.ndarray, "period link"]:
        """Multiply by the inverse covariance of all the counts together."""
        pooled = self.pooled_covariance @ np.einsum("tij,tj->i", self.precisions, residuals)
        left = self.pooled_covariance @ (self.pooled_precision @ pooled)
        return np.einsum("tij,tj->ti", self.precisions, residuals - pooled + left)

    def marginal_precision(self, period: int) -> Float[np.ndarray, "link link"]:
        """One period's diagonal block of that inverse covariance."""
        precision = self.precisions[period]
        share = precision @ self.pooled_covariance
        return precision - share @ precision + share @ self.pooled_precision @ share.T

    def effect_covariance(self) -> Float[np.ndarray, "effect effect"]:
        variance = self.model.effect_variance(self.scales)
        gain = self.link_loadings * variance
        return np.diag(variance) - gain.T @ self.pooled_precision @ gain

    def variance(self, sums: sparse.csr_array, period: int | None = None) -> Float[np.ndarray, " sum"]:
        """The posterior variance of sums over routes: of their means, or of their flows in one period."""
        model, links, effects = self.model, len(self.scatter), self.model.effect_variance(self.scales)
        parts = [self.own_variance] + [(1 + self.scales.dispersion) * self.means] * (period is not None)
        through_links = [sums.multiply(part[None]) @ model.merging.T @ model.incidence.T for part in parts]
        features = sparse.hstack([sums @ self.growth_loadings, *through_links], format="csr")
        # A sum's covariance with the links' mean flows is `with_links` times its features.
        with_links = np.c_[self.link_loadings * effects, np.eye(links)]
        form = -with_links.T @ self.pooled_precision @ with_links
        form[np.diag_indices(len(effects))] += effects
        if period is not None:
            # A flow is its mean plus scatter that only this period's counts have seen.
            between = -with_links.T @ self.pooled_precision @ self.pooled_covariance @ self.precisions[period]
            form = np.block([[form, between], [between.T, -self.marginal_precision(period)]])
        variances = sums.power(2) @ sum(parts) + quadratic_forms(features, form)
        # What is left of a sum that the counts fix is the floor alone.
        return np.where(variances > 3 * _FLOOR * (1 + sums @ self.means), variances, 0)
