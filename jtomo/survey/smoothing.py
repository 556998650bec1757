"""A survey's own estimate of every pair, where no totals are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jtomo.base.errors import InputError, counted
from jtomo.survey import terms as term
from jtomo.survey.expansion import as_counted
from jtomo.survey.learning import inverse, learn, learn_zones, root_of
from jtomo.survey.regression import Belief, Regression, Terms, ZonePrior
from jtomo.survey.sample import Grid, Sample, spread_of

ByPair = Float[np.ndarray, " pair"]
# First guesses. A prior matrix already holds the sizes of the zones, and the deterrence.
_SHAPE, _STEEPNESS, _ZONE_SD, _ZONE_SD_WITH_OFFSET = 4.0, 0.8, 1.0, 0.3
# Prior sds of the offset's coefficient round 1, and of the log mean where the prior matrix has no trips.
_OFFSET_SD, _EMPTY_SD = 0.3, 2.0
_LEAST_MEAN = 1e-12


class Smoothed(NamedTuple):
    """The posterior of the trips that such a survey would be expected to see.

    Attributes:
        mean: Its mean, which is positive, in trips seen: an expanded survey has been divided by its unit.
        shape: The Gamma shape of each pair's own remaining scatter.
        terms: Loadings of the log mean on independent standard normals, from the pattern's coefficients.
        origin_sd: The sd that the log mean has from its origin's effect, given the coefficients.
        destination_sd: The same from its destination's.
        parameters: `scatter`, and `beta` where costs can tell it. With an offset, β is what the survey adds to it.
        notes: What was assumed of the input.
    """

    mean: ByPair
    shape: ByPair
    terms: Float[np.ndarray, "pair term"]
    origin_sd: ByPair
    destination_sd: ByPair
    parameters: dict[str, float]
    notes: list[str]


def smooth(pairs: pd.DataFrame, trips: ByPair, costs: ByPair | None = None, offset: ByPair | None = None) -> Smoothed:
    """Fit trips_ij ~ Poisson(u_i v_j exp(terms_ij · θ) g_ij), with g ~ Gamma(κ, κ), by Laplace's approximation.

    The logarithms of u and v are normal, with sds that are learned. κ is taken at its posterior median.

    Args:
        pairs: The `origin` and `destination` of every pair that can have trips, once each.
        trips: The surveyed trips, zeros included.
        costs: Each pair's cost. One that is not finite is taken as the largest.
        offset: The logarithm of a prior matrix, whose coefficient is learned about 1. It may hold −inf.
    """
    trips = np.asarray(trips, float)
    _check(pairs, trips, costs, offset)
    trips, notes = as_counted(trips)
    rows, origins = pd.factorize(pairs["origin"].astype(str))
    columns, destinations = pd.factorize(pairs["destination"].astype(str))

    def grid(values: np.ndarray) -> np.ndarray:
        square = np.zeros((len(origins), len(destinations)), values.dtype)
        square[rows, columns] = values
        return square

    costs = None if costs is None else _finite_costs(np.asarray(costs, float), notes)
    same = np.asarray(origins)[:, None] == np.asarray(destinations)
    sample = Sample(grid(np.ones(len(pairs), bool)), same, grid(trips), None if costs is None else grid(costs))
    zone_sd = _ZONE_SD if offset is None else _ZONE_SD_WITH_OFFSET
    first, guess = _model(sample, None if offset is None else grid(np.asarray(offset, float)), zone_sd)

    regression, belief = learn_zones(first, _SHAPE, zone_sd)
    regression, draws = learn(regression, 1, belief)
    shape, belief = draws.middle
    regression, belief = learn_zones(regression, shape, zone_sd, belief)

    mean, *errors = _posterior(regression, belief, shape)
    parameters = {"scatter": float(shape**-0.5)}
    if guess is not None:
        parameters["beta"] = guess + _slope(first.terms, belief, regression.surveyed(belief))
    order = np.argsort(np.lexsort((columns, rows)))
    loadings, origin_sd, destination_sd = (error[order] for error in errors)
    return Smoothed(mean[order], shape + trips, loadings, origin_sd, destination_sd, parameters, notes)


def _check(pairs: pd.DataFrame, trips: ByPair, costs: ByPair | None, offset: ByPair | None) -> None:
    for name, values in {"trips": trips, "costs": costs, "offset": offset}.items():
        if values is not None and np.shape(values) != (len(pairs),):
            raise InputError(f"The {name} have the shape {np.shape(values)}. Give one value for each pair.")
    ends = pairs[["origin", "destination"]].astype(str)
    if (repeated := ends.duplicated()).any():
        raise InputError("The pair from {} to {} is listed twice. List it once.".format(*ends[repeated].iloc[0]))
    if not (np.isfinite(trips) & (trips >= 0)).all():
        raise InputError("The survey's trips must be finite and not negative. Give 0 for a pair that was not seen.")
    if not trips.any():
        raise InputError("The survey has no trip on a pair that can hold one. Check its zone ids, or leave it out.")
    if offset is not None and not ((np.asarray(offset) < np.inf).all() and np.isfinite(offset).any()):
        raise InputError("The offset must be the logarithm of a matrix that has some trips. Correct it, or omit it.")


def _finite_costs(costs: ByPair, notes: list[str]) -> ByPair | None:
    known = np.isfinite(costs)
    if not known.any() or np.ptp(costs[known]) <= 1e-9 * np.abs(costs[known]).max():
        notes.append("The costs do not differ between pairs, so they were not used.")
        return None
    if not known.all():
        notes.append(
            f"The largest cost, {costs[known].max():g}, was used for {counted((~known).sum(), 'pair')} with none."
        )
    return np.where(known, costs, costs[known].max())


def _model(sample: Sample, offset: Grid | None, zone_sd: float) -> tuple[Regression, float | None]:
    """The regression, and the guess at β from which its first coefficient departs, if there are costs."""
    assert sample.trips is not None
    support = sample.support
    shares = support / support.sum()
    terms = term.level_term(sample).joined(term.bend_terms(sample))
    known, guess = np.zeros(support.shape), None
    if offset is not None:
        empty = np.isinf(offset)
        known = np.where(empty, offset[support & ~empty].min(), offset)
        known = (known - np.vdot(known, shares)) * support
        terms = terms.joined(Terms(np.stack([known, empty]), np.array([_OFFSET_SD, _EMPTY_SD])))
    if sample.costs is not None:
        spread = sample.costs[support].std()
        slope = term.slope_terms(sample, sample.costs[None], np.array([spread]), shares)
        guess = float(_STEEPNESS / spread) if offset is None else 0.0
        terms, known = slope.joined(terms), known + guess * slope.values[0]
    level = np.log(sample.trips.sum()) - np.logaddexp.reduce(known[support])
    zones = sum(support.shape)
    return Regression(sample, known + level, terms, ZonePrior(np.zeros(zones), np.full(zones, zone_sd))), guess


def _posterior(regression: Regression, belief: Belief, shape: float) -> tuple[np.ndarray, ...]:
    """The mean, the loadings and the two zones' sds, for the pairs in the order of the design."""
    origins, destinations, _, values, _, trips = regression.design
    zones = len(regression.zones.sd)
    precision = regression.precision(belief, shape)[:zones, :zones]
    mode = regression.surveyed(belief)[regression.sample.support]
    # The mean of exp(effect) lies above its mode as far as the prior, and not the survey, holds that effect.
    lift = np.exp(0.5 / (np.diag(precision) * regression.zones.sd) ** 2)
    pattern = mode * lift[origins] * lift[destinations]
    pattern *= mode.sum() / pattern.sum()
    # A pair's own trips take the place of the pattern, and of its errors.
    share = shape / (shape + pattern)
    mean = np.maximum(pattern * share * (1 + trips / shape), _LEAST_MEAN)
    assert belief.coupling is not None
    slopes = values + belief.coupling[origins] + belief.coupling[destinations]
    # Each end takes half of the covariance, which cancels what origins can trade with destinations.
    covariance = inverse(precision)
    variances = [covariance[end, end] + covariance[origins, destinations] for end in (origins, destinations)]
    return mean, share[:, None] * slopes @ root_of(belief.covariance), *(share * np.sqrt(np.maximum(variances, 0)))


def _slope(terms: Terms, belief: Belief, trips: Grid) -> float:
    """The slope of the plain deterrence that is nearest to the fitted one."""
    if not spread_of(terms.values[:1], trips / trips.sum()).all():
        return float(belief.mean[0])
    return float(belief.mean[: len(terms.sd)] @ term.overall_slopes(terms.values, 1, trips)[:, 0])
