"""The normal approximation to the whole model, worked in the space of the links so that routes can be many.

The counts' covariance has a part P that all periods share, from the uncertain route means and the detectors' biases,
and a part S_t for each period, from the flows' scatter and the counts' error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jtomo.base.linear import gram, quadratic_forms
from jtomo.flows.model import FlowModel, Scales

# A share of each variance, added to keep a matrix invertible; and the share under which a posterior variance is none.
_RIDGE, _NEGLIGIBLE = 1e-13, 1e-10
# A mean this many times its prior's is as good as unbounded by it, and a larger variance would only add rounding.
MOST_STRETCH = 1e4
# A flow that the counts empty is linearised at this share of its mean.
LEAST_FLOW_SHARE = 1e-3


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
        spans = self.model.spans
        return self.mean_scatter if spans is None else self.mean_scatter * spans.overlap

    @cached_property
    def mean_scatter(self) -> Float[np.ndarray, "link link"]:
        """The covariance of the counts' means, if the routes' means were Poisson."""
        return gram(self.model.incidence, self.model.grouped(self.means))

    @cached_property
    def excess(self) -> Float[np.ndarray, " route"]:
        return self.model.excess(self.scales)[self.model.class_of]

    @cached_property
    def own_variance(self) -> Float[np.ndarray, " route"]:
        """The variance of each route's mean, from the curvature of its Gamma prior once that is tilted to `means`."""
        return self.means * np.minimum(self.means / self.centre, MOST_STRETCH) * self.excess

    @cached_property
    def growth_loadings(self) -> sparse.csr_array:
        """The change in each route's mean for a unit of each growth effect."""
        return sparse.csr_array(self.model.design.multiply(self.means[:, None]))

    @cached_property
    def link_loadings(self) -> Float[np.ndarray, "link effect"]:
        return (self.model.incidence @ (self.model.merging @ self.growth_loadings)).toarray()

    @cached_property
    def own_covariance(self) -> Float[np.ndarray, "link link"]:
        """P without the growth effects: from each mean's own error, and from the detectors' biases."""
        return gram(self.model.incidence, self.model.grouped(self.own_variance)) + np.diag(self.bias_variance)

    @property
    def bias_variance(self) -> Float[np.ndarray, " link"]:
        base = self.model.bias_base
        return np.zeros(len(self.scatter)) if base is None else (self.scales.bias_sd * base) ** 2

    @cached_property
    def precisions(self) -> Float[np.ndarray, "period link link"]:
        """The inverse of each S_t, with zeros for the links that tell nothing in that period."""
        noise = self.model.sd(self.scales.count_error) ** 2
        flows = (1 + self.scales.dispersion) * self.scatter
        periods = zip(noise, self.model.informative, strict=True)
        return np.array([_inverse(flows + np.diag(variance), seen) for variance, seen in periods])

    @property
    def _ever_informative(self) -> Bool[np.ndarray, " link"]:
        return np.asarray(self.model.informative.any(axis=0))

    @cached_property
    def pooled_covariance(self) -> Float[np.ndarray, "link link"]:
        """W⁻¹, where W sums the precisions."""
        return _inverse(self.precisions.sum(axis=0), self._ever_informative)

    @cached_property
    def pooled_precision(self) -> Float[np.ndarray, "link link"]:
        """(P + W⁻¹)⁻¹: how much the counts say about the links' mean flows."""
        growth = self.link_loadings * self.model.effect_variance(self.scales) @ self.link_loadings.T
        return _inverse(self.own_covariance + growth + self.pooled_covariance, self._ever_informative)

    @cached_property
    def _precision_given_growth(self) -> Float[np.ndarray, "link link"]:
        return _inverse(self.own_covariance + self.pooled_covariance, self._ever_informative)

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

    @cached_property
    def marginal_precisions(self) -> Float[np.ndarray, "period link"]:
        """The diagonal of that inverse covariance."""
        shared = self.pooled_covariance - self.pooled_covariance @ self.pooled_precision @ self.pooled_covariance
        return np.einsum("tii->ti", self.precisions) - np.einsum(
            "tij,tij->ti", self.precisions @ shared, self.precisions
        )

    @cached_property
    def effect_covariance(self) -> Float[np.ndarray, "effect effect"]:
        information = self.link_loadings.T @ self._precision_given_growth @ self.link_loadings
        return np.linalg.inv(information + np.diag(1 / self.model.effect_variance(self.scales)))

    def variance(self, sums: sparse.csr_array, period: int | None = None) -> Float[np.ndarray, " sum"]:
        """The posterior variance of sums over routes: of their means, or of their flows in one period.

        It is the variance given the growth effects, plus what their own posterior adds. Their prior variance, which
        for large flows dwarfs all else, is thus never subtracted.
        """
        model = self.model
        precision = self._precision_given_growth
        links = np.eye(len(self.scatter))
        parts = [self.own_variance] + [(1 + self.scales.dispersion) * self.means] * (period is not None)
        through_links = [sums.multiply(part[None]) @ model.merging.T @ model.incidence.T for part in parts]
        length = 1.0 if period is None else model.lengths[period]
        if period is None:
            to_pooled, explained = links, precision
        elif model.spans is not None:
            # A count sees the scatter of the periods that it covers.
            covering = model.spans.cover[:, [period]].toarray().T / model.spans.lengths
            through_links, parts = (
                [through_links[0] + through_links[1].multiply(covering)],
                [parts[0], parts[1] / length],
            )
            to_pooled, explained = links, precision
        else:
            # A flow is its mean plus scatter that only this period's counts have seen.
            share = self.pooled_covariance @ self.precisions[period]
            to_pooled = np.c_[links, share]
            explained = to_pooled.T @ precision @ to_pooled
            explained[len(links) :, len(links) :] += self.precisions[period] @ (links - share)
        effects = len(self.effect_covariance)
        response = np.c_[np.eye(effects), -self.link_loadings.T @ precision @ to_pooled]
        form = response.T @ self.effect_covariance @ response
        form[effects:, effects:] -= explained
        before = sums.power(2) @ sum(parts)
        variances = before + quadratic_forms(
            sparse.hstack([sums @ self.growth_loadings, *through_links], format="csr"), form
        )
        return length**2 * np.where(variances > _NEGLIGIBLE * before, variances, 0)


def _inverse(matrix: Float[np.ndarray, "link link"], used: Bool[np.ndarray, " link"]) -> Float[np.ndarray, "link link"]:
    """The inverse over the links that are used, and zeros elsewhere."""
    both, inverse = np.ix_(used, used), np.zeros_like(matrix)
    inverse[both] = np.linalg.inv(matrix[both] + np.diag(_RIDGE * matrix.diagonal()[used]))
    return inverse
