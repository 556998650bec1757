"""One call for the whole job."""


from jtomo.base.clock import Clock
from jtomo.base.errors import InputError, check_choice, check_level
from jtomo.base.result import Result, summary
from jtomo.chains import Sampling
from jtomo.chains.job import job
from jtomo.chains.keys import Seed, seed_of
from jtomo.flows.hyper import disagreement, fit_hyper, suspects
from jtomo.flows.mcmc import sample_flows
from jtomo.flows.model import FlowModel, Learnable
from jtomo.flows.problem import FlowProblem

METHODS = ("mcmc", "em", "mle", "moments", "map", "nuts")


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
        forecast: How many coming periods to predict.
        level: The probability in each interval.
        sampling: Chains, draws, time and checkpoints.
    """
    clock, sampling = Clock(), sampling or Sampling()
    check_choice("method", method, METHODS)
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
        "forecast": forecast,
        "level": level,
    }
    flow_model = FlowModel.of(problem, model, prior_weight, count_error)
    hyper = fit_hyper(flow_model)
    fit = sample_flows(flow_model, hyper, key, options, sampling, clock)
    tables, warnings = fit.tables(flow_model, forecast), flow_model.warnings + fit.warnings
    if flow_model.noisy.any():
        scores = disagreement(hyper)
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
