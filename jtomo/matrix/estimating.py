"""One call for the whole job."""

import dataclasses
from typing import Any

import numpy as np

from jtomo.base.clock import Clock
from jtomo.base.errors import check_choice, check_level
from jtomo.base.result import Result, summary
from jtomo.chains import Sampling
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, seed_of
from jtomo.matrix.fit import fit_furness
from jtomo.matrix.mcmc import sample_matrix
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.problem import MatrixProblem

METHODS = ("mcmc", "furness")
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
        level: The probability in each interval.
        sampling: Chains, draws, time and checkpoints.
    """
    clock, sampling = Clock(), sampling or Sampling()
    check_choice("method", method, METHODS)
    check_level(level)
    seed = seed_of(key)
    options = ModelOptions(
        model=model,
        beta=beta,
        alpha=alpha,
        deterrence=deterrence,
        proportions=None if proportions is None else np.asarray(proportions, float),
        concentration=concentration,
        survey_weight=survey_weight,
        balance=balance,
    )
    region = options.region(problem)
    warnings = list(region.warnings)
    if model == "dirichlet" and options.known:
        warnings.append("The dirichlet model has no deterrence, so the stated one was not used.")
    if model != "fixed" and (method == "mcmc" or model == "dirichlet") and survey_weight == 1:
        warnings += _expanded(problem.survey)
    if method == "furness":
        fit = fit_furness(region, options, clock)
    else:
        fit = sample_matrix(region, options, key, level, sampling, clock)
    given = dataclasses.asdict(dataclasses.replace(options, proportions=None)) | {
        "proportions": proportions is not None
    }
    details = summary(
        "matrix",
        method,
        options={"method": method, **given, "level": level} | sampling.options(),
        seed=seed,
        clock=clock,
        converged=fit.converged,
        warnings=warnings + fit.warnings,
        **fit.details,
    )
    return Result(fit.tables, details, fit.draws)


def _expanded(survey: np.ndarray | None) -> list[str]:
    """Counts of trips are whole numbers, and where many pairs have none, some have just one or two."""
    if survey is None or not survey.any():
        return []
    seen = survey[survey > 0]
    gapped = seen.min() > 2 and min(len(seen), (survey == 0).sum() - len(survey)) >= _ENOUGH_TO_JUDGE
    warning = (
        "The survey looks scaled or expanded, but its numbers are taken as trips that were seen, which sets how far "
        "it is trusted. Give --survey-weight: the trips seen, divided by the survey's total."
    )
    return [warning] * bool(gapped or (seen % 1 != 0).any())
