"""Point estimates: the posterior mode under known or calibrated proportions (Carvalho, section 2.1)."""

from typing import NamedTuple

import numpy as np

from jtomo.base.errors import InputError, option, warning_if
from jtomo.base.tables import Estimates, parameter_table
from jtomo.chains import Outcome, Task
from jtomo.matrix.options import ModelOptions, cost_terms
from jtomo.matrix.point.calibration import calibrate
from jtomo.matrix.point.gravity import PARAMETERS
from jtomo.matrix.point.joint_mode import joint_mode
from jtomo.matrix.region import Grid, Region
from jtomo.matrix.tables import cost_summaries, length_table, od_table
from jtomo.survey import sample

# A pair that the survey missed gets this share of the smallest count, so that it can hold trips if the margins insist.
_UNSEEN = 1e-9
# With no evidence, β times the spread of the costs is log-normal with this median and this sd of its logarithm.
PRIOR_STEEPNESS, PRIOR_STEEPNESS_SD = 0.8, 0.5


class PointEstimate(NamedTuple):
    """A matrix, the seed that was balanced to give it, and the deterrence behind that seed."""

    trips: Grid
    seed: Grid | None
    parameters: dict[str, float]
    warnings: list[str]
    converged: bool = True


def balance_matrix(task: Task, region: Region, options: ModelOptions) -> Outcome:
    """The `furness` method."""
    with task.clock.phase("compile"):
        _ = region.independent
    with task.clock.phase("sampling"):
        point = fit_point(region, options)
    return point_outcome(region, point)


def point_outcome(region: Region, point: PointEstimate) -> Outcome:
    trips = region.expand(point.trips)
    parameters = {name: Estimates(value) for name, value in point.parameters.items()}
    tables = {"od_flows": od_table(region, Estimates(trips), point.seed)}
    if region.problem.costs is not None:
        mean_cost, shares = cost_summaries(region, trips[None, None])
        parameters["mean_cost"] = Estimates(mean_cost.item())
        tables["trip_lengths"] = length_table(region, Estimates(shares[0, 0]))
    return Outcome(tables | {"parameters": parameter_table(parameters)}, point.converged, point.warnings, {})


def fit_point(region: Region, options: ModelOptions) -> PointEstimate:
    """Proportions are the first there is of: those stated, the survey, a calibrated deterrence, and a guess."""
    if options.model == "dirichlet":
        point = _joint_mode(region, options)
    elif options.known:
        logs = options.log_seed(region)
        warnings = unused(region, "the proportions are stated", "survey", "lengths")
        point = PointEstimate(region.balanced(logs), seed_matrix(region, logs), options.stated, warnings)
    elif region.survey is not None and options.model != "gravity":
        point = _grown(region, region.survey)
    else:
        point = _calibrated(region, options)
    margins = np.r_[point.trips.sum(axis=1), point.trips.sum(axis=0)]
    error = np.abs(margins / np.r_[region.departures, region.arrivals] - 1).max()
    if error < 1e-5:
        return point
    warning = f"Not converged: a zone's total is missed by {error:.2%}. Use a gentler deterrence."
    return point._replace(converged=False, warnings=[*point.warnings, warning])


def seed_matrix(region: Region, logs: Grid) -> Grid:
    return np.exp(np.where(region.support, logs - logs[region.support].max(), -np.inf))


def unused(region: Region, reason: str, *inputs: str) -> list[str]:
    return [f"{option(name)} was not used, because {reason}." for name in inputs if getattr(region, name) is not None]


def spread_of(region: Region, terms: np.ndarray) -> np.ndarray:
    """The sd of each term over undeterred trips, less what origins and destinations explain. 0 if that is all."""
    return sample.spread_of(terms, region.independent / region.total)


def _joint_mode(region: Region, options: ModelOptions) -> PointEstimate:
    if options.concentration < 1:
        raise InputError("With a concentration under 1 the joint mode does not exist. Give 1 or more, or use mcmc.")
    counts = ((0 if region.survey is None else region.survey) + options.concentration - 1) * region.support
    fit = joint_mode(counts, region.departures.astype(float), region.arrivals.astype(float), region.support)
    warnings = unused(region, "the dirichlet model has no deterrence", "lengths")
    if not counts.any():
        warnings.append("Without a survey every matrix is a joint mode. This is the one of greatest entropy.")
    if not fit.converged:
        warnings.append(f"Not converged: the joint mode was still moving. Give a {option('concentration')} above 1.")
    return PointEstimate(np.asarray(fit.trips), region.survey, {}, warnings, bool(fit.converged))


def _grown(region: Region, survey: Grid) -> PointEstimate:
    warnings = unused(region, "the survey is the seed", "lengths")
    if unseen := (region.support & (survey == 0)).sum():
        warnings.append(
            f"{unseen:,} pairs that the survey did not see get trips only where the totals force them. "
            "The default model and method let them have some."
        )
    return PointEstimate(
        region.balanced(np.log(np.maximum(survey, _UNSEEN * survey[survey > 0].min()))), survey, {}, warnings
    )


def _calibrated(region: Region, options: ModelOptions) -> PointEstimate:
    names = PARAMETERS[options.deterrence]
    terms = cost_terms(region, names)
    spread = spread_of(region, terms)
    if not spread.all():
        warning = "Nothing tells the pairs apart, so trips are spread in proportion to the totals."
        return PointEstimate(region.independent, None, {}, [warning])
    if region.survey is None and region.lengths is None:
        values = PRIOR_STEEPNESS / spread / len(names)
        converged = True
        guess = " and ".join(f"{name} = {value:.3g}" for name, value in zip(names, values, strict=True))
        warnings = [
            f"Totals cannot tell the deterrence, so {guess} is a guess from the spread of the costs. "
            f"Give {option(names[0])}, {option('survey')} or {option('lengths')}."
        ]
    else:
        values, _, converged = calibrate(
            np.where(region.support, region.costs, np.inf),
            region.departures,
            region.arrivals,
            survey=region.survey,
            lengths=None if region.lengths is None else (region.lengths.upper, region.lengths.trips),
            deterrence=options.deterrence,
        )
        warnings = warning_if(
            not converged, f"Not converged: these data do not identify the deterrence. Give {option(names[0])}."
        )
    logs = -np.tensordot(values, terms, 1)
    parameters = dict(zip(names, values.tolist(), strict=True))
    return PointEstimate(region.balanced(logs), seed_matrix(region, logs), parameters, warnings, converged)
