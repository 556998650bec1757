"""A linear mixed model, with variances by average-information REML (Gilmour, Thompson and Cullis, 1995)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, sparse

_MOST_STEPS, _MOST_HALVINGS = 60, 8
_TOLERANCE = 0.01


class Solution(NamedTuple):
    """The effects at given variances, the Cholesky factor of their precision, and the restricted log likelihood."""

    variances: Float[np.ndarray, " component"]
    weights: Float[np.ndarray, " row"]
    effects: Float[np.ndarray, " effect"]
    residuals: Float[np.ndarray, " row"]
    root: Float[np.ndarray, "effect effect"]
    value: float

    def covariance(self) -> Float[np.ndarray, "effect effect"]:
        upper = np.triu(linalg.lapack.dpotri(self.root)[0])
        return upper + np.triu(upper, 1).T


@dataclass(frozen=True, eq=False)
class MixedModel:
    """values = design @ effects + errors, whose variances are noise + θ @ shapes.

    The effects of each of `families` share one more variance. The others come first, and have a flat prior, but
    for the directions in `blind`, which are held.
    """

    design: sparse.csr_array
    values: Float[np.ndarray, " row"]
    noise: Float[np.ndarray, " row"]
    shapes: Float[np.ndarray, "shape row"]
    families: Bool[np.ndarray, "family effect"]
    blind: Float[np.ndarray, "fixed direction"]

    def solve(self, variances: Float[np.ndarray, " component"]) -> Solution:
        """Henderson's equations."""
        of_shapes, of_families = np.split(variances, [len(self.shapes)])
        weights = 1 / (self.noise + of_shapes @ self.shapes)
        shrinkage = (1 / of_families) @ self.families
        precision = self._gram(weights).toarray()
        fixed = len(self.blind)
        precision[:fixed, :fixed] += self.blind @ self.blind.T / np.median(self.noise)
        np.fill_diagonal(precision, precision.diagonal() * (1 + 1e-12) + shrinkage)
        root = linalg.cholesky(precision, overwrite_a=True, check_finite=False)
        effects = linalg.cho_solve((root, False), self.design.T @ (weights * self.values), check_finite=False)
        residuals = self.values - self.design @ effects
        log_determinant = 2 * np.log(root.diagonal()).sum() - np.log(weights).sum()
        log_determinant += self.families.sum(axis=1) @ np.log(of_families)
        value = -(log_determinant + (weights * self.values) @ residuals) / 2
        return Solution(variances, weights, effects, residuals, root, float(value))

    def learn(self, first: Float[np.ndarray, " component"], stop: Callable[[], bool]) -> tuple[Solution, bool]:
        """The solution at the likeliest variances, and whether they were reached."""
        now = self.solve(first)
        for _ in range(_MOST_STEPS):
            score, information = self._slopes(now)
            step = _bounded_step(score, information)
            if score @ step < _TOLERANCE:
                return now, True
            for halving in range(_MOST_HALVINGS):
                if stop():
                    return now, False
                if (tried := self.solve(now.variances * (1 + step / 2**halving))).value > now.value:
                    now = tried
                    break
            else:
                return now, bool(score @ step < 1)
        return now, False

    def _gram(self, weights: Float[np.ndarray, " row"]) -> sparse.csr_array:
        return sparse.csr_array(self.design.T @ self.design.multiply(weights[:, None]).tocsr())

    def _slopes(self, now: Solution) -> tuple[Float[np.ndarray, " component"], np.ndarray]:
        """The score and the average information, for relative changes of the variances."""
        covariance, scaled = now.covariance(), now.weights * now.residuals
        of_shapes, of_families = np.split(now.variances, [len(self.shapes)])
        scores, working = [], []
        for shape in of_shapes[:, None] * self.shapes:
            trace = shape @ now.weights - self._gram(shape * now.weights**2).multiply(covariance).sum()
            scores.append(shape @ scaled**2 - trace)
            working.append(shape * scaled)
        for variance, family in zip(of_families, self.families, strict=True):
            scores.append(((now.effects**2 + covariance.diagonal())[family] / variance - 1).sum())
            working.append(self.design @ (now.effects * family))
        weighted = np.array(working) * now.weights
        explained = weighted @ self.design
        return np.array(scores) / 2, (weighted @ np.array(working).T - explained @ covariance @ explained.T) / 2


def _bounded_step(score: Float[np.ndarray, " n"], information: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " n"]:
    """The top of the quadratic model, by coordinates, where no variance changes more than tenfold."""
    step = np.zeros(len(score))
    for place in np.tile(np.arange(len(score)), 200):
        move = (score[place] - information[place] @ step) / max(information[place, place], 1e-9)
        step[place] = np.clip(step[place] + move, -0.9, 9)
    return step
