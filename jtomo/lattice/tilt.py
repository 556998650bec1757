"""The real-valued flows that meet the totals and stay closest to a law's means, by tilting the law exponentially.

With Poisson laws this is entropy maximisation. It is also the saddlepoint of the totals' distribution.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from jtomo.base.linear import gram
from jtomo.base.newton import Point, Step, maximise


class Tiltable(Protocol):
    """Independent laws whose densities can be multiplied by exp(tilt × value)."""

    def variance(self, at: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " coordinate"]: ...

    def tilted(self, tilt: Float[np.ndarray, " coordinate"]) -> tuple[np.ndarray, np.ndarray]: ...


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


def tilt(matrix: sparse.sparray, totals: Float[np.ndarray, " row"], laws: Tiltable, steps: int = 100) -> Tilt:
    """Newton's method on the dual, which maximises λ·y − K(Aᵀλ). Where no flows meet the totals, `met` is false."""
    matrix = sparse.csr_array(matrix, dtype=float)
    sizes = abs(matrix)

    def evaluate(multipliers: np.ndarray) -> Point[np.ndarray]:
        mean, cumulants = laws.tilted(matrix.T @ multipliers)
        terms = np.r_[multipliers * totals, -cumulants]
        return Point(multipliers, terms.sum(), mean, 1e-14 * np.abs(terms).sum())

    def newton_step(point: Point[np.ndarray]) -> Step | None:
        gap = totals - matrix @ point.found
        if (np.abs(gap) <= 1e-7 + 1e-11 * (sizes @ np.abs(point.found))).all():
            return None
        curvature = gram(matrix, laws.variance(point.found))
        curvature[np.diag_indices_from(curvature)] = curvature.diagonal() * (1 + 1e-12) + 1e-12
        try:
            change = linalg.cho_solve(linalg.cho_factor(curvature, check_finite=False), gap, check_finite=False)
        except linalg.LinAlgError:
            return None
        return Step(change, change @ gap)

    with np.errstate(invalid="ignore"):
        multipliers, _, mean, _ = maximise(evaluate, newton_step, np.zeros(len(totals)), steps, halvings=80)
    allowed = 1e-4 + 1e-8 * np.abs(totals) + 1e-11 * (sizes @ np.abs(mean))
    return Tilt(mean, multipliers, bool((np.abs(totals - matrix @ mean) <= allowed).all()))
