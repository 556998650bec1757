"""One call for the whole job."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, check_choice, check_type, listing, option
from jtomo.base.result import Result
from jtomo.base.tables import Estimates, parameter_table, table
from jtomo.chains import Outcome, Sampling, Task, memory
from jtomo.chains.job import job
from jtomo.chains.keys import Seed
from jtomo.times.delays import KEYS, Delays, chosen_delays
from jtomo.times.intervals import Uncertainty, profile
from jtomo.times.mixture.information import invert_information
from jtomo.times.mixture.multistart import Fitter, MixtureFit
from jtomo.times.mixture.route_selection import identify
from jtomo.times.model import TimeDistribution
from jtomo.times.outliers import outlier_table
from jtomo.times.problem import TimeProblem
from jtomo.times.scatter import Refit
from jtomo.times.tables import Report
from jtomo.times.trip_splitting import split_trips

_MANY_LEGS = 50_000


class _PeriodFit(NamedTuple):
    fit: MixtureFit
    refit: Refit | None
    tables: dict[str, pd.DataFrame]
    warnings: dict[str, str]
    converged: bool


@job
def estimate(
    problem: TimeProblem,
    key: Seed = 0,
    *,
    method: str = "mixture",
    distribution: str = "normal",
    interval: str = "fisher",
    robust: bool = False,
    scatter: bool = True,
    delays: str | Sequence[str] | None = None,
    time_of_day: Sequence[float] | Literal["hourly"] | None = None,
    level: float = 0.95,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate each link's mean travel time, and its spread between vehicles, from the durations of trips.

    Args:
        problem: Routes and trips.
        key: A seed, or a JAX key, for the starts.
        method: `mixture` (method I), `hard` (its hard assignment) or `split` (method II).
        distribution: `normal` or `lognormal` link times.
        interval: `fisher` for the observed information, or `profile` for the links' profile likelihood.
        robust: Discount the trips that look like stops or errors.
        scatter: Learn how far each route's mean lies from the sum of its links. `False` is the paper's model.
        delays: `ends`, `turns` or both: shrunken times for each origin and destination, and each pair of links in a row.
        time_of_day: The hours at which periods of the day begin, such as `[7, 10, 16, 19]`, or `hourly`. Each
            gets its own fit too.
        level: The probability in each interval.
        sampling: `chains` is the number of starts, and `max_seconds` the time allowed.

    Returns:
        A result with `link_times`, `route_times`, `link_sums`, `outliers`, `parameters` and `iterations`, and
        `delays` if they were asked for.
    """
    check_type("problem", problem, TimeProblem, "Make one with jtomo.read_times.")
    check_choice("method", method, ("mixture", "hard", "split"))
    check_choice("interval", interval, ("fisher", "profile"))
    hours = None if time_of_day is None else _hours(time_of_day)
    task = Task.begin(
        "times",
        key,
        sampling,
        method=method,
        distribution=distribution,
        interval=interval,
        robust=robust,
        scatter=scatter,
        delays=chosen_delays(delays),
        time_of_day=hours,
        level=level,
    )
    law = TimeDistribution(distribution, robust)
    problem = law.off_zero(problem)
    law.check(problem)
    _check_options(problem, task)
    if not len(problem):
        raise InputError(f"{problem.source}: there are no trips. Add some.")
    terms = Delays.of(problem.routes, task.options["delays"] or ())
    _check_memory(len(problem.routes.links), len(terms.terms))
    periods = {} if hours is None else _periods(problem, hours)
    fitter = Fitter(task, [problem], law)
    ((fit, refit, tables, overall, converged),) = _fit_periods(fitter, terms)
    warnings = list(overall.values())
    tables["outliers"] = odd = outlier_table(fit, refit)
    if len(odd):
        advice = "They were discounted." if robust else f"They count in full: {option('robust', True)} discounts them."
        advice = advice if problem.vehicles is None else "They count by their vehicles."
        warnings.append(
            f"{len(odd):,} of {len(problem):,} trips look like stops or errors (see outliers): "
            f"{problem.source}, row {listing(odd['row'], 5)}. {advice}"
        )
    if empty := [name for name, trips in periods.items() if not len(trips)]:
        warnings.append(f"No trip began in the period {listing(empty)}, which is left out.")
    if periods := {name: trips for name, trips in periods.items() if len(trips)}:
        batch = Fitter(task, list(periods.values()), law)
        parts = dict(zip(periods, _fit_periods(batch, terms), strict=True))
        for name in ("link_times", "route_times", "link_sums", "parameters", *["delays"] * ("delays" in tables)):
            frames = pd.concat({period: part.tables[name] for period, part in parts.items()}, names=["period"])
            tables[f"{name}_by_period"] = frames.reset_index("period").reset_index(drop=True)
        warnings += _period_warnings(parts, overall)
        converged &= all(part.converged for part in parts.values())
    details = {
        "trips": len(problem),
        "unknown_routes": int((problem.route_of < 0).sum()),
        "skipped": problem.skipped,
        "outliers": len(odd),
        "log_likelihood": float(tables["iterations"]["log_likelihood"].iloc[-1]),
        "chains": fitter.starts,
        "starts_at_best": fit.starts_at_best,
        **(problem.matching or {}),
    }
    return task.result(Outcome(tables, converged, [*problem.notes, *warnings], details))


def _check_options(problem: TimeProblem, task: Task) -> None:
    method = task.options["method"]
    if task.options["delays"] and method != "mixture":
        raise InputError(f"{option('method', method)} has no place for delays. Use {option('method', 'mixture')}.")
    if problem.vehicles is not None and (task.options["robust"] or method != "mixture"):
        chosen = option("robust", True) if task.options["robust"] else option("method", method)
        raise InputError(f"{problem.source}: {chosen} is for single trips, and these rows are averages. Leave it out.")


def _fit_periods(fitter: Fitter, delays: Delays) -> list[_PeriodFit]:
    """On many routes that do not add up, the paper's fit is slow. If every route is known, a refit does not need it."""
    legs = max(period.crossings[period.known_trips > 0].nnz for period in fitter.periods)
    shared_out = fitter.law.robust or any(period.open_trips.any() for period in fitter.periods)
    if legs > _MANY_LEGS and not shared_out and fitter.task.options["method"] == "mixture":
        parts = list(_period_fits(fitter, fitter.unclimbed(), delays, climbed=False))
        if len(parts) == len(fitter.periods):
            return parts
    return list(_period_fits(fitter, fitter.fit(), delays, climbed=True))


def _period_fits(fitter: Fitter, fits: list[MixtureFit], delays: Delays, climbed: bool) -> Iterator[_PeriodFit]:
    """Fits that were not `climbed` end at the first period that has no refit."""
    method, interval, level = (fitter.task.options[name] for name in ("method", "interval", "level"))
    for period, (fit, assigned) in enumerate(zip(fits, fitter.harden(fits) if method == "hard" else fits, strict=True)):
        covariance, share_scores = invert_information(fit)
        known = identify(fitter, period, fit, share_scores)
        uncertainty = Uncertainty.of(fit, known, covariance)
        refit = Refit.of(fit, known, uncertainty.leverage if climbed else None, delays, fitter.task)
        if refit is None and not climbed:
            return
        if refit is not None:
            uncertainty = replace(uncertainty, covariance=covariance, misfit=1.0)
        profiled = interval == "profile" and refit is None
        reaches = profile(fitter, period, fit, uncertainty, known.links, level) if profiled else None
        split = split_trips(fit, fitter.task) if method == "split" else None
        links = (refit or fit).links if method == "mixture" else (split or assigned).links
        report = Report(fit, known, uncertainty, level, links, assigned, reaches, refit, interval)
        tables = report.tables()
        warnings = report.warnings()
        trace = [refit.log_likelihood] if refit and not climbed else (split or assigned).trace
        parameters = {"misfit": uncertainty.misfit, "scatter": 0.0} | (refit.parameters if refit else {})
        tables["parameters"] = parameter_table({name: Estimates(value) for name, value in parameters.items()})
        if fitter.task.options["delays"]:
            none = table(Estimates(np.zeros(0)), term=delays.terms[KEYS][:0]).assign(trips=0.0)
            tables["delays"] = refit.delays if refit else none
            if tables["delays"].empty:
                warnings["delays"] = "The routes taken cannot tell delays from link times, so the links hold them."
        tables["iterations"] = pd.DataFrame({"iteration": np.arange(len(trace)), "log_likelihood": trace})
        converged = bool(fit.best.converged and assigned.best.converged and (split is None or split.converged))
        converged &= refit is None or refit.converged
        if split is not None:
            routes = fit.problem.routes
            ids = {"route": np.array(routes.ids)[split.route], "link": np.array(routes.links)[split.link]}
            ratios = np.where(known.links[split.link], split.ratios, np.nan)
            tables["split_ratios"] = pd.DataFrame(ids | {"ratio": ratios})
            if split.rescaled:
                warnings["rescaled"] = (
                    "Some links have few or no trips of their own, where the published splitting shrinks a link's time "
                    f"to zero. A rescaled form was used; {option('method', 'mixture')} needs no such trips."
                )
        if not converged:
            remedy = (
                f"Allow more time with {option('max_seconds')}."
                if fitter.task.out_of_time
                else f"Try more starts with {option('chains')}."
            )
            warnings["stopped"] = f"The fit stopped short of a maximum. {remedy}"
        yield _PeriodFit(fit, refit, tables, warnings, converged)


def _period_warnings(parts: dict[str, _PeriodFit], overall: dict[str, str]) -> Iterator[str]:
    """One warning of each kind, with the periods that have it, unless it says the same as the whole day's."""
    for kind in dict.fromkeys(kind for part in parts.values() for kind in part.warnings):
        texts = {period: part.warnings.get(kind) for period, part in parts.items()}
        if periods := [period for period, text in texts.items() if text not in (None, overall.get(kind))]:
            others = f" Likewise in {listing(periods[1:], 4)}." if periods[1:] else ""
            yield f"{periods[0]}: {texts[periods[0]]}{others}"


def _check_memory(links: int, delays: int) -> None:
    """Intervals invert a dense matrix with a row for each link's mean and variance, and need three of its size."""
    needed = 3 * 8 * (2 * links) ** 2
    free = memory.available()
    if needed <= free < (with_delays := 6 * 8 * (links + delays) ** 2) and delays:
        raise InputError(
            f"{links:,} links and {delays:,} delays need about {with_delays / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Leave out {option('delays')}, or split the network."
        )
    if needed > free:
        raise InputError(
            f"{links:,} links need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            f"At most {int(links * np.sqrt(free / needed)):,} would fit: join consecutive links, or split the network."
        )


def _hours(time_of_day: Sequence[float] | str) -> list[float]:
    if isinstance(time_of_day, str) and time_of_day == "hourly":
        return np.arange(24.0).tolist()
    begins = np.asarray([] if isinstance(time_of_day, str) else time_of_day, float)
    if begins.ndim != 1 or not len(begins) or not ((begins >= 0) & (begins <= 24)).all():
        raise InputError(
            f"time_of_day is {time_of_day!r}. Give hours from 0 to 24, such as [7, 10, 16, 19], or hourly."
        )
    return begins.tolist()


def _periods(problem: TimeProblem, hours: Sequence[float]) -> dict[str, TimeProblem]:
    """The trips that began in each period. The last period runs past midnight to the first."""
    if problem.hours is None:
        raise InputError(f"{problem.source}: a fit by time of day needs each trip's `entry` stamp. Add that column.")
    problem.refuse(np.isnan(problem.hours), "a fit by time of day needs the trip's entry stamp. Fill it in.")
    minutes = np.unique(np.rint(np.multiply(hours, 60)).astype(int) % 1440)
    labels = [f"{minute // 60:02}:{minute % 60:02}" for minute in minutes]
    period_of = (np.searchsorted(minutes, problem.hours * 60 + 1e-9, side="right") - 1) % len(minutes)
    names = [f"{begin}-{end}" for begin, end in zip(labels, np.roll(labels, -1), strict=True)]
    return {name: problem.only(period_of == index) for index, name in enumerate(names)}
