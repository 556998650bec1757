"""The default model: each pair's mean is a doubly constrained gravity fit times a Gamma scatter with mean 1.

    T_ij ~ Poisson(a_i b_j exp(terms_ij · θ) g_ij),    g_ij ~ Gamma(κ, κ),    given both margins.

The survey shares g, and it and the lengths give the posterior of θ and κ. Each draw of these is a component of a
`Mixture`, with g integrated out and the zone factors set so that the means meet the totals.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.base.errors import option
from jtomo.matrix.lines import prior as line_prior
from jtomo.matrix.model import Model
from jtomo.matrix.models.mixture import Mixture
from jtomo.matrix.models.trip_lengths import Banding
from jtomo.matrix.options import ModelOptions, cost_terms
from jtomo.matrix.point.fit import PRIOR_STEEPNESS, PRIOR_STEEPNESS_SD, seed_matrix, spread_of
from jtomo.matrix.point.gravity import PARAMETERS
from jtomo.matrix.region import Grid, Region
from jtomo.survey import terms as term
from jtomo.survey.learning import Draws, learn, root_of, shape_draws
from jtomo.survey.regression import Regression, ZonePrior

# The totals centre the survey's zone effects, so their prior can be wide.
_ZONE_EFFECT_SD = 3.0
_FEWEST_COMPONENTS, _MOST_COMPONENTS, _COMPONENT_CELLS = 64, 512, 2**20
_FEWEST_SWEEPS, _SWEEPS_PER_LOG_SHAPE_SD = 3, 8


def hierarchical_model(region: Region, options: ModelOptions, generator: np.random.Generator) -> Model:
    names = () if options.known else PARAMETERS[options.deterrence]
    spread = spread_of(region, cost_terms(region, names))
    names, spread = (names, spread) if spread.all() else ((), spread[:0])
    informed = region.survey is not None or region.lengths is not None
    slopes = term.slope_terms(region.sample, cost_terms(region, names), spread, region.independent / region.total)
    level = term.level_term(region.sample)
    terms = slopes.joined(level)
    if informed and not options.known:
        terms = terms.joined(term.bend_terms(region.sample))
    count = int(
        np.clip(2 ** np.log2(_COMPONENT_CELLS / region.support.size).round(), _FEWEST_COMPONENTS, _MOST_COMPONENTS)
    )
    # The coefficients of the slopes are departures from this first guess.
    guess = PRIOR_STEEPNESS / spread / max(len(names), 1)
    offset = options.log_seed(region) + np.tensordot(guess, slopes.values, 1)
    if region.problem.lines is not None and not options.known:
        offset = offset + line_prior.walking(region)
    regression = Regression(region.sample, offset, terms, zone_prior(region, offset))
    regression, banding, draws = _learn(region, regression, count)
    bare_line = region.problem.lines is not None and not informed
    if bare_line:
        draws = draws._replace(shapes=line_prior.shapes(count))

    normals = _even_normals(count, len(regression.terms.sd), generator)
    coefficients = np.array([b.mean + root_of(b.covariance) @ z for b, z in zip(draws.beliefs, normals, strict=True)])
    if not informed:
        coefficients[:, : len(names)] = guess * np.expm1(PRIOR_STEEPNESS_SD * normals[:, : len(names)])
    means = np.empty((count, *region.support.shape))
    for number, (shape, belief, drawn) in enumerate(zip(draws.shapes, draws.beliefs, coefficients, strict=True)):
        logs = regression.cells(belief.moved(drawn), shape)[0]
        means[number] = region.balanced(logs) if banding is None else banding.conditioned(logs, shape)

    expected = means.mean(axis=0)
    if bare_line:
        means = np.array(
            [line_prior.centred(region, means[number], shape) for number, shape in enumerate(draws.shapes)]
        )
    survey = np.zeros_like(means[0]) if region.survey is None else region.survey
    overall = guess + coefficients[:, : len(terms.sd)] @ term.overall_slopes(terms.values, len(names), expected)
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


def zone_prior(region: Region, offset: Grid) -> ZonePrior:
    """Effects centred on a survey that samples every zone's total at one rate."""
    rate = (1 if region.survey is None else region.survey.sum()) / region.total**2
    origins = np.log(rate * region.departures) - special.logsumexp(np.where(region.support, offset, -np.inf), axis=1)
    centre = np.r_[origins + np.log(region.support.sum(axis=1)), np.log(region.arrivals)]
    return ZonePrior(centre, np.full(len(centre), _ZONE_EFFECT_SD))


def _learn(region: Region, regression: Regression, count: int) -> tuple[Regression, Banding | None, Draws]:
    """The posterior after the survey, and then after the lengths."""
    regression, draws = learn(regression, count)
    if region.lengths is None:
        return regression, None, draws
    shape, belief = draws.middle
    banding = Banding.fit(region, regression, region.lengths, belief, shape)
    return regression, banding, shape_draws(regression.fit, count, belief, banding.update)


def _even_normals(count: int, size: int, generator: np.random.Generator) -> Float[np.ndarray, "component term"]:
    """Normal quantiles in random order, made exactly uncorrelated, so that few components have the right moments."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    normals = generator.permuted(np.tile(quantiles, (size, 1)), axis=1)
    return np.linalg.solve(np.linalg.cholesky(normals @ normals.T / count), normals).T


def _warnings(region: Region, options: ModelOptions, values: dict[str, np.ndarray], informed: bool) -> list[str]:
    if informed:
        return []
    ranges = {name: "{:.2g} to {:.2g}".format(*np.quantile(drawn, [0.025, 0.975])) for name, drawn in values.items()}
    prior = " and ".join(f"{name} from {span}" for name, span in ranges.items())
    if options.known:
        return [
            f"Totals cannot tell the scatter, so it keeps its prior: {prior} (95%). Give {option('survey')} to learn it."
        ]
    if region.problem.lines is not None:
        return [
            f"One set of totals cannot tell who rides where, so the result rests on a prior: {prior} (95%). "
            f"Give each run's own counts, or {option('survey')}."
        ]
    remedy = (
        f"Give {option('costs')} or {option('survey')}."
        if region.problem.costs is None
        else f"Give {option('survey')}, {option('lengths')} or {option('beta')}."
    )
    return [
        f"Totals cannot tell the deterrence or the scatter, so the result rests on a prior: {prior} (95%). {remedy}"
    ]
