"""`--method gibbs` and `--method nuts`: run chains from about the mode, and label their draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Key

from jtomo.chains import Plan, Run, Task
from jtomo.chains.keys import host_generator
from jtomo.chains.nuts import Nuts, Target, divergence_warnings
from jtomo.chains.run import posterior
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.dynamic.inference.gibbs import DRAWN, Gibbs
from jtomo.dynamic.inference.lbfgs import log_posterior
from jtomo.dynamic.inference.map import Mode
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space.design import Design
from jtomo.dynamic.state_space.parameters import SHARED, Prior

_GIBBS_WARMUP, _NUTS_WARMUP = 200, 150
_ADVICE = "Allow more time with --max-seconds and --resume, or use --method map."


class Marginal(Target):
    """The posterior of the parameters, with the flows integrated out by the filter and drawn afterwards."""

    design: Design
    prior: Prior

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        return log_posterior(self.design, self.prior, position)

    def draw(self, key: Key[Array, ""], position: Float[Array, " size"]) -> dict[str, Array]:
        parameters = self.prior.parameters(position)
        return parameters._asdict() | {"flows": self.design.draw(key, parameters).flows}


def sample(task: Task, model: DynamicModel, mode: Mode) -> Run:
    positions = mode.position + host_generator(task.key, 1).normal(0, 0.5, (SUPERCHAINS, len(mode.position)))
    inputs = model.series.problem, task.options
    if task.options["method"] == "nuts":
        nuts = Nuts(Marginal(mode.design, model.prior), _NUTS_WARMUP)
        name = _namer(model, [f"shared parameter {number + 1}" for number in range(SHARED)], nuts=True)
        plan = Plan(chains=SUPERCHAINS, warmup=(_NUTS_WARMUP,), name=name, inputs=inputs, advice=_ADVICE)
        with task.clock.phase("compile"):
            first = nuts.start(positions, SUPERCHAINS)
        run = task.sample(nuts, _repeated(first), plan)
        return replace(run, warnings=run.warnings + divergence_warnings(run))
    scattered = jax.device_get(_parameters_of_each(model.prior, positions))
    first = {name: getattr(scattered, name) for name in DRAWN}
    first["flows"] = np.broadcast_to(mode.design.offset, (SUPERCHAINS, *mode.design.offset.shape))
    plan = Plan(chains=SUPERCHAINS, warmup=(_GIBBS_WARMUP,), name=_namer(model, []), inputs=inputs, advice=_ADVICE)
    gibbs = Gibbs(mode.design, model.prior, mode.parameters)
    return task.sample(gibbs, _repeated(first), plan)


def labelled(model: DynamicModel, run: Run) -> xr.Dataset:
    series, timeline, draws = model.series, model.series.timeline, run.draws
    flows = np.where(series.surveyed, series.survey, draws["flows"])
    variables: dict[str, Any] = {"route_flow": (("period", "route"), flows[:, :, timeline.shown])}
    if len(timeline.coming):
        variables["forecast"] = ("step", "route"), flows[:, :, timeline.coming]
    if model.prior.transition != "historical":
        variables["transition"] = ("route", "source")[: draws["transition"].ndim - 2], draws["transition"]
    if model.prior.noise is None:
        variables["noise"] = ("route",), draws["noise"]
    if model.prior.count_error is None:
        variables["count_error"] = (), draws["count_error"]
    ids = series.problem.routes.ids
    steps = 1 + np.arange(len(timeline.coming))
    return posterior(variables, period=timeline.labels(timeline.shown), route=ids, source=ids, step=steps)


_parameters_of_each = jax.jit(jax.vmap(Prior.parameters, (None, 0)))


def _repeated(first: Any) -> Callable[[int], Any]:
    return lambda chains: jax.tree.map(lambda leaf: leaf[superchain_of(chains)], first)


def _namer(model: DynamicModel, names: list[str], nuts: bool = False) -> Callable[[int], str]:
    """Words for the quantities that each sampler monitors, after `names`."""
    ids = model.series.problem.routes.ids
    full = model.prior.transition == "full"
    noises = [f"noise[{route}]" for route in ids]
    own = [f"transition[{route}]" for route in ids]
    entries = [(to, source) for to in ids for source in ids] if full else []
    if nuts:
        blocks = ["count_error"], noises, own, [f"transition[{to}, {source}]" for to, source in entries if to != source]
        names += [name for block, size in zip(blocks, model.prior.blocks, strict=True) for name in block[:size]]
    else:
        names += [*([f"transition[{to}, {source}]" for to, source in entries] or own), *noises, "count_error"]

    def name(quantity: int) -> str:
        if quantity < len(names):
            return names[quantity]
        period, route = divmod(quantity - len(names), len(ids))
        return f"route {ids[route]} in period {model.series.timeline.labels(np.array([period]))[0]}"

    return name
