"""The terms of the pattern: a deterrence that can bend, and what nearby pairs show."""

import numpy as np
from jaxtyping import Float

from jtomo.survey.regression import Terms
from jtomo.survey.sample import Grid, Sample, interactions

# Prior sds, as changes in the log mean: over one spread of the costs, at a knot, and for trips within a zone.
_SLOPE_SD, _BEND_SD, _WITHIN_SD = 3.0, 0.5, 1.0
_KNOT_QUANTILES = (0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1)
_PAIRS_A_KNOT = 12
_NEARBY_SD, _NEIGHBOURS, _ZONES_A_NEIGHBOUR = 0.5, 5.0, 15


def level_term(sample: Sample) -> Terms:
    return Terms(np.ones((1, *sample.support.shape)), np.array([30.0]))


def slope_terms(sample: Sample, values: np.ndarray, spread: Float[np.ndarray, " term"], shares: Grid) -> Terms:
    """Minus the cost terms, centred over these shares of trips, so that their coefficients are β and α."""
    centres = np.tensordot(values, shares)
    return Terms((centres[:, None, None] - values) * sample.support, _SLOPE_SD / spread)


def bend_terms(sample: Sample) -> Terms:
    """A broken line in the cost and a term for trips within a zone, where there are enough pairs to tell them."""
    grid = np.zeros(sample.support.shape) if sample.costs is None else sample.costs
    costs, bends = grid[sample.support], []
    count = min(len(_KNOT_QUANTILES), len(costs) // _PAIRS_A_KNOT)
    chosen = np.take(_KNOT_QUANTILES, np.linspace(0, len(_KNOT_QUANTILES) - 1, count).round().astype(int))
    knots = np.unique(np.quantile(costs, chosen))
    if len(knots) > 2:
        bends = [(np.interp(grid, knots, corner), _BEND_SD) for corner in np.eye(len(knots))]
    if count > 2 and (within := sample.same & sample.support).any():
        bends.append((within.astype(float), _WITHIN_SD))
    values = np.array([values for values, _ in bends], float).reshape(-1, *sample.support.shape)
    return Terms(values, np.array([sd for _, sd in bends]))


def nearby_terms(sample: Sample, survey: Grid, expected: Grid, shape: float) -> Terms:
    """The log ratio of seen to expected trips on other pairs: the reverse pair, and those between similar zones.

    A pair's own trips are never in its term, so its coefficient measures how well the others predict it.
    """
    weights = shape / (shape + expected)
    both = np.stack([weights * survey, weights * expected])
    same = 1.0 * sample.same
    pooled = [same @ both.swapaxes(1, 2) @ same * (1 - same)]
    if sample.costs is not None and min(survey.shape) >= _ZONES_A_NEIGHBOUR:
        costs = np.where(sample.support, sample.costs, sample.costs.max())
        origins = _likeness(costs)
        destinations = _likeness(costs.T).T
        pooled += [origins @ both, both @ destinations, origins @ both @ destinations]
    values = np.array([np.log((shape + seen) / (shape + fitted)) for seen, fitted in pooled])
    return Terms(values, np.full(len(values), _NEARBY_SD))


def overall_slopes(values: np.ndarray, slopes: int, trips: np.ndarray) -> Float[np.ndarray, "term slope"]:
    """What each term adds to β and α of the plain deterrence that is nearest to the bent one, over these trips."""
    weighted = (interactions(values, trips) * np.sqrt(trips)).reshape(len(values), -1).T
    return np.linalg.lstsq(weighted[:, :slopes], weighted)[0].T


def _likeness(costs: Grid) -> Float[np.ndarray, "zone zone"]:
    """Weights on the other rows, which fall with their rank by how alike their costs are."""
    distances = (costs**2).sum(axis=1) - 2 * costs @ costs.T
    np.fill_diagonal(distances, np.inf)
    ranks = np.argsort(np.argsort(distances, axis=1, kind="stable"), axis=1)
    return np.exp(-ranks / min(_NEIGHBOURS, len(costs) / _ZONES_A_NEIGHBOUR)) * np.isfinite(distances)
