"""One call for the whole job."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_choice, check_level
from jtomo.base.result import Result, summary
from jtomo.base.tables import Estimates, from_draws, with_held_out
from jtomo.chains import Sampling
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, host_generator, seed_of
from jtomo.chains.nuts import divergence_warnings
from jtomo.chains.settings import SUPERCHAINS
from jtomo.dynamic import moments
from jtomo.dynamic.balancing import reconcile
from jtomo.dynamic.fitting import find_mode
from jtomo.dynamic.identifying import identify
from jtomo.dynamic.layout import MOST_DEVIATIONS
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.problem import DynamicProblem
from jtomo.dynamic.reporting import flow_tables, parameters_table
from jtomo.dynamic.sampling import labelled, sample
from jtomo.dynamic.series import Learnable, Series

_LONGEST_FORECAST = 100_000
_LIGHT_WORK = 5e6


@job
def estimate(
    problem: DynamicProblem,
    key: Seed = 0,
    *,
    method: str = "map",
    transition: str = "diagonal",
    season: int | None = None,
    forecast: int = 1,
    count_error: Learnable = 0.0,
    model: str = "relative",
    noise: Learnable = "learn",
    holdout: float | Sequence[str] = 0.0,
    level: float = 0.95,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate the flow of every route in every period from series of link counts.

    Args:
        problem: Routes, counts, and perhaps a survey and lags.
        key: A seed, or a JAX key.
        method: `map` maximises the marginal posterior of the parameters, `nuts` samples it, and `gibbs` is Cho's.
        transition: `diagonal`, `full`, or `historical` (equation 26), which needs a survey.
        season: The periods in a day or week; 1 for no profile. By default a day, if time stamps pass one.
        forecast: How many coming periods to predict.
        count_error: The counts' relative standard deviation, or `learn`. It applies to counts without an `sd`.
        model: `relative`, where F acts on log deviations from a profile, or `paper`, where it acts on the flows.
        noise: The variance of each route's shock in equation 1, or `learn`.
        holdout: Counted links to leave out of the fit and to judge it by: their ids, or a share to pick at random.
        level: The probability in each interval.
        sampling: Chains or starts, draws, time and checkpoints.
    """
    clock, sampling = Clock(), sampling or Sampling()
    check_choice("method", method, ("map", "gibbs", "nuts"))
    check_choice("transition", transition, ("diagonal", "full", "historical"))
    check_choice("model", model, ("relative", "paper"))
    check_level(level)
    if not (isinstance(forecast, int | np.integer) and 0 <= forecast <= _LONGEST_FORECAST):
        raise InputError(f"forecast is {forecast}. Give a number of periods from 0 to {_LONGEST_FORECAST:,}.")
    if season is not None and not (isinstance(season, int | np.integer) and 1 <= season <= _LONGEST_FORECAST):
        raise InputError(f"season is {season}. Give the number of periods in a day or week, or 1 for no profile.")
    options = {
        "method": method,
        "transition": transition,
        "season": season,
        "forecast": forecast,
        "count_error": count_error,
        "model": model,
        "noise": noise,
        "holdout": holdout,
        "level": level,
    }
    counts = problem.counts
    fitted, held_out = counts.hold_out(holdout, host_generator(key, 2))
    problem = replace(problem, counts=fitted)
    series = reconcile(Series.of(problem, season, count_error, forecast))
    sampled = method != "map"
    setup = DynamicModel.of(series, model, transition, noise, count_error, sampled)
    starts = 2 if sampled else sampling.chains or (4 if setup.work < _LIGHT_WORK else 2)
    setup.check_memory(sampling.chains or SUPERCHAINS if sampled else starts)
    identification, unidentified = identify(series)
    warnings = [*series.warnings, *_limits(setup), *unidentified]
    # A sampler's mode must not depend on the clock, or a resumed run would differ from an unbroken one.
    mode = find_mode(setup, starts, host_generator(key), clock, np.inf if sampled else sampling.time_limit)
    if sampled:
        run = sample(setup, mode, key, options, sampling, clock)
        fit = moments.of_draws(run.draws["flows"])
        kept = run.draws
        draws = labelled(setup, run)
        converged, details = run.converged, run.details
        warnings += run.warnings + (divergence_warnings(run) if method == "nuts" else [])
    else:
        fit = moments.at_mode(setup, mode)
        kept = {}
        draws = None
        converged = mode.converged
        details = mode.details
    if not mode.converged:
        cause = "ran out of time" if clock.elapsed > sampling.time_limit and not sampled else "did not settle"
        warnings.append(f"Not converged: the search for the mode {cause}. Try more --max-seconds, or --count-error.")

    def summarise(field: str) -> Estimates:
        if field not in kept:
            return Estimates(getattr(mode.parameters, field))
        return from_draws(kept[field].reshape(*kept[field].shape[:2], -1), level)

    tables = flow_tables(setup, fit, level)
    tables["link_flows"] = with_held_out(tables["link_flows"], counts, held_out)
    tables |= {"parameters": parameters_table(setup, summarise), "identification": identification}
    about = summary(
        "dynamic",
        method,
        options=options | sampling.options(),
        seed=seed_of(key),
        clock=clock,
        converged=converged and mode.converged,
        warnings=warnings,
        season=series.timeline.periods_a_season,
        states=sum(setup.layout.sizes),
        **details,
    )
    return Result(tables, about, draws)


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
        warnings.append("Without --season the historical flows are constant, so the transition is the identity.")
    return warnings
