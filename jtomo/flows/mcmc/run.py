"""The method `mcmc`: run the route-flow sampler, and summarise its draws."""

from functools import partial

import numpy as np

from jtomo.base.errors import option
from jtomo.chains import Plan
from jtomo.flows.likelihood.across_periods import system_of
from jtomo.flows.mcmc.init import build
from jtomo.flows.mcmc.kernel import FlowSampler
from jtomo.flows.model import FlowModel, Scales
from jtomo.flows.tables import Fit, fit_from_draws, reported
from jtomo.flows.task import FlowTask


def sample_flows(task: FlowTask) -> Fit:
    model, options = task.model, task.options
    sampler, start = build(model, task.hyper, task.key, options["proposal"], options["basis"], task.resumes_released)
    simple = sampler.collapsed and not model.learned
    size = len(sampler.anchor) + model.grows * len(model.prior) // 4
    # Every chain pays for warm-up, so the larger the problem and the slower it mixes, the fewer they are.
    plan = Plan(
        chains=int(np.clip(2 ** np.floor(np.log2((2**17 if simple else 2**14) / size)), 32, 256)),
        warmup=(40, 40, 60) if simple else (40, 60) if sampler.keeps_basis else (100, 100, 200),
        # Where it costs little, the draws of a run that stops by itself are spaced to be nearly independent.
        thin=(3 if simple and not task.resumes_released else 4)
        if task.sampling.draws
        else int(np.clip(2048 // size, 4, 12)),
        name=lambda quantity: _name(model, sampler, quantity),
        inputs=(model.problem, options),
        reported=partial(reported, model),
        advice=f"Or use {option('method', 'map')}.",
    )
    return fit_from_draws(task, task.sample(sampler, start, plan))


def _name(model: FlowModel, sampler: FlowSampler, quantity: int) -> str:
    """Words for one of the quantities in `FlowSampler.monitor`."""
    if quantity < len(sampler.anchor):
        period, place = divmod(quantity, len(sampler.anchor) // len(model.labels))
        when = f" in period {model.labels[period]}" if len(model.labels) > 1 else ""
        if place < model.groups:
            return model.group_name(place) + when
        return system_of(model).volume_name(period, place - model.groups)
    names = [Scales._fields[scale] for scale in sampler.sampled] + model.effect_names
    quantity -= len(sampler.anchor)
    return names[quantity] if quantity < len(names) else f"the mean of {model.group_name(quantity - len(names))}"
