"""One call for the whole job."""

from collections.abc import Sequence
from dataclasses import replace

from jtomo.base.count_rows import length_details, on_the_clock, span_tables
from jtomo.base.counts import Learnable
from jtomo.base.errors import check_choice, option
from jtomo.base.result import Result
from jtomo.chains import Outcome, Sampling, Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, host_generator
from jtomo.chains.settings import SUPERCHAINS
from jtomo.dynamic.data.short_periods import in_whole_periods
from jtomo.dynamic.detectors import BIAS_PURPOSE, Detectors
from jtomo.dynamic.identifiability import identify
from jtomo.dynamic.inference.map import find_mode
from jtomo.dynamic.inference.samplers import labelled, mode_for_sampling, sample
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.preparation import check_options, prepare
from jtomo.dynamic.problem import DynamicProblem
from jtomo.dynamic.state_space import moments
from jtomo.dynamic.state_space.layout import MOST_DEVIATIONS
from jtomo.dynamic.tables import flow_tables, parameters_table

_LIGHT_WORK = 5e6


@job
def estimate(
    problem: DynamicProblem,
    key: Seed = 0,
    *,
    method: str = "map",
    model: str = "relative",
    transition: str = "diagonal",
    noise: Learnable = "learn",
    season: int | None = None,
    count_error: Learnable = 0.0,
    holdout: float | Sequence[str] = 0.0,
    forecast: int = 1,
    level: float = 0.95,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate the flow of every route in every period from series of link counts.

    Args:
        problem: Routes, counts, and perhaps a survey, a prior and lags.
        key: A seed, or a JAX key.
        method: `map` maximises the marginal posterior of the parameters, `nuts` samples it, and `gibbs` is Cho's.
        model: `relative`, where F acts on log deviations from a profile, or `paper`, where it acts on the flows.
        transition: `diagonal`, `full`, or `historical` (equation 26), which needs a survey.
        noise: The variance of each route's shock in equation 1, or `learn`.
        season: The periods in a day or week; 1 for no profile. By default a day, if time stamps pass one.
        count_error: The counts' relative standard deviation, or `learn`. It applies to counts without an `sd`.
            `learn` also learns each detector's bias, and gives the errors heavy tails.
        holdout: Counted links to leave out of the fit and to judge it by: their ids, or a share to pick at random.
        forecast: How many coming periods to predict.
        level: The probability in each interval.
        sampling: Chains or starts, draws, time and checkpoints.

    Returns:
        The tables `route_flows`, `od_flows`, `link_flows`, `forecast`, `parameters`, `identification` and perhaps
        `detectors` and `count_totals`. The samplers add `draws`, shaped (chain, draw, ...).
    """
    check_options(problem, model, transition, season, forecast)
    check_choice("method", method, ("map", "gibbs", "nuts"))
    task = Task.begin(
        "dynamic",
        key,
        sampling,
        method=method,
        model=model,
        transition=transition,
        noise=noise,
        season=season,
        count_error=count_error,
        holdout=holdout,
        forecast=forecast,
        level=level,
    )
    problem = in_whole_periods(problem, count_error)
    held_out = task.hold_out(problem.counts)
    problem = replace(problem, counts=held_out.fitted_on(problem.routes))
    # The first release took every count at its word.
    trusted = task.resumes_released
    dynamic_model, detectors = prepare(
        problem, model, transition, noise, season, count_error, forecast, sampled=method != "map", trusted=trusted
    )
    series = detectors.fitted
    identification, unidentified = identify(series)
    outcome = (_fit_mode if method == "map" else _fit_draws)(task, dynamic_model, detectors)
    outcome.tables["link_flows"] = held_out.restore(outcome.tables["link_flows"])
    outcome.tables.update(span_tables(held_out.counts, outcome.tables["link_flows"], held_out.links))
    outcome.tables["identification"] = identification
    warnings = [*series.warnings, *_limits(dynamic_model), *unidentified, *outcome.warnings]
    sizes = {"season": series.timeline.periods_a_season, "states": sum(dynamic_model.layout.sizes)}
    details = sizes | outcome.details | held_out.details | length_details(problem.counts)
    draws = on_the_clock(outcome.draws, problem.counts)
    return task.result(outcome._replace(warnings=warnings, details=details, draws=draws))


def _fit_mode(task: Task, model: DynamicModel, detectors: Detectors) -> Outcome:
    starts = task.sampling.chains or (4 if model.work < _LIGHT_WORK else 2)
    model.check_memory(starts)
    mode = find_mode(task, model, starts, timed=True)
    generator = host_generator(task.key, BIAS_PURPOSE)
    fit = detectors.widen(moments.at_mode(model, mode), float(mode.parameters.count_error), generator)
    tables = flow_tables(model, fit, detectors.read.counts, task.level)
    tables |= detectors.tables(model.inflation(mode.design), task.level)
    tables["parameters"] = parameters_table(model, mode.parameters, {}, task.level)
    return Outcome(tables, mode.converged, mode.warnings, mode.details)


def _fit_draws(task: Task, model: DynamicModel, detectors: Detectors) -> Outcome:
    mode = mode_for_sampling(task, model, task.sampling.chains or SUPERCHAINS)
    run = sample(task, model, mode)
    generator = host_generator(task.key, BIAS_PURPOSE)
    flows = detectors.scatter(run.draws["flows"], float(mode.parameters.count_error), generator)
    run = replace(run, draws=run.draws | {"flows": flows})
    tables = flow_tables(model, moments.of_draws(flows), detectors.read.counts, task.level)
    tables |= detectors.tables(model.inflation(mode.design), task.level)
    tables["parameters"] = parameters_table(model, mode.parameters, run.draws, task.level)
    return Outcome(
        tables, run.converged and mode.converged, run.warnings + mode.warnings, run.details, labelled(model, run)
    )


def _limits(model: DynamicModel) -> list[str]:
    timeline, warnings = model.series.timeline, []
    if not model.layout.sizes.deviations:
        warnings.append(
            f"With more than {MOST_DEVIATIONS} routes, only the deviations that origins, destinations and the whole "
            "network share carry over from one period to the next, and not each route's own."
        )
    if timeline.season > timeline.calendar.slots[-1] + 1:
        warnings.append("The series is shorter than one season, so the profile rests on neighbouring periods alone.")
    if model.prior.transition == "historical" and timeline.season == 1:
        warnings.append(
            f"Without {option('season')} the historical flows are constant, so the transition is the identity."
        )
    return warnings
