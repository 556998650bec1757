"""Between a problem whose zones are stops, and the matrix of one line."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.base.errors import InputError, counted
from jtomo.matrix.lines.line import Line
from jtomo.matrix.problem import MatrixProblem


def as_line(problem: MatrixProblem) -> MatrixProblem:
    """Take the zones as the stops of one line, in order."""
    if problem.lines is not None:
        return problem
    if list(problem.origins) != list(problem.destinations) or len(problem.origins) < 2:
        raise InputError("A line needs two stops or more, and the same ones as origins and as destinations.")
    served = np.ones((1, len(problem.origins)), bool)
    return replace(problem, lines=(Line(problem.origins, problem.departures[None], problem.arrivals[None], served),))


def problem_of(problem: MatrixProblem, line: Line) -> MatrixProblem:
    """Trips go to later stops only. Without costs, a trip costs the number of stops that it rides."""
    places = pd.Index(problem.origins).get_indexer(pd.Index(line.stops))
    pairs = np.ix_(places, places)
    ridden = np.arange(len(places)) - np.arange(len(places))[:, None]
    costs = np.where(ridden > 0, ridden if problem.costs is None else problem.costs[pairs], np.inf)
    survey, notes = None, list(problem.notes)
    if problem.survey is not None:
        # On a loop, a surveyed trip is the shortest ride between its two stops.
        ids = (places[:, None] * len(problem.origins) + places).ravel()
        order = np.argsort(np.where(ridden > 0, ridden, np.inf), axis=None, kind="stable")
        shortest = np.isin(np.arange(len(ids)), order[np.unique(ids[order], return_index=True)[1]])
        survey = problem.survey[pairs] * shortest.reshape(ridden.shape)
        if backwards := survey[ridden <= 0].sum():
            notes.append(f"Left out {counted(backwards, 'surveyed trip')} to no later stop of the line.")
        survey = survey * (ridden > 0)
    on, off = np.split(line.totals.sum(axis=0), 2)
    return MatrixProblem(
        line.labels, line.labels, on, off, costs, survey, problem.lengths, notes, problem.source, (line,)
    )
