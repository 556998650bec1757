"""Intervals for mean times, from the observed information and the profile likelihood (Yin et al., 2015, section 2.3)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, special

from jtomo.base.linear import quadratic_forms
from jtomo.times.identifiability import Identification
from jtomo.times.mixture.multistart import Fitter, MixtureFit

_MISFIT_LEVEL = 1e-3
_PROFILE_ROUNDS, _AT_ONCE = 12, 256


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the link means, and the trips and residual degrees of freedom behind each link's variance.

    `misfit` multiplies every variance. It is 1 unless the routes' means differ from sums of link means beyond chance.
    """

    covariance: Float[np.ndarray, "link link"]
    trips: Float[np.ndarray, " link"]
    freedom: Float[np.ndarray, " link"]
    misfit: float
    leverage: Float[np.ndarray, " route"]

    @classmethod
    def of(cls, fit: MixtureFit, known: Identification, covariance: Float[np.ndarray, "link link"]) -> Self:
        crossings, (trips, residuals, _) = fit.problem.crossings, fit.sums
        moments = (crossings @ fit.links).T
        leverage = np.zeros(len(trips))
        leverage[known.used] = quadratic_forms(crossings[known.used], covariance) * (trips / moments[1])[known.used]
        crossed = (crossings > 0).T
        freedom = np.maximum(crossed @ (trips - np.minimum(leverage, np.minimum(trips, 1))), 1)
        surplus = known.used.sum() - (known.blind.shape[0] - known.blind.shape[1])
        chi_square = (residuals**2 / np.maximum(trips, 1e-9) / fit.law.parameters(*moments)[1])[known.used].sum()
        misfit = chi_square / surplus if surplus > 0 and special.chdtrc(surplus, chi_square) < _MISFIT_LEVEL else 1.0
        return cls(covariance * misfit, np.maximum(crossed @ trips, 1), freedom, float(misfit), leverage)

    def of_sums(
        self, sums: sparse.csr_array, level: float
    ) -> tuple[Float[np.ndarray, " sum"], Float[np.ndarray, " sum"]]:
        """The sd of each sum of link means, and the half-width of its interval.

        Student's t allows for the fitted variances, and is exact for a link whose trips cross no other.
        """
        sd = np.sqrt(np.maximum(quadratic_forms(sums, self.covariance), 0))
        thinnest = np.minimum.reduceat(self.freedom[sums.indices], sums.indptr[:-1]) if len(sd) else sd
        bias = np.maximum.reduceat((self.trips / self.freedom)[sums.indices], sums.indptr[:-1]) if len(sd) else sd
        return sd, sd * np.sqrt(bias) * special.stdtrit(thinnest, 0.5 + level / 2)


def profile(
    fitter: Fitter,
    period: int,
    fit: MixtureFit,
    uncertainty: Uncertainty,
    links: Bool[np.ndarray, " link"],
    level: float,
) -> Float[np.ndarray, "2 link"]:
    """How far below and above its estimate each link's mean can go before r reaches χ² (equations 22 and 23).

    NaN where that was not found: time ran out, or the likelihood stays high however far the mean goes.
    """
    goal = special.ndtri(0.5 + level / 2) * np.sqrt(uncertainty.misfit)
    link = np.tile(np.flatnonzero(links), 2)
    side = np.repeat([-1, 1], links.sum())
    means = fit.top.point.links[:, 0]
    variance = np.maximum(np.diag(uncertainty.covariance)[link], 1e-300)
    lowest = 2 * fit.least[:, 0]
    room = np.where(side < 0, (means - lowest)[link].clip(0), np.inf)
    reach = np.minimum(goal * np.sqrt(variance / uncertainty.misfit), room)
    inside = np.zeros(len(link))
    outside = np.full(len(link), np.inf)
    found = room == 0

    def ratios(some: Int[np.ndarray, " limit"]) -> Float[np.ndarray, " limit"]:
        """√r over its goal. The other means start where their covariance with the pinned one puts them."""
        points = fit.copies(len(some))
        moves = (side * reach)[some]
        shifts = uncertainty.covariance[link[some]] * (moves / variance[some])[:, None] * links
        points.links[..., 0] = np.maximum(means + shifts, np.maximum(means / 10, lowest))
        points.links[np.arange(len(some)), link[some], 0] = means[link[some]] + moves
        return np.sqrt(np.maximum(2 * (fit.top.value - fitter.vary(period, points, pinned=link[some])), 1e-12)) / goal

    for _ in range(_PROFILE_ROUNDS):
        if not len(some := np.flatnonzero(~found)):
            break
        ratio = np.concatenate([ratios(part) for part in np.split(some, range(_AT_ONCE, len(some), _AT_ONCE))])
        found[some] = (np.abs(ratio - 1) < 2e-3) | ((ratio < 1) & (reach[some] >= room[some]))
        inside[some] = np.where(ratio < 1, reach[some], inside[some])
        outside[some] = np.where(ratio >= 1, reach[some], outside[some])
        # The root of r is nearly linear in the mean. In case it is not, each guess also narrows the bracket.
        guess = reach[some] / np.fmax(ratio, 0.25)
        margin = np.where(np.isfinite(outside) & (inside > 0), 0.2 * (outside - inside), 0)[some]
        bracketed = np.clip(guess, inside[some] + margin, outside[some] - margin)
        reach[some] = np.minimum(np.where(found[some], guess, bracketed), room[some])
        found[some] |= outside[some] - inside[some] < 5e-3 * reach[some]
    reaches = np.full((2, len(links)), np.nan)
    reaches[:, links] = np.where(found, reach, np.nan).reshape(2, -1)
    return reaches
