"""Run the matrix sampler, and summarise its draws."""

from functools import partial

import numpy as np

from jtomo.base.errors import InputError, option
from jtomo.base.tables import from_draws
from jtomo.chains import Outcome, Plan, Run, Task, memory
from jtomo.matrix.mcmc.init import build, model_of, types_of
from jtomo.matrix.mcmc.kernel import MatrixSampler
from jtomo.matrix.model import Model
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.region import Region
from jtomo.matrix.tables import cost_summaries, draws_outcome

# The moves, the mixture and the diagnostics take about this much for each pair, before any draw is kept.
_BYTES_A_PAIR = 8000
_FEW_DRAWS = 1100
# Every chain pays for warm-up, but a device needs 16 of them to sweep at full speed.
_SMALL, _LARGE = 2**11, 2**15


def sample_matrix(task: Task, region: Region, options: ModelOptions) -> Outcome:
    cells = region.support.size
    if cells * _BYTES_A_PAIR > (free := memory.available()):
        raise InputError(
            f"Sampling {cells:,} pairs needs about {cells * _BYTES_A_PAIR / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Merge zones, or use {option('method', 'furness')}."
        )
    model = model_of(region, options, task.key)
    sampler, start = build(region, model, task.key, types_of(region), task.resumes_released)
    # A step of the hierarchical model is several sweeps.
    mixed = options.model == "hierarchical"
    plan = Plan(
        chains=64 if cells <= _SMALL else 32,
        warmup=[(4 if cells > _LARGE else 8) * (1 if mixed else 5)] * 3,
        thin=1 if mixed else 4,
        name=lambda quantity: _name(region, model, quantity),
        inputs=(region.problem, options),
        reported=partial(_reported, region),
        advice=f"Or use {option('method', 'furness')}.",
    )
    run = task.sample(sampler, start, plan)
    assert isinstance(run.sampler, MatrixSampler)
    errors = np.sqrt(run.variance / np.maximum(run.diagnostics.ess, 1))
    doubts = run.sampler.law.doubts(run.mean[cells + 1 :], errors[cells + 1 :])
    converged = run.converged and model.identified and not doubts
    details = run.details | {"sweeps_per_step": int(run.sampler.law.sweeps())}
    return _summarise(region, model, run, task)._replace(
        converged=converged, warnings=model.warnings + run.warnings + doubts, details=details
    )


def _reported(region: Region, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The parameters and the trip lengths. Every pair is monitored at every step already."""
    scalars = {name: values for name, values in draws.items() if name != "trips"}
    return (
        scalars
        if region.problem.costs is None
        else scalars | {"trip_lengths": cost_summaries(region, draws["trips"])[1]}
    )


def _summarise(region: Region, model: Model, run: Run, task: Task) -> Outcome:
    trips, level = run.draws["trips"], task.level
    flows = from_draws(trips, level)
    if not task.sampling.draws and run.details["thin"] > 1 and trips.shape[0] * trips.shape[1] < _FEW_DRAWS:
        # Few draws of a large matrix can be kept, while the running moments have seen every step.
        mean, variance = (
            part[: region.support.size].reshape(region.support.shape) for part in (run.mean, run.variance)
        )
        flows = flows._replace(estimate=region.expand(mean), sd=region.expand(np.sqrt(variance)))
    tables, draws = draws_outcome(region, run.draws, model.held, model.seed, level, flows)
    return Outcome(tables, run.converged, run.warnings, run.details, draws)


def _name(region: Region, model: Model, quantity: int) -> str:
    """Words for one of the quantities in `MatrixSampler.monitor`."""
    if quantity < region.support.size:
        return f"trips from {region.pair_name(quantity)}"
    return ("the mean cost", *model.law.names)[quantity - region.support.size]
