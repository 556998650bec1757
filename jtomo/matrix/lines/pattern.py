"""The pattern that the runs of a line share, learned from how their alightings follow their boardings.

A rider from stop i alights at j with chance P_ij ∝ base_ij exp(θ_ij) on every run (Ji, Mishalani and McCord, 2015).
So a run's alightings have the mean Σ_i boardings_i P_ij. Their quasi-Poisson likelihood and a normal prior on θ give a
Laplace posterior for each scatter, and the evidence weighs the scatters.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, special

from jtomo.matrix.totals.reconcile import Totals
from jtomo.survey.sample import Grid

SCATTERS = np.array([0.2, 0.35, 0.55, 0.85, 1.3])
_SCATTER_MEDIAN, _SCATTER_LOG_SD = 0.6, 0.6
_DESTINATION_SD, _LENGTH_SD = 1.0, 0.5
_STEPS, _SETTLED, _MOST_VARIANTS = 40, 0.02, 16


@dataclass(frozen=True, eq=False)
class Pattern:
    """A mixture of normal laws for θ on the pairs where `base` is positive. `roots` factor their precisions."""

    base: Grid
    means: list[np.ndarray]
    roots: list[np.ndarray]
    chances: Float[np.ndarray, " scatter"]

    @classmethod
    def known(cls, base: Grid) -> Self:
        return cls(base, [], [], np.zeros(0))

    @classmethod
    def learn(cls, base: Grid, totals: Totals, served: Bool[np.ndarray, "run stop"], seen: Grid) -> Self:
        """`seen` are surveyed trips that `base` holds already, which leave their pairs less scatter."""
        origin, destination = np.nonzero(base)
        lengths = np.log(destination - origin)
        shared = _DESTINATION_SD**2 * (destination[:, None] == destination)
        shared = shared + _LENGTH_SD**2 * np.exp(-((lengths[:, None] - lengths) ** 2) / 2) / (1 + seen.mean())
        variants = _variants(totals, served)
        theta, means, roots, evidence = np.zeros(len(origin)), [], [], []
        # Runs differ by more than chance. The misfit of the pattern before learning errs on the side of doubt.
        dispersion = max(_score(base, theta, variants)[3], 1.0)
        for scatter in SCATTERS:
            prior = np.linalg.inv(shared + np.diag(1 / (scatter**-2 + seen[origin, destination])))
            root, fit = prior, 0.0
            for turn in range(_STEPS):
                fit, slope, information, _ = _score(base, theta, variants)
                root = linalg.cholesky(information / dispersion + prior)
                step = linalg.cho_solve((root, False), slope / dispersion - prior @ theta)
                if np.abs(step).max() < _SETTLED:
                    break
                theta = theta + step / max(np.abs(step).max(), 1 + turn / 8)
            volume = np.linalg.slogdet(prior)[1] / 2 - np.log(np.diag(root)).sum()
            evidence.append(fit / dispersion - theta @ prior @ theta / 2 + volume)
            means.append(theta)
            roots.append(root)
        belief = -((np.log(SCATTERS / _SCATTER_MEDIAN) / _SCATTER_LOG_SD) ** 2) / 2
        return cls(base, means, roots, special.softmax(np.array(evidence) + belief))

    @property
    def centre(self) -> Grid:
        return _tilted(self.base, self.chances @ np.array(self.means)) if self.means else self.base

    def draw(self, rng: np.random.Generator) -> tuple[Grid, float]:
        """Weights for the pairs, and the scatter that they were drawn with."""
        if not self.means:
            return self.base, 0.0
        k = rng.choice(len(self.chances), p=self.chances)
        noise = linalg.solve_triangular(self.roots[k], rng.standard_normal(len(self.means[k])), check_finite=False)
        return _tilted(self.base, self.means[k] + noise), SCATTERS[k]


def _tilted(base: Grid, theta: np.ndarray) -> Grid:
    weights = base.copy()
    weights[base > 0] *= np.exp(theta)
    return weights


def _variants(totals: Totals, served: np.ndarray) -> list[tuple[np.ndarray, Totals]]:
    """The runs with riders, by the stops that they serve. Very many such sets mean that idle stops were left out."""
    if len(np.unique(served, axis=0)) > _MOST_VARIANTS:
        served = np.maximum.accumulate(served[:, ::-1], axis=1)[:, ::-1]
    busy = totals.sum(axis=1) > 0
    return [(stops, totals[busy & (served == stops).all(axis=1)]) for stops in np.unique(served[busy], axis=0)]


def _score(base: Grid, theta: np.ndarray, variants: list) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The log likelihood, its slope, the information, and Pearson's dispersion."""
    origin, destination = np.nonzero(base)
    fit, slope, information, squares, cells = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2), 0.0, 0
    for stops, totals in variants:
        on, off = np.split(totals, 2, axis=1)
        chances = _tilted(base, theta) * stops
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
        expected = np.maximum(on @ chances, 1e-9)
        riders = on.sum(axis=1)
        changes = chances[origin, destination, None] * (np.eye(len(base))[destination] - chances[origin])
        fit += (off * np.log(expected) - expected).sum()
        slope += (changes * (on.T @ (off / expected - 1))[origin]).sum(axis=1)
        # Giving every run the mean shares of alightings makes the information a product of two small matrices.
        shares = expected.sum(axis=0) / riders.sum()
        information += ((on.T / riders) @ on)[np.ix_(origin, origin)] * ((changes / shares) @ changes.T)
        telling = expected > 0.2
        squares, cells = squares + ((off - expected) ** 2 / expected)[telling].sum(), cells + telling.sum()
    return fit, slope, information, squares / max(cells, 1)
