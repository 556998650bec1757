"""The methods `gibbs` and `nuts`: run chains from about the mode, and label their draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int, Key
from scipy import sparse

from jtomo.base.errors import option
from jtomo.chains import Plan, Run, Task
from jtomo.chains.keys import host_generator
from jtomo.chains.nuts import Nuts, Target, divergence_warnings
from jtomo.chains.run import posterior
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.dynamic.inference.gibbs import DRAWN, Gibbs, State
from jtomo.dynamic.inference.lbfgs import log_posterior
from jtomo.dynamic.inference.map import Mode, find_mode
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space.design import Design
from jtomo.dynamic.state_space.parameters import SHARED, Prior

_GIBBS_WARMUP, _NUTS_WARMUP = 200, 150


class Marginal(Target):
    """The posterior of the parameters, with the flows integrated out by the filter and drawn afterwards."""

    design: Design
    prior: Prior

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        return log_posterior(self.design, self.prior, position)

    def draw(self, key: Key[Array, ""], position: Float[Array, " size"]) -> dict[str, Array]:
        parameters = self.prior.parameters(position)
        return parameters._asdict() | {"flows": self.design.draw(key, parameters).flows}


class Reporting(eqx.Module):
    """Which parts of a draw are reported: the periods `shown` and `coming`, and the parameters that were `learned`."""

    survey: Float[np.ndarray, "period route"]
    surveyed: Bool[np.ndarray, "period route"]
    shown: Int[np.ndarray, " shown"]
    coming: Int[np.ndarray, " step"]
    learned: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: DynamicModel) -> "Reporting":
        series, prior = model.series, model.prior
        learns = prior.transition != "historical", prior.noise is None, prior.count_error is None
        learned = tuple(name for name, chosen in zip(DRAWN, learns, strict=True) if chosen)
        timeline = series.timeline
        return cls(np.nan_to_num(series.survey), series.surveyed, timeline.shown, timeline.coming, learned)

    def variables(self, draws: dict[str, Any], where: Callable) -> dict[str, Any]:
        """The draws under their public names, with any leading axes. `where` is NumPy's or JAX's."""
        leading = (None,) * (draws["flows"].ndim - 2)
        flows = where(self.surveyed[leading], self.survey[leading], draws["flows"])
        variables = {"route_flow": flows[..., self.shown, :]}
        if len(self.coming):
            variables["forecast"] = flows[..., self.coming, :]
        return variables | {name: draws[name] for name in self.learned}


def mode_for_sampling(task: Task, model: DynamicModel, chains: int) -> Mode:
    model.check_memory(chains)
    # A sampler's mode must not depend on the clock, or a resumed run would differ from an unbroken one.
    return find_mode(task, model, starts=2, timed=False)


def build_gibbs(key: Key[Array, ""], model: DynamicModel, mode: Mode) -> tuple[Gibbs, Callable[[int], State]]:
    """The kernel, and a function that gives its first state for a number of chains."""
    scattered = jax.device_get(_parameters_of_each(model.prior, _scattered(key, mode)))
    first = {name: getattr(scattered, name) for name in DRAWN}
    first["flows"] = np.broadcast_to(mode.design.offset, (SUPERCHAINS, *mode.design.offset.shape))
    return Gibbs(mode.design, model.prior, mode.parameters), _repeated(first)


def sample(task: Task, model: DynamicModel, mode: Mode) -> Run:
    inputs = model.series.problem, task.options
    advice, reported = f"Or use {option('method', 'map')}.", partial(_reported, model)
    if task.options["method"] == "nuts":
        nuts = Nuts(Marginal(mode.design, model.prior), _NUTS_WARMUP)
        name = _namer(model, [f"shared parameter {number + 1}" for number in range(SHARED)], nuts=True)
        plan = Plan(
            chains=SUPERCHAINS, warmup=(_NUTS_WARMUP,), name=name, inputs=inputs, reported=reported, advice=advice
        )
        with task.clock.phase("compile"):
            first = nuts.start(_scattered(task.key, mode), SUPERCHAINS)
        run = task.sample(nuts, _repeated(first), plan)
        return replace(run, warnings=run.warnings + divergence_warnings(run))
    plan = Plan(
        chains=SUPERCHAINS,
        warmup=(_GIBBS_WARMUP,),
        name=_namer(model, []),
        inputs=inputs,
        reported=reported,
        advice=advice,
    )
    return task.sample(*build_gibbs(task.key, model, mode), plan)


def _reported(model: DynamicModel, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws behind the tables of routes, pairs, links and parameters."""
    series, flows = model.series, draws["flows"]
    pairs = sparse.kron(sparse.eye_array(flows.shape[2]), series.problem.routes.pair_incidence(), format="csr")
    # What exact counts fix differs between draws by rounding alone.
    sums = {"od_flow": pairs, "link_flow": series.crossings[~series.exact.ravel()]}
    cells = flows.reshape(flows.shape[0] * flows.shape[1], -1).T
    summed = {name: (matrix @ cells).T.reshape(*flows.shape[:2], matrix.shape[0]) for name, matrix in sums.items()}
    return draws | {
        name: values[..., np.ptp(values, axis=(0, 1)) > 1e-6 * np.abs(flows).max()] for name, values in summed.items()
    }


def labelled(model: DynamicModel, run: Run) -> xr.Dataset:
    series, timeline = model.series, model.series.timeline
    axes = {
        "route_flow": ("period", "route"),
        "forecast": ("step", "route"),
        "transition": ("route", "source"),
        "noise": ("route",),
        "count_error": (),
    }
    reported = Reporting.of(model).variables(run.draws, np.where)
    variables: dict[str, Any] = {name: (axes[name][: draws.ndim - 2], draws) for name, draws in reported.items()}
    ids = series.problem.routes.ids
    steps = 1 + np.arange(len(timeline.coming))
    return posterior(variables, period=timeline.labels(timeline.shown), route=ids, source=ids, step=steps)


_parameters_of_each = jax.jit(jax.vmap(Prior.parameters, (None, 0)))


def _scattered(key: Key[Array, ""], mode: Mode) -> Float[np.ndarray, "superchain size"]:
    return mode.position + host_generator(key, 1).normal(0, 0.5, (SUPERCHAINS, len(mode.position)))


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
