"""A matrix and the loads for each line and direction."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jtomo.base.errors import InputError, option
from jtomo.base.tables import Estimates, from_draws, table
from jtomo.chains import Outcome, Task
from jtomo.matrix.lines.line import Line
from jtomo.matrix.lines.stops import problem_of
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.solve import solve


def solve_lines(task: Task, problem: MatrixProblem, options: ModelOptions) -> Outcome:
    """With several lines, tables begin with `line, direction`, and the names in the draws end in the line's number."""
    lines = problem.lines or ()
    if not options.total_error:
        for line in lines:
            line.check_loads(options.balance is not None)
    if len(lines) == 1:
        return _solve_line(task, problem, options, lines[0])
    if options.proportions is not None:
        raise InputError(f"proportions are for one line. Choose it with {option('where')}.")
    quiet = replace(problem, notes=())
    outcomes = [_solve_line(_own_checkpoint(task, n), quiet, options, line) for n, line in enumerate(lines, 1)]
    tables, warnings = {}, {}
    draws: list[xr.Dataset] = []
    for number, (line, outcome) in enumerate(zip(lines, outcomes, strict=True), 1):
        for name, rows in outcome.tables.items():
            keyed = rows.assign(line=line.name, direction=line.direction)
            tables.setdefault(name, []).append(keyed[["line", "direction", *rows]])
        if outcome.draws is not None:
            draws.append(outcome.draws.rename({n: f"{n}_{number}" for n in outcome.draws.variables}))
        for warning in outcome.warnings:
            warnings.setdefault(warning, []).append(f"{line.name} {line.direction}".strip())
    worst = max(outcomes, key=lambda outcome: (not outcome.converged, outcome.details.get("max_rhat", 0)))
    notes = [text if len(at) == len(lines) else f"Line {', '.join(at)}: {text}" for text, at in warnings.items()]
    return Outcome(
        {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()},
        worst.converged,
        [*problem.notes, *notes],
        worst.details | {"lines": [{"line": line.name, "direction": line.direction} for line in lines]},
        xr.merge(draws) if draws else None,
    )


def loads_of(trips: np.ndarray) -> np.ndarray:
    """The riders between each stop and the next, from arrays that end in (origin, destination)."""
    return np.maximum(np.cumsum(trips.sum(axis=-1) - trips.sum(axis=-2), axis=-1)[..., :-1], 0)


def _solve_line(task: Task, problem: MatrixProblem, options: ModelOptions, line: Line) -> Outcome:
    outcome, stops = solve(task, problem_of(problem, line), options, line), line.labels
    if outcome.draws is None:
        loads = Estimates(loads_of(outcome.tables["od_flows"]["estimate"].to_numpy().reshape(len(stops), -1)))
    else:
        loads = from_draws(loads_of(outcome.draws["trips"].to_numpy()), task.level)
    segments = pd.DataFrame({"from_stop": stops[:-1], "to_stop": stops[1:]})
    return outcome._replace(tables=outcome.tables | {"loads": table(loads, segment=segments)})


def _own_checkpoint(task: Task, number: int) -> Task:
    if task.sampling.checkpoint is None:
        return task
    path = Path(task.sampling.checkpoint)
    return replace(task, sampling=replace(task.sampling, checkpoint=path.with_stem(f"{path.stem}_{number}")))
