"""One call for the whole job."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jtomo.base.count_rows import length_details, on_the_clock, span_tables
from jtomo.base.counts import LONGEST_FORECAST, Learnable
from jtomo.base.errors import InputError, check_choice, check_type, check_whole, option
from jtomo.base.result import Result
from jtomo.chains import Outcome, Sampling, Task
from jtomo.chains.job import job
from jtomo.chains.keys import Seed
from jtomo.flows.cross_validation import cross_validate
from jtomo.flows.estimators.detector_errors import Screened, detectors
from jtomo.flows.estimators.empirical_bayes import disagreement, suspects
from jtomo.flows.estimators.li_em import posterior_mode
from jtomo.flows.estimators.map import find_mode
from jtomo.flows.estimators.nuts import sample_means
from jtomo.flows.estimators.stochastic_em import maximise_likelihood
from jtomo.flows.estimators.vardi import match_moments
from jtomo.flows.likelihood.across_periods import system_of
from jtomo.flows.mcmc.run import sample_flows
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem
from jtomo.flows.roads.problem import RoadProblem
from jtomo.flows.tables import Fit
from jtomo.flows.task import FlowTask


class _Method(NamedTuple):
    fit: Callable[[FlowTask], Fit]
    uses_prior: bool = True
    allows_errors: bool = True
    allows_negbin: bool = True
    allows_uneven: bool = False


_METHODS = {
    "mcmc": _Method(sample_flows, allows_uneven=True),
    "em": _Method(posterior_mode, allows_errors=False, allows_negbin=False),
    "mle": _Method(maximise_likelihood, uses_prior=False, allows_errors=False),
    "moments": _Method(match_moments, uses_prior=False, allows_errors=False, allows_negbin=False),
    "map": _Method(find_mode, allows_uneven=True),
    "nuts": _Method(sample_means, allows_uneven=True),
}


@job
def estimate(
    problem: FlowProblem | RoadProblem,
    key: Seed = 0,
    *,
    method: str | None = None,
    model: str = "poisson",
    prior_weight: Learnable = "learn",
    count_error: Learnable | None = None,
    reconstruction: str = "posterior",
    proposal: str = "fitted",
    basis: str = "adaptive",
    holdout: float | Sequence[str] = 0.0,
    forecast: int = 1,
    level: float = 0.95,
    sampling: Sampling | None = None,
    period_minutes: float | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Result:
    """Estimate route flows and their means from link counts.

    Args:
        problem: Counts, with routes and perhaps a prior, or with a road network and a prior.
        key: A seed, or a JAX key.
        method: `mcmc` (Hazelton), `em` (Li), `mle` (stochastic EM), `moments` (Vardi), `map` or `nuts`.
            By default `mcmc`. A problem without routes has its own method, `equilibrium`.
        model: `poisson`, or `negbin` with variance (1 + dispersion) × mean.
        prior_weight: A number B, for route means that are Gamma(B × prior, B). `learn` estimates B, and growth
            overall, by origin and by destination.
        count_error: The counts' relative standard deviation, or `learn`. It applies to counts without an `sd`.
            By default 0 with routes, and `learn` without.
        reconstruction: For `em`, the form of the actual flows: `posterior`, `entropy` or `least-squares`.
        proposal: For `mcmc`, `fitted` or the published `uniform`.
        basis: For `mcmc`, `adaptive`, or Tebaldi and West's `fixed` basis of the first independent routes.
        holdout: Counted links to leave out of the fit and to judge it by: their ids, or a share to pick at random.
        forecast: How many coming periods to predict.
        level: The probability in each interval.
        sampling: Chains, draws, time and checkpoints.
        period_minutes: The length of a period, to which hourly capacities are scaled. By default the counts' own.
        toll_weight: Without routes: the time that a unit of toll is worth.
        distance_weight: Without routes: the time that a unit of length is worth.

    Returns:
        The tables `od_means`, `route_means`, `od_flows`, `route_flows`, `link_flows`, `forecast` and `parameters`,
        and `count_totals` if some counts cover several periods.
    """
    check_whole("forecast", forecast, 0, LONGEST_FORECAST)
    pricing = {"period_minutes": period_minutes, "toll_weight": toll_weight, "distance_weight": distance_weight}
    if isinstance(problem, RoadProblem):
        from jtomo.flows.roads.estimate import through_equilibrium  # Only this method needs `assignment`.

        _check_for_roads(method=method, model=model, prior_weight=prior_weight)
        options = {
            "count_error": "learn" if count_error is None else count_error,
            "holdout": holdout,
            "forecast": forecast,
        }
        task = Task.begin("flows", key, sampling, method="equilibrium", level=level, **options, **pricing)
        return task.result(through_equilibrium(problem, task))
    if toll_weight is not None or distance_weight is not None:
        raise InputError(
            "Tolls and distance decide the routes, and these are given. Price them where routes are found."
        )
    method, count_error = method or "mcmc", 0.0 if count_error is None else count_error
    check_type("problem", problem, FlowProblem, "Make one with jtomo.read_flows.")
    check_choice("method", method, tuple(_METHODS))
    task = Task.begin(
        "flows",
        key,
        sampling,
        method=method,
        model=model,
        prior_weight=prior_weight,
        count_error=count_error,
        reconstruction=reconstruction,
        proposal=proposal,
        basis=basis,
        holdout=holdout,
        forecast=forecast,
        level=level,
    )
    chosen, held_out = _METHODS[method], task.hold_out(problem.counts)
    problem = replace(problem, counts=held_out.fitted_on(problem.routes))
    screened = Screened.of(problem.counts, count_error, discounts=not task.resumes_released)
    flow_model = FlowModel.of(
        replace(problem, counts=screened.kept),
        model,
        prior_weight,
        count_error,
        chosen.uses_prior,
        task.resumes_released,
        chosen.allows_uneven,
    )
    if not chosen.allows_errors:
        flow_model.require_exact_counts(option("method", method))
    if model == "negbin" and not chosen.allows_negbin:
        raise InputError(
            f"{option('method', method)} is for Poisson flows. For {option('model', model)} use mcmc, mle, map or nuts."
        )
    system_of(flow_model).check(whole=False)

    task = FlowTask(**vars(task), given=flow_model)
    fit = chosen.fit(task)
    tables, warnings = (
        fit.tables(flow_model, problem.counts, forecast),
        flow_model.warnings + screened.warnings + fit.warnings,
    )
    links = tables["link_flows"] = held_out.restore(tables["link_flows"])
    if flow_model.noisy.any():
        scores = disagreement(task.hyper)
        links["disagreement"] = flow_model.period_counts.on(
            links["link"].unique(), flow_model.by_period(abs(scores))
        ).ravel()
        warnings += suspects(flow_model.counts.links, scores)
        if count_error == "learn" and flow_model.spans is None:
            tables["detectors"] = detectors(task.hyper.around, task.hyper.whitened, screened, level)
    details = fit.details | held_out.details | length_details(problem.counts, period_minutes)
    if chosen.uses_prior:
        predicted, verdict, doubts = cross_validate(task.hyper, tables["od_means"]["estimate"].to_numpy())
        links["cross_validated"] = problem.counts.on(links["link"].unique(), predicted).ravel()
        details, warnings = details | verdict, warnings + doubts
    tables |= span_tables(held_out.counts, links, held_out.links)
    return task.result(Outcome(tables, fit.converged, warnings, details, on_the_clock(fit.draws, problem.counts)))


def _check_for_roads(**options: object) -> None:
    allowed = {"method": (None, "equilibrium", "map"), "model": ("poisson",), "prior_weight": ("learn",)}
    for name, value in options.items():
        if value not in allowed[name]:
            raise InputError(
                f"{option(name, value)} needs routes. Leave it out to estimate through the equilibrium, or first find "
                f"the equilibrium's routes and give them as {option('routes')}."
            )
