"""One matrix by either method, from totals that may be fractional, noisy, unknown or counted run by run."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError
from jtomo.base.tables import Estimates, from_draws, parameter_table
from jtomo.chains import Outcome, Task
from jtomo.chains.keys import host_generator
from jtomo.matrix.lines.line import Line
from jtomo.matrix.lines.runs import pattern_of, sample_runs
from jtomo.matrix.margins import ROUNDED, balanced
from jtomo.matrix.mcmc.run import sample_matrix
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point.fit import PointEstimate, balance_matrix, point_outcome
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.region import Region
from jtomo.matrix.tables import draws_outcome
from jtomo.matrix.totals.adjustment import Adjustment, with_totals
from jtomo.matrix.totals.reconcile import Totals, margins_of, reconcile

# Furness counts fractional totals in a unit so small that they add up to at most this many.
_FINE_UNITS = 10**8
_MOST_SPREAD_DRAWS = 2048


def solve(task: Task, problem: MatrixProblem, options: ModelOptions, line: Line | None = None) -> Outcome:
    totals = np.r_[problem.departures, problem.arrivals][None] if line is None else line.totals
    adjustment, warnings = None, []
    if options.total_error or np.isnan(totals).any():
        adjustment = Adjustment.of(problem, totals, options)
        totals, warnings = adjustment.adjusted, adjustment.warnings
    elif len(totals) > 1:
        totals, warnings = _balanced_runs(totals, options.balance, problem.source[0].name)
    if adjustment is not None or line is not None:
        problem = with_totals(problem, totals.sum(axis=0).round(7))
    sampled = task.options["method"] == "mcmc"
    region = options.region(problem) if sampled else _unrounded(problem, options)
    warnings = [note for note in region.warnings if adjustment is None or ROUNDED not in note] + warnings
    if line is not None and len(totals) > 1:
        outcome = _by_runs(task, region, options, totals, line)
    else:
        outcome = (sample_matrix if sampled else balance_matrix)(task, region, options)
    if adjustment is not None:
        outcome = _with_adjustment(task, region, outcome, adjustment, options.total_error == "learn")
    return outcome._replace(warnings=warnings + outcome.warnings)


def _balanced_runs(totals: Totals, balance: str | None, name: str) -> tuple[Totals, list[str]]:
    runs = [
        balanced(boardings, alightings, balance, name) for boardings, alightings in totals.reshape(len(totals), 2, -1)
    ]
    notes = [note for _, own in runs for note in own]
    return np.array([np.concatenate(sides) for sides, _ in runs]), [
        f"{note} So was each such run." for note in notes[:1]
    ]


def _unrounded(problem: MatrixProblem, options: ModelOptions) -> Region:
    """Fractional totals as they are, unless only their rounding lets a matrix meet them."""
    sides, notes = balanced(problem.departures, problem.arrivals, options.balance, problem.source[0].name)
    total = (sides[0].sum() + sides[1].sum()) / 2
    if not (np.concatenate(sides) % 1).any() or not all(side.any() for side in sides) or total > _FINE_UNITS:
        return options.region(problem)
    units = 10 ** np.floor(np.log10(_FINE_UNITS / total))
    fine = np.concatenate([side * (units * total / side.sum()) for side in sides]).round(4)
    try:
        region = options.region(with_totals(problem, fine))
    except InputError:
        return options.region(problem)
    return replace(
        region,
        problem=problem,
        departures=region.departures / units,
        arrivals=region.arrivals / units,
        warnings=[note for note in region.warnings if ROUNDED not in note] + notes,
    )


def _by_runs(task: Task, region: Region, options: ModelOptions, totals: Totals, line: Line) -> Outcome:
    pattern = pattern_of(task, region, options, totals, line.served)
    if task.options["method"] == "mcmc":
        draws, doubts, details = sample_runs(task, pattern, totals)
        tables, dataset = draws_outcome(region, draws, options.stated, region.survey, task.level)
        return Outcome(tables, not doubts, doubts, details, dataset)
    # All but exact, since printed averages need not add up.
    trips = reconcile(pattern.centre, totals, 1e-6)
    met = bool(np.abs(margins_of(trips) - totals).max() < 0.5)
    doubts = [] if met else ["Not converged: a run's totals are missed. Check that the costs allow its trips."]
    summed = region.restrict(trips.sum(axis=0))
    return point_outcome(region, PointEstimate(summed, region.survey, options.stated, doubts, met))


def _with_adjustment(task: Task, region: Region, outcome: Outcome, adjustment: Adjustment, learned: bool) -> Outcome:
    tables, dataset, totals = outcome.tables, outcome.draws, Estimates(adjustment.adjusted.sum(axis=0))
    if dataset is not None:
        stride = 1 if task.sampling.draws else -(-dataset.sizes["chain"] * dataset.sizes["draw"] // _MOST_SPREAD_DRAWS)
        draws = {str(name): values.to_numpy()[:, ::stride] for name, values in dataset.items() if name != "mean_cost"}
        draws["trips"] = adjustment.spread(draws["trips"], host_generator(task.key, 3))
        spread, dataset = draws_outcome(region, draws, {}, None, task.level)
        both = pd.concat([spread["parameters"], tables["parameters"]], ignore_index=True)
        spread["parameters"] = both.drop_duplicates("parameter")
        spread["od_flows"] = tables["od_flows"].assign(**{name: spread["od_flows"][name] for name in Estimates._fields})
        tables, totals = spread, from_draws(margins_of(draws["trips"]), task.level)
        outcome.details["draws"] = dataset.sizes["draw"]
    if learned:
        error = parameter_table({"total_error": from_draws(adjustment.errors[None], task.level)})
        tables["parameters"] = pd.concat([tables["parameters"], error], ignore_index=True)
    return outcome._replace(
        tables=tables | {"adjusted_totals": adjustment.table(region.problem, totals)}, draws=dataset
    )
