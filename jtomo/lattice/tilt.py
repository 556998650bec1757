"""The real-valued flows that meet the totals and stay closest to a law's means, by tilting the law exponentially.

With Poisson laws this is entropy maximisation. It is also the saddlepoint of the totals' distribution.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse


class Laws(NamedTuple):
    """Independent laws on the host: negative binomial or Poisson, or normal where `precision` is positive."""

    mean: Float[np.ndarray, " coordinate"]
    dispersion: Float[np.ndarray, " coordinate"] | float = 0.0
    precision: Float[np.ndarray, " coordinate"] | float = 0.0

    def variance(self, at: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " coordinate"]:
        """The variance of each law once it is tilted to have the mean `at`."""
        normal = np.greater(self.precision, 0)
        counting = at * (1 + self.dispersion * at / np.maximum(self.mean, 1e-300))
        return np.where(normal, 1 / np.where(normal, self.precision, 1), counting)

    def tilted(self, tilt: Float[np.ndarray, " coordinate"]) -> tuple[Float[np.ndarray, " coordinate"], np.ndarray]:
        """The tilted means, and the cumulant generating functions, which are NaN where they do not exist."""
        normal, dispersed = np.greater(self.precision, 0), np.greater(self.dispersion, 0)
        with np.errstate(all="ignore"):
            growth, shift = np.expm1(tilt), tilt / self.precision
            counting = np.where(dispersed, -np.log1p(-self.dispersion * growth) / self.dispersion, growth) * self.mean
            mean = np.where(normal, self.mean + shift, self.mean * np.exp(tilt) / (1 - self.dispersion * growth))
            return mean, np.where(normal, tilt * (self.mean + shift / 2), counting)


class Tilt(NamedTuple):
    mean: Float[np.ndarray, " coordinate"]
    multipliers: Float[np.ndarray, " row"]
    met: bool


def tilt(matrix: sparse.sparray, totals: Float[np.ndarray, " row"], laws: Laws, steps: int = 100) -> Tilt:
    """Newton's method on the dual, which minimises K(Aᵀλ) − λ·y. Where no flows meet the totals, `met` is false."""
    matrix = sparse.csr_array(matrix, dtype=float)
    multipliers = np.zeros(len(totals))
    mean, cumulants = laws.tilted(matrix.T @ multipliers)
    for _ in range(steps):
        gap = totals - matrix @ mean
        if (np.abs(gap) <= 1e-7 + 1e-11 * (abs(matrix) @ np.abs(mean))).all():
            return Tilt(mean, multipliers, True)
        curvature = (matrix.multiply(laws.variance(mean)[None]) @ matrix.T).toarray()
        curvature[np.diag_indices_from(curvature)] = curvature.diagonal() * (1 + 1e-12) + 1e-12
        try:
            direction = linalg.cho_solve(linalg.cho_factor(curvature, check_finite=False), gap, check_finite=False)
        except linalg.LinAlgError:
            break
        for length in 0.5 ** np.arange(80):
            new_mean, new_cumulants = laws.tilted(matrix.T @ (multipliers + length * direction))
            rise = (new_cumulants - cumulants).sum() - length * direction @ totals
            if rise <= 1e-14 * np.abs(cumulants).sum() - 0.1 * length * direction @ gap:
                multipliers = multipliers + length * direction
                mean = new_mean
                cumulants = new_cumulants
                break
        else:
            break
    return Tilt(mean, multipliers, bool((np.abs(totals - matrix @ mean) <= 1e-4 + 1e-8 * np.abs(totals)).all()))
