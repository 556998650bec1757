"""Each counted link's counts as the prior and the other links predict them, in the normal approximation."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jtomo.base.errors import option
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.model import ERROR, FlowModel
from jtomo.flows.verdict import USUAL_CAUSE, judge


def cross_validate(
    hyper: HyperFit, estimated_pairs: Float[np.ndarray, " pair"]
) -> tuple[Float[np.ndarray, "period link"], dict[str, Any], list[str]]:
    """The prediction of each of the problem's counts, the entry for the summary, and any warning."""
    model = hyper.around.model
    routes, counts, prior = model.problem.routes, model.problem.counts, model.stated_prior
    fitted = model.period_counts
    predicted = fitted.on(counts.links, model.by_period(left_out_predictions(hyper).clip(0)))
    predicted[counts.measured & ~np.isin(counts.links, fitted.links)] = 0
    # The prior's flows are per whole period, so only such counts are scored.
    scored = np.where(counts.lengths[:, None] == 1, counts.values, np.nan)
    if prior is None:
        return predicted, *judge(counts.links, scored, predicted, None)
    # Only what was stated, or seen over periods, counts as noise: a learned error would excuse any misfit.
    dispersion = hyper.scales.dispersion * (len(model.labels) > 1)
    stated = model.sd(0 if ERROR in model.learned else hyper.scales.count_error)
    noise = (1 + dispersion) * counts.values + np.nan_to_num(fitted.on(counts.links, model.by_period(stated))) ** 2
    return predicted, *judge(
        counts.links,
        scored,
        predicted,
        routes.incidence(counts.links) @ prior,
        routes.pair_incidence() @ prior,
        estimated_pairs,
        cause=_likely_cause(hyper),
        scatter=_learned_scatter(hyper),
        noise=noise,
    )


def _likely_cause(hyper: HyperFit) -> str:
    if not hyper.converged:
        remedy = f"give {option('count_error')} or {option('prior_weight')} a number"
        return f"The search for the learned scales did not settle: {remedy}. {USUAL_CAUSE}"
    fixed = f" A fixed weight also stops the prior from growing: try {option('prior_weight', 'learn')}."
    return USUAL_CAUSE + ("" if hyper.around.model.grows else fixed)


def _learned_scatter(hyper: HyperFit) -> float:
    """The prior's relative error on a typical vehicle's route, by zone and by route, less that of counting its trips."""
    model, scales = hyper.around.model, hyper.scales
    if not model.grows:
        return 0.0
    counting = 1 / model.sample_weight if model.sample_weight else max(model.rescale, 1)
    by_route = max(1 / scales.prior_weight - counting, 0) / np.average(model.prior, weights=model.prior)
    return float(
        np.sqrt(by_route + scales.prior_scatter**2 + scales.origin_growth_sd**2 + scales.destination_growth_sd**2)
    )


def left_out_predictions(hyper: HyperFit) -> Float[np.ndarray, "period link"]:
    """The mean of each link's counts given those of all other links, with NaN where nothing was counted.

    For residuals r with the inverse covariance Q, the errors of leaving out a block b are Q_bb⁻¹ (Q r)_b (Rasmussen and
    Williams, 2006, section 5.4.2). Here a block is one link in all periods. The scales and the point of linearisation
    stay at their estimates from all the counts. A prediction may be negative.
    """
    around, model = hyper.around, hyper.around.model
    expected = model.incidence @ model.grouped(around.centre) - around.link_loadings @ hyper.effects
    whitened = around.solve(np.nan_to_num(model.counts.values - expected))
    if model.spans is not None:
        return model.counts.values - _errors_over_spans(
            model, model.spans.link_of, around.pooled_precision, whitened[0]
        )
    # Q's block for periods s and t is [s = t] K_t − K_s shared K_t, where K_t is the period's own precision.
    pooled = around.pooled_covariance
    shared = pooled - pooled @ around.pooled_precision @ pooled
    unknown = model.counts.measured & ~_implied(model)
    errors = np.zeros(unknown.shape)
    for link in np.flatnonzero(unknown.any(axis=0)):
        periods = unknown[:, link]
        rows = around.precisions[periods, link]
        errors[periods, link] = _solve_block(rows[:, link], rows, shared, whitened[periods, link])
    return model.counts.values - errors


def _errors_over_spans(
    model: FlowModel,
    link_of: Int[np.ndarray, " count"],
    precision: Float[np.ndarray, "count count"],
    whitened: Float[np.ndarray, " count"],
) -> Float[np.ndarray, " count"]:
    """The same errors, where the counts are one list. A count that other links' exact counts fix has none."""
    errors, unknown = np.zeros(len(link_of)), model.informative[0].copy()
    for _, counts in model.blocks:
        kept, dropped = counts[unknown[counts] & ~model.noisy[0, counts]], counts[~unknown[counts]]
        if len(dropped):
            basis = model.over_periods[kept].astype(float)
            weights = np.linalg.solve((basis @ basis.T).toarray(), (basis @ model.over_periods[dropped].T).toarray())
            related = np.abs(weights) > 1e-6
            across = (related & (link_of[kept, None] != link_of[dropped])).any(axis=0)
            unknown[kept[related[:, across].any(axis=1)]] = False
            errors[dropped[~across]] = np.nan
    for link in np.unique(link_of[unknown]):
        own = np.flatnonzero(unknown & (link_of == link))
        errors[own] = np.linalg.lstsq(precision[np.ix_(own, own)], whitened[own])[0]
    return errors


def _solve_block(
    diagonal: Float[np.ndarray, " period"],
    rows: Float[np.ndarray, "period link"],
    shared: Float[np.ndarray, "link link"],
    values: Float[np.ndarray, " period"],
) -> Float[np.ndarray, " period"]:
    """(diag(diagonal) − rows shared rowsᵀ)⁻¹ values, by Woodbury's identity where periods outnumber links."""
    try:
        if len(rows) <= len(shared):
            return np.linalg.solve(np.diag(diagonal) - rows @ shared @ rows.T, values)
        scaled = rows / diagonal[:, None]
        core = np.eye(len(shared)) - scaled.T @ rows @ shared
        return values / diagonal + scaled @ (shared @ np.linalg.solve(core, scaled.T @ values))
    except np.linalg.LinAlgError:  # Rounding has swallowed the little that the other links say.
        return np.full(len(values), np.nan)


def _implied(model: FlowModel) -> Bool[np.ndarray, "period link"]:
    """The exact counts that the period's other exact counts fix: every one in a linear relation, not only the last."""
    exact = model.counts.measured & ~model.noisy
    implied = exact & ~model.informative
    if not implied.any():
        return implied
    overlaps = (model.incidence @ model.incidence.T).toarray().astype(float)
    patterns, first, pattern_of = np.unique(exact, axis=0, return_index=True, return_inverse=True)
    for number, (pattern, period) in enumerate(zip(patterns, first, strict=True)):
        kept, dropped = pattern & model.informative[period], pattern & ~model.informative[period]
        weights = np.linalg.solve(overlaps[np.ix_(kept, kept)], overlaps[np.ix_(kept, dropped)])
        related = np.flatnonzero(kept)[(np.abs(weights) > 1e-6).any(axis=1)]
        implied[np.ix_(pattern_of.ravel() == number, related)] = True
    return implied
