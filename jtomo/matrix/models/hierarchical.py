"""The default model: each pair's mean is a doubly constrained gravity fit times a Gamma scatter with mean 1.

    T_ij ~ Poisson(a_i b_j exp(terms_ij · θ) g_ij),    g_ij ~ Gamma(κ, κ),    given both margins.

The survey shares g, and it and the lengths give the posterior of θ and κ. Each draw of these is a component of a
`Mixture`, with g integrated out and the zone factors set so that the means meet the totals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import interpolate, special

from jtomo.matrix.model import Model
from jtomo.matrix.models import terms as term
from jtomo.matrix.models.mixture import Mixture
from jtomo.matrix.models.survey_regression import Belief, Regression
from jtomo.matrix.models.trip_lengths import Banding
from jtomo.matrix.options import ModelOptions, cost_terms
from jtomo.matrix.point.fit import PRIOR_STEEPNESS, PRIOR_STEEPNESS_SD, seed_matrix, spread_of
from jtomo.matrix.point.gravity import PARAMETERS
from jtomo.matrix.region import Region, interactions

# log κ is normal. The scatter, κ^(-1/2), has the median 0.5 and lies between 0.13 and 2 with 95% probability.
_LOG_SHAPE, _LOG_SHAPE_SD = np.log(4.0), 1.4
_LOG_SHAPE_RANGE, _GRID, _ZOOMS = (-4.0, 10.0), 8, 3
_FEWEST_COMPONENTS, _MOST_COMPONENTS, _COMPONENT_CELLS = 64, 512, 2**20
_FEWEST_SWEEPS, _SWEEPS_PER_LOG_SHAPE_SD = 3, 8


class _Draws(NamedTuple):
    """Draws of κ, each with the belief about θ that goes with it."""

    shapes: Float[np.ndarray, " component"]
    beliefs: list[Belief]

    @property
    def middle(self) -> tuple[float, Belief]:
        return self.shapes[len(self.shapes) // 2], self.beliefs[len(self.shapes) // 2]


def hierarchical_model(region: Region, options: ModelOptions, generator: np.random.Generator) -> Model:
    names = () if options.known else PARAMETERS[options.deterrence]
    spread = spread_of(region, cost_terms(region, names))
    names, spread = (names, spread) if spread.all() else ((), spread[:0])
    informed = region.survey is not None or region.lengths is not None
    slopes = term.slope_terms(region, cost_terms(region, names), spread)
    level = term.level_term(region)
    terms = slopes.joined(level)
    if informed and not options.known:
        terms = terms.joined(term.bend_terms(region))
    count = int(
        np.clip(2 ** np.log2(_COMPONENT_CELLS / region.support.size).round(), _FEWEST_COMPONENTS, _MOST_COMPONENTS)
    )
    # The coefficients of the slopes are departures from this first guess.
    guess = PRIOR_STEEPNESS / spread / max(len(names), 1)
    offset = options.log_seed(region) + np.tensordot(guess, slopes.values, 1)
    regression, banding, draws = _learn(Regression(region, offset, terms), count)

    normals = _even_normals(count, len(regression.terms.sd), generator)
    coefficients = np.array([b.mean + _root(b.covariance) @ z for b, z in zip(draws.beliefs, normals, strict=True)])
    if not informed:
        coefficients[:, : len(names)] = guess * np.expm1(PRIOR_STEEPNESS_SD * normals[:, : len(names)])
    means = np.empty((count, *region.support.shape))
    for number, (shape, belief, drawn) in enumerate(zip(draws.shapes, draws.beliefs, coefficients, strict=True)):
        logs = regression.cells(belief.moved(drawn), shape)[0]
        means[number] = region.balanced(logs) if banding is None else banding.conditioned(logs, shape)

    expected = means.mean(axis=0)
    survey = np.zeros_like(means[0]) if region.survey is None else region.survey
    overall = guess + coefficients[:, : len(terms.sd)] @ _overall_slopes(terms.values, len(names), expected)
    values = dict(zip(names, overall.T, strict=True)) | {"scatter": draws.shapes**-0.5}
    sweeps = _FEWEST_SWEEPS + round(_SWEEPS_PER_LOG_SHAPE_SD * np.log(draws.shapes).std())
    cost_gaps = (np.tensordot(means, region.costs) - np.vdot(expected, region.costs)) / region.total
    varies = cost_gaps.std() > 1e-7 * np.abs(region.costs).max()
    law = Mixture(
        means.reshape(count, -1),
        draws.shapes,
        survey.reshape(-1, 1),
        values,
        cost_gaps * varies,
        np.array(sweeps, np.int32),
    )
    pattern = regression.offset + np.tensordot(coefficients.mean(axis=0), regression.terms.values, 1)
    conflicts = [] if banding is None else banding.conflicts(expected)
    return Model(
        law=law,
        expected=expected,
        shape=draws.middle[0] + survey,
        starts=[
            (np.full(2, float(component)), means[component]) for component in range(count // 16, count, count // 8)
        ],
        seed=seed_matrix(region, pattern) if region.survey is None and (names or options.known) else region.survey,
        held=options.stated,
        warnings=_warnings(region, options, values, informed) + conflicts,
        identified=not conflicts,
    )


def _learn(regression: Regression, count: int) -> tuple[Regression, Banding | None, _Draws]:
    """The posterior after the survey, with the terms for nearby pairs that it supports, and then after the lengths."""
    region, terms = regression.region, regression.terms
    draws = _shape_draws(regression.fit, count)
    shape, belief = draws.middle
    if region.survey is not None:
        nearby = term.nearby_terms(region, region.survey, regression.surveyed(belief), shape)
        trial = Regression(region, regression.offset, terms.joined(nearby)).fit(shape, belief)
        # A negative coefficient only echoes the zone effects, which make the residuals of a row cancel.
        useful = (trial.mean > np.sqrt(np.diag(trial.covariance)))[len(terms.sd) :]
        if useful.any():
            regression = Regression(region, regression.offset, terms.joined(nearby.only(useful)))
            draws = _shape_draws(regression.fit, count, belief)
    if region.lengths is None:
        return regression, None, draws
    shape, belief = draws.middle
    banding = Banding.fit(regression, region.lengths, belief, shape)
    return regression, banding, _shape_draws(regression.fit, count, belief, banding.update)


def _shape_draws(
    fit: Callable[[float, Belief | None], Belief],
    count: int,
    start: Belief | None = None,
    then: Callable[[Belief, float], Belief] = lambda belief, _: belief,
) -> _Draws:
    """Evenly spaced quantiles of κ, from its log density on a grid that closes in on where the mass is."""
    (low, high), beliefs = _LOG_SHAPE_RANGE, []
    for zoom in range(_ZOOMS + 1):
        grid, beliefs = np.linspace(low, high, _GRID), []
        for shape in np.exp(grid):
            start = fit(shape, start)
            beliefs.append(then(start, shape))
        heights = [belief.evidence for belief in beliefs] - ((grid - _LOG_SHAPE) / _LOG_SHAPE_SD) ** 2 / 2
        likely = np.flatnonzero(heights > heights.max() - 9)
        if len(likely) >= 3 or zoom == _ZOOMS:
            break
        low = grid[max(likely[0] - 1, 0)]
        high = grid[min(likely[-1] + 1, _GRID - 1)]
    fine = np.linspace(low, high, 4001)
    mass = special.softmax(interpolate.CubicSpline(grid, heights)(fine))  # pyright: ignore
    logs = np.interp((np.arange(count) + 0.5) / count, mass.cumsum() - mass / 2, fine)
    nearest = np.round((logs - low) / (high - low) * (_GRID - 1)).astype(int)
    return _Draws(np.exp(logs), [beliefs[index] for index in nearest])


def _even_normals(count: int, size: int, generator: np.random.Generator) -> Float[np.ndarray, "component term"]:
    """Normal quantiles in random order, made exactly uncorrelated, so that few components have the right moments."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    normals = generator.permuted(np.tile(quantiles, (size, 1)), axis=1)
    return np.linalg.solve(np.linalg.cholesky(normals @ normals.T / count), normals).T


def _root(covariance: Float[np.ndarray, "term term"]) -> Float[np.ndarray, "term term"]:
    """The symmetric root of the correlations, scaled: it exists even where rounding leaves no Cholesky factor."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _overall_slopes(values: np.ndarray, slopes: int, trips: np.ndarray) -> Float[np.ndarray, "term slope"]:
    """What each term adds to β and α of the plain deterrence that is nearest to the bent one, over these trips."""
    weighted = (interactions(values, trips) * np.sqrt(trips)).reshape(len(values), -1).T
    return np.linalg.lstsq(weighted[:, :slopes], weighted)[0].T


def _warnings(region: Region, options: ModelOptions, values: dict[str, np.ndarray], informed: bool) -> list[str]:
    if informed:
        return []
    ranges = {name: "{:.2g} to {:.2g}".format(*np.quantile(drawn, [0.025, 0.975])) for name, drawn in values.items()}
    prior = " and ".join(f"{name} from {span}" for name, span in ranges.items())
    if options.known:
        return [f"Totals cannot tell the scatter, so it keeps its prior: {prior} (95%). Give --survey to learn it."]
    remedy = "Give --costs or --survey." if region.problem.costs is None else "Give --survey, --lengths or --beta."
    return [
        f"Totals cannot tell the deterrence or the scatter, so the result rests on a prior: {prior} (95%). {remedy}"
    ]
