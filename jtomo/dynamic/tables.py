"""From Gaussian moments to tables of flows that are not negative and that add up to the exact counts."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jtomo.base.tables import Estimates, from_draws, from_gamma, link_table, parameter_table, table
from jtomo.dynamic.balancing import balance
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.state_space.layout import EXACTNESS
from jtomo.dynamic.state_space.moments import Moments
from jtomo.dynamic.state_space.parameters import Parameters


def flow_tables(
    model: DynamicModel, moments: Moments, read: Float[np.ndarray, "period link"], level: float
) -> dict[str, pd.DataFrame]:
    """`read` are the counts as they were given, before any was corrected or discounted."""
    series, routes, timeline = model.series, model.series.problem.routes, model.series.timeline
    periods, shown = len(timeline), timeline.shown
    cells = sparse.eye_array(series.survey.size, format="csr")
    variance = moments.variance(series.known_part(cells)[1])
    least = 0.05 * np.minimum(np.sqrt(variance).reshape(periods, -1), model.profile.usual) + 1e-9 * series.least_flow
    flows = balance(series, np.maximum(moments.mean, least)).ravel()
    ceilings = _ceilings(series)
    whole = not np.nansum(np.c_[read, series.survey] % 1)
    rounding = 10 * EXACTNESS * np.fmax.reduce(np.c_[series.counts, series.survey], axis=None)

    def summed(sums: sparse.csr_array, fixed: Any = False, variance: np.ndarray | None = None) -> Estimates:
        """The part that the survey did not see gets a Gamma law with its moments."""
        known, rest = series.known_part(sums)
        variance = moments.variance(rest) if variance is None else variance
        mean = rest @ flows
        # What remains of the variance of a flow that the counts fix is the error that exact counts were lent.
        slight = np.sqrt(variance) < np.minimum(
            rounding, 0.01 * np.sqrt(series.dispersion * (mean + series.least_flow))
        )
        most = rest @ ceilings
        _, sd, lower, upper = from_gamma(mean, np.where(fixed | slight | (most == 0), 0, variance), level)
        estimate = known + mean
        lower = known + lower
        upper = known + np.minimum(upper, most)
        if whole:
            estimate = np.where((sd == 0) & (np.abs(estimate - estimate.round()) < 1e-3), estimate.round(), estimate)
            lower, upper = lower.round(), upper.round()
        columns = estimate, sd, np.minimum(lower, estimate), np.maximum(upper, estimate)
        return Estimates(*(column.reshape(periods, -1) for column in columns))

    def during(estimates: Estimates, chosen: np.ndarray) -> Estimates:
        return Estimates(*(column[chosen] for column in estimates))

    by_route = summed(cells, variance=variance)
    labels = timeline.labels(shown)
    pairs = sparse.kron(sparse.eye_array(periods), routes.pair_incidence(), format="csr")
    by_pair = by_route if len(routes.pairs) == len(routes) else summed(pairs)
    links = np.s_[:, : len(series.links)]
    by_link = Estimates(*(column[links] for column in summed(series.crossings, series.exact.ravel())))
    coming = table(during(by_route, timeline.coming), step=1 + np.arange(len(timeline.coming)), route=routes.ids)
    return {
        "route_flows": table(during(by_route, shown), period=labels, route=routes.ids).assign(
            surveyed=series.surveyed[shown].ravel()
        ),
        "od_flows": table(during(by_pair, shown), period=labels, pair=routes.pairs),
        "link_flows": link_table(during(by_link, shown), read[links][shown], labels, series.links),
        "forecast": coming.assign(period=np.repeat(timeline.labels(timeline.coming), len(routes))),
    }


def _ceilings(series: Series) -> Float[np.ndarray, " cell"]:
    """The least that any exact count leaves for each flow."""
    known, rest = series.known_part(series.crossings)
    terms = rest.tocoo()
    ceilings = np.full(series.survey.size, np.inf)
    left = np.where(series.exact.ravel(), np.maximum(series.counts.ravel() - known, 0), np.inf)
    np.minimum.at(ceilings, terms.col, left[terms.row] / terms.data)
    return ceilings


def parameters_table(model: DynamicModel, mode: Parameters, draws: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    """The parameters that this model has: from their draws, or at the mode for those that were not drawn."""
    rows = {}
    for field, names in _parameter_names(model).items():
        if field in draws:
            estimates = from_draws(draws[field].reshape(*draws[field].shape[:2], -1), level)
        else:
            estimates = Estimates(getattr(mode, field))
        columns = (np.ravel(column) for column in np.broadcast_arrays(*estimates))
        rows |= {name: Estimates(*values) for name, *values in zip(names, *columns, strict=True) if name}
    return parameter_table(rows)


def _parameter_names(model: DynamicModel) -> dict[str, list[str]]:
    """For each field of `Parameters` that the model uses, a name for each entry, or "" for an entry that it does not."""
    prior, names = model.prior, {}
    ids = model.series.problem.routes.ids[: model.layout.sizes.deviations]
    if model.relative:
        names |= {"scatter": ["scatter"], "dispersion": ["dispersion"]}
    for field in ("sd", "memory"):
        kinds = enumerate(("overall", "origin", "destination"))
        names[f"factor_{field}"] = [
            f"{kind}_{field}" if number in model.layout.factor_kinds else "" for number, kind in kinds
        ]
    if ids and prior.noise is None:
        names["noise_sd"] = ["noise_sd"]
    if ids and prior.transition != "historical":
        names["memory"] = ["memory"]
    if prior.count_error is None:
        names["count_error"] = ["count_error"]
    names["noise"] = [f"noise[{route}]" for route in ids]
    if prior.transition != "historical":
        entries = [f"{to}, {source}" for to in ids for source in ids] if prior.transition == "full" else ids
        names["transition"] = [f"transition[{entry}]" for entry in entries]
    return names
