"""One call for the whole job."""

from typing import Any

import numpy as np

from jtomo.base.errors import check_choice, check_type, option
from jtomo.base.result import Result
from jtomo.chains import Sampling, Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed
from jtomo.matrix.lines.estimate import solve_lines
from jtomo.matrix.lines.stops import as_line
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.solve import solve

_METHODS = "mcmc", "furness"
_ENOUGH_TO_JUDGE = 20


@job
def estimate(
    problem: MatrixProblem,
    key: Seed = 0,
    *,
    method: str = "mcmc",
    model: str = "hierarchical",
    beta: float | None = None,
    alpha: float | None = None,
    deterrence: str = "exponential",
    proportions: Any = None,
    concentration: float = 1.0,
    survey_weight: float = 1.0,
    balance: str | None = None,
    line: bool | None = None,
    total_error: float | str | None = None,
    level: float = 0.95,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate a trip matrix from its zone totals.

    Args:
        problem: Totals, and perhaps costs, a survey and trip lengths.
        key: A seed, or a JAX key.
        method: `mcmc`, or `furness` for a point estimate alone.
        model: `hierarchical`, or Carvalho's `fixed`, `dirichlet` or `gravity`.
        beta: A known β in the deterrence exp(−βc) c^−α.
        alpha: A known α.
        deterrence: The form to fit: `exponential` (β), `power` (α) or `combined` (both).
        proportions: Known proportions at any scale, shaped (origin, destination), as from a logit model.
        concentration: For `dirichlet`, the prior's π for every pair.
        survey_weight: How many trips were seen for each one in the survey and the lengths. It is under 1 for a
            survey that was expanded to the population.
        balance: The sum to keep where the totals disagree: `departures`, `arrivals` or `mean`.
        line: Whether the zones are the stops of one direction of a line, in order. A problem that was read as lines
            needs no telling.
        total_error: The relative sd of each total, or `learn`. Without it, totals are exact.
        level: The probability in each interval.
        sampling: Chains, draws, time and checkpoints.

    Returns:
        A result with `od_flows`, `parameters` and, given costs, `trip_lengths`. Lines add `loads`, and noisy or
        unknown totals add `adjusted_totals`. Under `mcmc` it has draws too.
    """
    check_type("problem", problem, MatrixProblem, "Make one with jtomo.read_matrix.")
    check_choice("method", method, _METHODS)
    options = ModelOptions(
        model=model,
        beta=beta,
        alpha=alpha,
        deterrence=deterrence,
        proportions=proportions,
        concentration=concentration,
        survey_weight=survey_weight,
        balance=balance,
        total_error=total_error,
    )
    problem = as_line(problem) if line else problem
    stated = vars(options) | {"proportions": proportions is not None, "line": problem.lines is not None or None}
    task = Task.begin("matrix", key, sampling, method=method, **stated, level=level)
    warnings = []
    if model == "dirichlet" and options.known:
        warnings.append("The dirichlet model has no deterrence, so the stated one was not used.")
    if options.stated and max(options.stated.values()) <= 0 and min(options.stated.values()) < 0:
        warnings.append(
            "A negative deterrence favours costly trips. It is exp(-beta × cost), so beta is usually positive."
        )
    size_matters = model == "dirichlet" or (model != "fixed" and method == "mcmc")
    if size_matters and survey_weight == 1 and _looks_expanded(problem.survey):
        warnings.append(
            "The survey looks scaled or expanded, but its numbers are taken as trips that were seen, which sets how far "
            f"it is trusted. Give {option('survey_weight')}: the trips seen, divided by the survey's total."
        )
    outcome = (solve if problem.lines is None else solve_lines)(task, problem, options)
    return task.result(outcome._replace(warnings=warnings + outcome.warnings))


def _looks_expanded(survey: np.ndarray | None) -> bool:
    """Counts of trips are whole numbers, and where many pairs have none, some have just one or two."""
    if survey is None or not survey.any():
        return False
    seen = survey[survey > 0]
    gapped = seen.min() > 2 and min(len(seen), (survey == 0).sum() - len(survey)) >= _ENOUGH_TO_JUDGE
    return bool(gapped or (seen % 1 != 0).any())
