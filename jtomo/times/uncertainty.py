"""Intervals for mean times, from the observed information and from the profile likelihood (section 2.3)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, sparse, special

from jtomo.times.fitting import Fit, Fitter, pick
from jtomo.times.identifying import Identification, quadratic_forms

_MISFIT_LEVEL = 1e-3
_PROFILE_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the link means, and the trips and residual degrees of freedom behind each link's variance.

    `misfit` multiplies every variance. It is 1 unless the routes' means differ from sums of link means beyond chance.
    """

    covariance: Float[np.ndarray, "link link"]
    trips: Float[np.ndarray, " link"]
    freedom: Float[np.ndarray, " link"]
    misfit: float

    @classmethod
    def of(cls, fit: Fit, known: Identification) -> Self:
        crossings, (trips, residuals, _) = fit.problem.crossings, fit.sums
        covariance = _mean_covariance(fit)
        moments = (crossings @ fit.links).T
        leverage = np.zeros(len(trips))
        leverage[known.used] = quadratic_forms(crossings[known.used], covariance) * (trips / moments[1])[known.used]
        crossed = (crossings > 0).T
        freedom = np.maximum(crossed @ (trips - np.minimum(leverage, np.minimum(trips, 1))), 1)
        surplus = known.used.sum() - (known.blind.shape[0] - known.blind.shape[1])
        chi_square = (residuals**2 / np.maximum(trips, 1e-9) / fit.law.parameters(*moments)[1])[known.used].sum()
        misfit = chi_square / surplus if surplus > 0 and special.chdtrc(surplus, chi_square) < _MISFIT_LEVEL else 1.0
        return cls(covariance * misfit, np.maximum(crossed @ trips, 1), freedom, float(misfit))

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


def at_floor(fit: Fit) -> Bool[np.ndarray, "link 2"]:
    return fit.links < fit.least * [1e3, 1.01]


def _mean_covariance(fit: Fit) -> Float[np.ndarray, "link link"]:
    """The means' block of the inverse observed information. Variances and weights on their bounds are held there."""
    size = len(fit.links)
    information = np.zeros((2 * size, 2 * size))
    for panel, weights, expansion in zip(fit.panels, fit.best.point.weights, fit.best.expansions, strict=True):
        groups, k = weights.shape
        blocks = _without_weights(expansion.observed, (weights > 1e-6) & np.asarray(panel.mixed))
        middle = sparse.bsr_array((blocks, np.arange(groups), np.arange(groups + 1)), shape=(2 * k * groups,) * 2)
        incidence = sparse.csr_array((panel.crossings, (panel.slots, panel.links)), shape=(groups * k, size))
        both = sparse.kron(incidence, sparse.eye_array(2), format="csr")
        information += (both.T @ (middle.tocsr() @ both)).toarray()
    free = (np.diag(information) > 0) & (~at_floor(fit) | [True, False]).ravel()
    # Means go last, so that their block of the inverse needs only the last block of the Cholesky factor.
    means, variances = np.flatnonzero(free[::2]), np.flatnonzero(free[1::2])
    order = np.r_[2 * variances + 1, 2 * means]
    scale = np.diag(information)[order] ** -0.5
    information = information[np.ix_(order, order)] * scale * scale[:, None]
    # The ridge gives what is not identified a huge variance, and leaves the rest alone.
    information[np.diag_indices(len(order))] += 1e-10
    last = slice(len(variances), None)
    try:
        root = linalg.solve_triangular(linalg.cholesky(information)[last, last], np.eye(len(means)))
    except linalg.LinAlgError:
        # With a mean on its bound, or short of the maximum, the likelihood need not be concave.
        values, vectors = linalg.eigh(information)
        root = vectors[last] / np.sqrt(np.maximum(np.abs(values), 1e-10))
    covariance, root = np.zeros((size, size)), root * scale[last, None]
    covariance[np.ix_(means, means)] = root @ root.T
    return covariance


def _without_weights(
    observed: Float[np.ndarray, "group k 3 k 3"], free: Bool[np.ndarray, "group k"]
) -> Float[np.ndarray, "group 2*k 2*k"]:
    """Each group's information about its routes' moments, when its free weights are unknown."""
    groups, k = free.shape
    own = observed[:, :, :2, :, :2].reshape(groups, 2 * k, 2 * k)
    if not free.any():
        return own
    shared = observed[:, :, :2, :, 2].reshape(groups, 2 * k, k) * free[:, None]
    inverse = np.linalg.pinv(observed[:, :, 2, :, 2] * free[:, None] * free[:, :, None], 1e-10, hermitian=True)
    return own - shared @ inverse @ shared.transpose(0, 2, 1)


def profile(
    fitter: Fitter, period: int, fit: Fit, uncertainty: Uncertainty, links: Bool[np.ndarray, " link"], level: float
) -> Float[np.ndarray, "2 link"]:
    """How far below and above its estimate each link's mean can go before r reaches χ² (equations 22 and 23).

    NaN where that was not found: time ran out, or the likelihood stays high however far the mean goes.
    """
    goal = special.ndtri(0.5 + level / 2) * np.sqrt(uncertainty.misfit)
    top = pick(fit.rivals, fit.rivals.value.argmax())
    link, side = np.tile(np.flatnonzero(links), 2), np.repeat([-1, 1], links.sum())
    variance = np.maximum(np.diag(uncertainty.covariance)[link], 1e-300)
    room = np.where(side < 0, (top.point.links - 2 * fit.least)[link, 0].clip(0), np.inf)
    reach = np.minimum(goal * np.sqrt(variance / uncertainty.misfit), room)
    inside, outside, found = np.zeros(len(link)), np.full(len(link), np.inf), room == 0
    batch = fitter.starts * len(fitter.periods)
    for _ in range(_PROFILE_ROUNDS):
        waiting = np.flatnonzero(~found)
        for first in range(0, len(waiting), batch):
            if fitter.out_of_time():
                break
            # Batches keep the shape of the fit's, so that nothing compiles again.
            some = np.resize(waiting[first : first + batch], batch)
            points = pick(pick(top.point, None), np.zeros(batch, int))
            shifts = uncertainty.covariance[link[some]] * (side * reach / variance)[some, None] * links
            points.links[..., 0] = np.maximum(points.links[..., 0] + shifts, 0.1 * points.links[..., 0]).clip(
                2 * fit.least[:, 0]
            )
            points.links[np.arange(batch), link[some], 0] = top.point.links[link[some], 0] + (side * reach)[some]
            climbs = fitter.run(fitter.quick, points, np.full(batch, period), link[some])
            ratio = np.sqrt(np.maximum(2 * (top.value - climbs.value), 1e-12)) / goal
            found[some] = (np.abs(ratio - 1) < 2e-3) | ((ratio < 1) & (reach[some] >= room[some]))
            inside[some] = np.where(ratio < 1, reach[some], inside[some])
            outside[some] = np.where(ratio < 1, outside[some], reach[some])
            # The root of r is nearly linear in the mean. Where it is not, the bracket is halved.
            guess = reach[some] / np.maximum(ratio, 0.25)
            margin = np.where(np.isfinite(outside[some]) & (inside[some] > 0), 0.2 * (outside - inside)[some], 0)
            bracketed = np.clip(guess, inside[some] + margin, outside[some] - margin)
            reach[some] = np.minimum(np.where(found[some], guess, bracketed), room[some])
            found[some] |= outside[some] - inside[some] < 5e-3 * reach[some]
    reaches = np.full((2, len(links)), np.nan)
    reaches[:, links] = np.where(found, reach, np.nan).reshape(2, -1)
    return reaches
