"""What an estimator of flows hands back, and the tables that are made from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from jtomo.base.counts import Counts
from jtomo.base.tables import Estimates, from_draws, from_normal, link_table, parameter_table, table
from jtomo.chains import Run
from jtomo.chains.keys import host_generator
from jtomo.chains.run import posterior
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.model import WEIGHT, FlowModel, Scales
from jtomo.flows.task import FlowTask

_FORECAST_DRAWS = 4096


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`means` and `flows` estimate the sums over routes that the rows of a matrix take; flows have periods first."""

    means: Callable[[sparse.csr_array], Estimates]
    flows: Callable[[sparse.csr_array], Estimates]
    forecast: Estimates
    parameters: dict[str, Estimates]
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    draws: xr.Dataset | None = None
    route_columns: dict[str, np.ndarray] = field(default_factory=dict)

    def tables(self, model: FlowModel, counts: Counts, steps: int) -> dict[str, pd.DataFrame]:
        routes, periods = model.problem.routes, model.labels
        each = sparse.eye_array(len(routes), dtype=np.int64, format="csr")
        pairs = routes.pair_incidence()
        links = list(dict.fromkeys([*routes.links, *counts.links]))
        by_route = self.means(each), self.flows(each)
        one_each = np.array_equal(routes.pair_of, np.arange(len(routes)))
        by_pair = by_route if one_each else (self.means(pairs), self.flows(pairs))
        tables = {
            "route_means": table(by_route[0], route=routes.ids).assign(**self.route_columns),
            "od_means": table(by_pair[0], pair=routes.pairs),
            "route_flows": table(by_route[1], period=periods, route=routes.ids),
            "od_flows": table(by_pair[1], period=periods, pair=routes.pairs),
            "link_flows": link_table(self.flows(routes.incidence(links)), counts.on(links), periods, links),
            "forecast": table(self.forecast, step=range(1, steps + 1), route=routes.ids),
            "parameters": parameter_table(self.parameters),
        }
        if (prior := model.stated_prior) is not None:
            tables["route_means"]["prior"] = prior
            tables["od_means"]["prior"] = pairs @ prior
        return tables


def reported(model: FlowModel, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws behind the tables of routes, pairs and links. A group's flow is monitored at every step already."""
    routes, found = model.problem.routes, {"route_mean": draws["route_mean"]}
    exact = model.by_period(model.counts.measured & ~model.noisy) == 1
    fixed = set(np.array(model.period_counts.links, object)[exact.all(axis=0)])
    sums = {"link_flow": ("route_flow", routes.incidence([link for link in routes.links if link not in fixed]))}
    if len(routes.pairs) < len(routes):
        sums |= {"od_mean": ("route_mean", routes.pair_incidence()), "od_flow": ("route_flow", routes.pair_incidence())}
    if model.groups < len(routes):
        found["route_flow"] = draws["route_flow"]
    for name, (variable, matrix) in sums.items():
        values = draws[variable]
        found[name] = (matrix.astype(np.float32) @ values.reshape(-1, len(routes)).T).T.reshape(
            *values.shape[:-1], matrix.shape[0]
        )
    return found


def fit_from_draws(task: FlowTask, run: Run) -> Fit:
    """Summarise a run. Scales that were held at their estimates are reported from the normal approximation."""
    model = task.model
    hyper = task.hyper
    level = task.level
    generator = host_generator(task.key, 1)
    draws = run.draws
    parameters = parameters_at_mode(model, hyper, level)
    variables = {
        "route_mean": (["route"], draws["route_mean"]),
        "route_flow": (["period", "route"], draws["route_flow"]),
    }
    for scale in model.sampled:
        variables[Scales._fields[scale]] = [], draws["scales"][..., scale]
    if model.grows:
        factors = np.exp(draws["effects"])
        kind = model.effect_kind[model.zone_effects]
        factors[..., 0] *= model.rescale
        variables["growth"] = [], factors[..., 0]
        variables["origin_growth"] = ["origin"], factors[..., kind == 1]
        variables["destination_growth"] = ["destination"], factors[..., kind == 2]
        parameters |= by_name(model.effect_names, from_draws(factors, level))
    parameters |= {name: from_draws(values, level) for name, (axes, values) in variables.items() if not axes}

    stride = -(-draws["route_mean"][..., 0].size // _FORECAST_DRAWS)
    rates = draws["route_mean"][:, ::stride].astype(float)
    if hyper.scales.dispersion > 0:
        dispersion = (
            variables["dispersion"][1][:, ::stride, None] if "dispersion" in variables else hyper.scales.dispersion
        )
        rates = generator.gamma(rates / dispersion, dispersion)
    forecast = from_draws(generator.poisson(rates), level)._replace(
        estimate=draws["route_mean"].mean((0, 1), dtype=float)
    )
    labels = {"origin": model.zones[0][1], "destination": model.zones[1][1]} if model.grows else {}
    return Fit(
        means=lambda sums: from_draws(draws["route_mean"], level, sums),
        flows=lambda sums: from_draws(draws["route_flow"], level, sums),
        forecast=forecast,
        parameters=parameters,
        converged=run.converged,
        warnings=run.warnings,
        details=run.details
        | {"held_at_estimate": [Scales._fields[scale] for scale in model.learned if scale not in model.sampled]},
        draws=posterior(variables, route=model.problem.routes.ids, period=model.labels, **labels).assign_coords(
            route_pair=("route", model.problem.routes.pair_of)
        ),
    )


def predictive(mean: np.ndarray, variance: np.ndarray, dispersion: float, level: float) -> Estimates:
    """A coming period's flows, as the negative binomial law that adds the flows' scatter to the means' variance (Li, 5.1)."""
    size = np.maximum(mean, 1e-12)
    excess = np.maximum(dispersion + variance / size, 1e-6)
    shape, chance, ends = size / excess, 1 / (1 + excess), []
    for share in (0.5 - level / 2, 0.5 + level / 2):
        # The Gamma quantile with these moments is within a few vehicles, and the exact distribution settles the rest.
        end = np.rint(special.gammaincinv(size / (1 + excess), share) * (1 + excess))
        moving = np.flatnonzero(~np.isnan(end))
        for _ in range(8):
            below, at = (special.betainc(shape[moving], end[moving] + step, chance[moving]) for step in (0, 1))
            change = (at < share) * 1 - ((below >= share) & (end[moving] > 0))
            end[moving] += change
            moving = moving[change != 0]
        ends.append(end)
    return Estimates(mean, np.sqrt(size * (1 + excess)), *ends)


def parameters_at_mode(model: FlowModel, hyper: HyperFit, level: float) -> dict[str, Estimates]:
    """Scales and growth factors, with intervals that are normal in their logarithms. A fixed scale has none."""
    parameters = {
        name: log_normal(value, hyper.log_scale_sd[scale], level) if scale in model.learned else Estimates(value)
        for scale, (name, value) in enumerate(hyper.scales._asdict().items())
        if value > 0 or scale == WEIGHT
    }
    factors = np.exp(hyper.effects) * np.where(model.effect_kind == 0, model.rescale, 1)
    log_sd = np.sqrt(np.maximum(hyper.around.effect_covariance.diagonal(), 0))
    return parameters | by_name(
        model.effect_names, log_normal(factors[model.zone_effects], log_sd[model.zone_effects], level)
    )


def log_normal(mode: Any, log_sd: Any, level: float) -> Estimates:
    """An interval that is normal in the logarithm."""
    _, _, lower, upper = from_normal(np.log(mode), log_sd, level)
    return Estimates(mode, mode * log_sd, np.exp(lower), np.exp(upper))


def by_name(names: list[str], estimates: Estimates) -> dict[str, Estimates]:
    return {name: Estimates(*row) for name, row in zip(names, zip(*estimates, strict=True), strict=True)}
