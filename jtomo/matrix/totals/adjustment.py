"""Noisy and unknown totals: adjust them, solve as if they were exact, and then carry their doubt into each draw."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtomo.base.errors import counted, listing, option, warning_if
from jtomo.base.tables import Estimates, table
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point.fit import fit_point
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.totals.reconcile import Totals, learn_error, margins_of, reconcile
from jtomo.survey.sample import Grid

# The sd of the logarithm of an unknown total's zone factor, round that of the seed.
_UNKNOWN_SD = 0.7
_UNSEEN, _SURPRISE, _MISSED = 1e-9, 4.0, 1e-4
# A draw's empty pairs get this share of their mean, so that it can be scaled to other totals.
_LEAK = 0.01


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The totals of each run as `given` and as `adjusted`, and equally likely values of their relative error."""

    given: Totals
    adjusted: Totals
    trips: Grid
    errors: Float[np.ndarray, " quantile"]
    warnings: list[str]

    @classmethod
    def of(cls, problem: MatrixProblem, given: Totals, options: ModelOptions) -> Self:
        seed = _seed(problem, given, options)
        errors = learn_error(seed, given) if options.total_error == "learn" else np.array([options.total_error or 0.0])
        error = float(np.median(errors))
        trips = reconcile(seed, given, error)
        adjusted = margins_of(trips)
        zones = np.array([*problem.origins, *problem.destinations])
        gaps = np.abs(adjusted - given)
        if not error and (missed := gaps > _MISSED * (1 + given)).any():
            names = list(dict.fromkeys(zones[missed.any(axis=0)].tolist()))
            raise problem.source[0].error(
                names,
                f"no matrix meets the totals of {listing(names)}, whatever the unknown ones are. Correct them, or "
                f"allow for miscounts with {option('total_error', 'learn')}.",
            )
        far = list(dict.fromkeys(zones[(gaps > 0.5 + _SURPRISE * error * given).any(axis=0)].tolist()))
        warnings = warning_if(
            far, f"The totals of {listing(far)} had to move far more than an error of {error:.1%} allows. Check them."
        )
        if unknown := int(np.isnan(given).sum()):
            warnings.append(
                f"{counted(unknown, 'empty total')} taken as unknown. The other totals and the seed decide the trips there."
            )
        if options.total_error == "learn" and len(given) < 5:
            warnings.append(
                f"Few totals check one another, so their error of {error:.1%} rests largely on its prior. "
                f"Give {option('total_error')} a number if you know it."
            )
        return cls(given, adjusted, trips.sum(axis=0), errors, warnings)

    def spread(self, draws: Int[np.ndarray, "chain draw origin destination"], rng: np.random.Generator) -> np.ndarray:
        """Scale each draw to totals of its own: the counts, perturbed by their error and reconciled again."""
        flat, rows = draws.reshape(-1, *self.trips.shape), len(self.trips)
        sums = self.adjusted.sum(axis=0)
        unknown = np.isnan(self.given)
        free = np.asarray(unknown.all(axis=0))
        # The errors of different runs are independent, and so partly cancel.
        shares = self.adjusted / np.maximum(sums, 1e-300)
        variances = np.outer(rng.choice(self.errors, len(flat)) ** 2, (shares**2 * ~unknown).sum(axis=0))
        sd = np.sqrt(variances + _UNKNOWN_SD**2 * (shares**2 * unknown).sum(axis=0))
        noise = np.exp(sd * rng.standard_normal(sd.shape) - sd**2 / 2)
        factors = np.where(free, noise, 1)
        seeds = (flat + _LEAK * self.trips) * factors[:, :rows, None] * factors[:, None, rows:]
        error = float(np.median(self.errors)) or (0.01 if (unknown.any(axis=0) & ~free).any() else 0.0)
        trips = reconcile(seeds, np.where(free, np.nan, sums * noise), error)
        # Rounding running sums keeps each row's total, or each column's if only those are exact.
        axis = 1 if free[:rows].sum() > free[rows:].sum() else 2
        offsets = rng.uniform(1e-4, 1 - 1e-4, trips.sum(axis=axis, keepdims=True).shape)
        whole = np.diff(np.floor(trips.cumsum(axis=axis) + offsets), axis=axis, prepend=0)
        return whole.astype(draws.dtype).reshape(draws.shape)

    def table(self, problem: MatrixProblem, totals: Estimates) -> pd.DataFrame:
        sides = ["departures"] * len(problem.origins) + ["arrivals"] * len(problem.destinations)
        keys = pd.DataFrame({"zone": [*problem.origins, *problem.destinations], "total": sides})
        return table(totals, keys=keys).assign(count=self.given.sum(axis=0))


def with_totals(problem: MatrixProblem, totals: Float[np.ndarray, " total"]) -> MatrixProblem:
    rows = len(problem.origins)
    return replace(problem, departures=totals[:rows], arrivals=totals[rows:])


def _seed(problem: MatrixProblem, given: Totals, options: ModelOptions) -> Grid:
    """What decides an unknown total: the stated proportions, the survey, or else the deterrence."""
    rows, shape = len(problem.origins), (len(problem.origins), len(problem.destinations))
    allowed = np.ones(shape) if problem.costs is None else 1.0 * np.isfinite(problem.costs)
    if not np.isnan(given).any():
        sums = given.sum(axis=0)
        return allowed * np.outer(sums[:rows], sums[rows:])
    if not np.nansum(given) > 0:
        raise problem.source[0].error([], "no total is above zero. Fill in the departures, the arrivals or both.")
    if problem.survey is not None and problem.survey.any() and not options.known:
        return allowed * np.maximum(problem.survey, _UNSEEN)
    # Zones of even size stand in for the unknown ones while the deterrence is found.
    region = replace(options, balance=None).region(with_totals(problem, 1000 * margins_of(allowed)))
    seed = fit_point(region, replace(options, model="fixed")).seed
    return allowed if seed is None else region.expand(seed)
