"""One call for the whole job."""

from collections.abc import Sequence
from dataclasses import replace

from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_choice, check_level
from jtomo.base.result import Result, summary
from jtomo.base.tables import with_held_out
from jtomo.chains import Sampling
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, host_generator, seed_of
from jtomo.flows.em import posterior_mode
from jtomo.flows.fit import Task
from jtomo.flows.hamiltonian import sample_means
from jtomo.flows.hyper import disagreement, suspects
from jtomo.flows.laplace import find_mode
from jtomo.flows.mcmc import sample_flows
from jtomo.flows.mle import maximise_likelihood
from jtomo.flows.model import FlowModel, Learnable
from jtomo.flows.moments import match_moments
from jtomo.flows.problem import FlowProblem
from jtomo.flows.system import System

_METHODS = {
    "mcmc": sample_flows,
    "em": posterior_mode,
    "mle": maximise_likelihood,
    "moments": match_moments,
    "map": find_mode,
    "nuts": sample_means,
}


@job
def estimate(
    problem: FlowProblem,
    key: Seed = 0,
    *,
    method: str = "mcmc",
    model: str = "poisson",
    prior_weight: Learnable = "learn",
    count_error: Learnable = 0.0,
    reconstruction: str = "posterior",
    proposal: str = "fitted",
    basis: str = "adaptive",
    holdout: float | Sequence[str] = 0.0,
    forecast: int = 1,
    level: float = 0.95,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate route flows and their means from link counts.

    Args:
        problem: Routes, counts and perhaps a prior.
        key: A seed, or a JAX key.
        method: `mcmc` (Hazelton), `em` (Li), `mle` (stochastic EM), `moments` (Vardi), `map` or `nuts`.
        model: `poisson`, or `negbin` with variance (1 + dispersion) × mean.
        prior_weight: A number B, for route means that are Gamma(B × prior, B). `learn` estimates B, and growth
            overall, by origin and by destination.
        count_error: The counts' relative standard deviation, or `learn`. It applies to counts without an `sd`.
        reconstruction: For `em`, the form of the actual flows: `posterior`, `entropy` or `least-squares`.
        proposal: For `mcmc`, `fitted` or the published `uniform`.
        basis: For `mcmc`, `adaptive`, or Tebaldi and West's `fixed` basis of the first independent routes.
        holdout: Counted links to leave out of the fit and to judge it by: their ids, or a share to pick at random.
        forecast: How many coming periods to predict.
        level: The probability in each interval.
        sampling: Chains, draws, time and checkpoints.
    """
    clock, sampling = Clock(), sampling or Sampling()
    check_choice("method", method, tuple(_METHODS))
    check_level(level)
    if forecast < 0:
        raise InputError(f"forecast is {forecast}. Give a number of periods from 0 up.")
    options = {
        "method": method,
        "model": model,
        "prior_weight": prior_weight,
        "count_error": count_error,
        "reconstruction": reconstruction,
        "proposal": proposal,
        "basis": basis,
        "holdout": holdout,
        "forecast": forecast,
        "level": level,
    }
    counts = problem.counts
    fitted, held_out = counts.hold_out(holdout, host_generator(key, 2))
    problem = replace(problem, counts=fitted)
    bayesian = method not in ("mle", "moments")
    flow_model = FlowModel.of(problem, model, prior_weight, count_error, uses_prior=bayesian)
    if method in ("em", "mle", "moments"):
        flow_model.require_exact_counts(f"--method {method}")
    if method in ("em", "moments") and model != "poisson":
        raise InputError(f"--method {method} is for Poisson flows. For --model negbin use mcmc, mle, map or nuts.")
    System(flow_model).check(whole=False)
    task = Task(flow_model, key, options, sampling, clock)
    fit = _METHODS[method](task)
    tables = fit.tables(flow_model, forecast)
    warnings = flow_model.warnings + fit.warnings
    links = tables["link_flows"] = with_held_out(tables["link_flows"], counts, held_out)
    if flow_model.noisy.any():
        scores = disagreement(task.hyper)
        links["disagreement"] = replace(flow_model.counts, values=abs(scores)).on(links["link"].unique()).ravel()
        warnings += suspects(flow_model, scores)
    details = summary(
        "flows",
        method,
        options=options | sampling.options(),
        seed=seed_of(key),
        clock=clock,
        converged=fit.converged,
        warnings=warnings,
        **fit.details,
    )
    return Result(tables, details, fit.draws)
