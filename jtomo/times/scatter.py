"""Routes whose mean times are not exact sums of link means.

A route's mean is Σ μ + Σ δ + u. The delays δ of a kind share one variance, and the scatter u has variance a + b Σ μ.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse, special

from jtomo.base.linear import quadratic_forms
from jtomo.base.tables import Estimates, table
from jtomo.chains import Task
from jtomo.times.delays import Delays
from jtomo.times.identifiability import Identification
from jtomo.times.mixed_model import MixedModel
from jtomo.times.mixture.multistart import MixtureFit
from jtomo.times.route_means import RouteMeans

# For each of two tests, so that exact sums are given a scatter in at most one sample of 100.
_LEVEL = 0.005


class Times(NamedTuple):
    """Mean times, their variances, and how much of each rests on the links and not on the route's own trips."""

    means: Float[np.ndarray, " sum"]
    variances: Float[np.ndarray, " sum"]
    borrowed: Float[np.ndarray, " sum"]


@dataclass(frozen=True, eq=False)
class Refit:
    """The links fitted again to the routes' own means. Effects are the link means, and then the delays that were met.

    `surplus` is the number of routes beyond those that the links could fit exactly.
    """

    links: Float[np.ndarray, "link 2"]
    covariance: Float[np.ndarray, "link link"]
    routes: Times
    vehicles: Float[np.ndarray, " route"]
    delays: pd.DataFrame
    parameters: dict[str, float]
    surplus: int
    converged: bool
    log_likelihood: float

    @classmethod
    def of(
        cls, fit: MixtureFit, known: Identification, leverage: np.ndarray | None, delays: Delays, task: Task
    ) -> Self | None:
        """None where the paper's model stands: exact sums, of single trips with exact stamps.

        `leverage` is each route's in `fit`. It is None if `fit` is no maximum, and so cannot test for a scatter.
        """
        problem, crossings, used = fit.problem, fit.problem.crossings, known.used
        size = crossings.shape[1]
        surplus = int(used.sum() - (size - known.blind.shape[1]))
        shrunk = surplus > 0 and len(delays.terms) > 0
        may_scatter = surplus > 0 and task.options["scatter"]
        untested = leverage is None or problem.vehicles is not None
        scattered = may_scatter and shrunk
        if may_scatter and leverage is not None and not untested:
            scattered = scattered or _mixture_misfits(fit, used, leverage)
        needed = shrunk or problem.vehicles is not None or problem.resolution
        if not used.any() or not (scattered or needed or (may_scatter and untested)):
            return None

        own = RouteMeans.of(fit)
        variances = own.link_variances(fit)
        noise = (crossings @ variances + problem.rounding_variance) / np.maximum(own.vehicles, 1e-9)
        sums = crossings @ fit.links[:, 0]
        met = (delays.meetings.T @ used > 0) & shrunk
        kinds = delays.terms["kind"].to_numpy(object)
        names = list(dict.fromkeys(kinds[met]))
        design = sparse.csr_array(sparse.hstack([crossings, delays.meetings[:, met]]))
        families = np.array([np.r_[np.zeros(size, bool), kinds[met] == name] for name in names], bool)
        families = families.reshape(len(names), design.shape[1])

        def model(shapes: Float[np.ndarray, "shape route"]) -> MixedModel:
            return MixedModel(
                design[used], (own.means - sums)[used], noise[used], shapes[:, used], families, known.blind
            )

        shapes = np.stack([np.ones(len(sums)), sums / sums[used].mean()])
        if may_scatter and not scattered and untested:
            exact = model(shapes[:0]).solve(np.zeros(0))
            leverage = quadratic_forms(design[used], exact.covariance()) * exact.weights
            scattered = _beyond_chance(exact.residuals, noise[used], leverage, own.freedom.sum())
        if not (scattered or needed):
            return None
        shapes = shapes[: 2 * scattered]
        first = np.full(
            len(shapes) + len(names), (np.mean((own.means - sums)[used] ** 2) + np.median(noise[used])) / 20
        )
        mixed = model(shapes)
        found, converged = mixed.learn(first, lambda: task.out_of_time) if len(first) else (mixed.solve(first), True)
        covariance = found.covariance()
        effects = found.effects + np.r_[fit.links[:, 0], np.zeros(met.sum())]
        effects = _held_at_zero(effects, covariance, np.r_[known.links, np.zeros(met.sum(), bool)])

        of_shapes, of_kinds = np.split(found.variances, [len(shapes)])
        by_kind = dict(zip(names, of_kinds, strict=True))
        prior = np.array([by_kind.get(kind, 0.0) for kind in kinds])
        # A delay that no trip met is as unknown as the scatter.
        scatter = of_shapes @ shapes + delays.meetings.power(2) @ (prior * ~met)
        borrowed = np.where(used, noise / (noise + scatter), 1)
        routes = Times(
            borrowed * (design @ effects) + (1 - borrowed) * own.means,
            borrowed**2 * quadratic_forms(design, covariance) + borrowed * scatter,
            borrowed,
        )
        estimates, sd = np.zeros(len(met)), np.sqrt(prior)
        estimates[met], sd[met] = effects[size:], np.sqrt(covariance.diagonal()[size:])
        reach = sd * special.stdtrit(max(surplus, 1), 0.5 + task.level / 2)
        terms = table(Estimates(estimates, sd, estimates - reach, estimates + reach), term=delays.terms)
        terms = terms.assign(trips=(delays.meetings.T @ own.vehicles).round(2))[np.isin(kinds, names)]
        constant, slope = of_shapes if scattered else (0.0, 0.0)
        parameters = {
            "scatter": np.sqrt(constant + slope),
            "scatter_constant": constant,
            "scatter_slope": slope / sums[used].mean(),
        } | {f"{name}_delay_sd": np.sqrt(variance) for name, variance in by_kind.items()}
        terms = terms.sort_values("estimate", ascending=False, ignore_index=True)
        links = np.c_[effects[:size], variances]
        return cls(
            links, covariance[:size, :size], routes, own.vehicles, terms, parameters, surplus, converged, found.value
        )

    @property
    def learned(self) -> bool:
        """Whether there is a scatter or a delay."""
        return any(self.parameters.values())

    def of_sums(self, sums: sparse.csr_array) -> Times:
        return Times(sums @ self.links[:, 0], quadratic_forms(sums, self.covariance), np.ones(sums.shape[0]))


def _mixture_misfits(fit: MixtureFit, used: Bool[np.ndarray, " route"], leverage: Float[np.ndarray, " route"]) -> bool:
    trips, residuals, _ = fit.sums[:, used]
    mean, variance = (fit.problem.crossings @ fit.links)[used].T
    scale = mean if fit.law.logarithmic else 1
    noise = fit.law.parameters(mean, variance)[1] * scale**2 / np.maximum(trips, 1e-9)
    return _beyond_chance(scale * residuals / np.maximum(trips, 1e-9), noise, leverage[used], trips.sum())


def _beyond_chance(residuals: np.ndarray, noise: np.ndarray, leverage: np.ndarray, freedom: float) -> bool:
    """Pearson's test, and the score test for a scatter, which listens to the busy routes. Satterthwaite scales each."""
    left = np.clip(1 - leverage, 1e-9, 1)
    for weights in (np.ones(len(noise)), 1 / noise):
        expected = weights @ left
        ratio = weights @ (residuals**2 / noise) / expected
        if special.fdtrc(max(expected**2 / (weights**2 @ left), 1), max(freedom, 1), ratio) < _LEVEL:
            return True
    return False


def _held_at_zero(effects: np.ndarray, covariance: np.ndarray, bounded: Bool[np.ndarray, " effect"]) -> np.ndarray:
    """Condition on zero for the most negative of the bounded effects, until none is negative."""
    held, moved = np.zeros(len(effects), bool), effects
    while (negative := bounded & ~held & (moved < 0)).any():
        held[np.where(negative, moved / np.sqrt(covariance.diagonal()), 0).argmin()] = True
        moved = effects - covariance[:, held] @ np.linalg.solve(covariance[np.ix_(held, held)], effects[held])
    return np.where(held, 0, moved)
