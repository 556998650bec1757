"""The scales and growth effects that best explain the counts, with the route means and flows integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import listing, warning_if
from jtomo.flows.likelihood.linearised import Linearised
from jtomo.flows.model import DISPERSION, ERROR, LINK_SD, ORIGIN_SD, SCALE_SPREAD, WEIGHT, FlowModel, Scales

_MOST_STEPS, _TOLERANCE = 100, 2e-3
_SUSPECT_Z, _REJECTING_Z = 3.5, 2.576


class HyperFit(NamedTuple):
    """The mode, the sd of the logarithm of each scale (0 if it is fixed), and the normal approximation there."""

    scales: Scales
    log_scale_sd: Float[np.ndarray, " scale"]
    effects: Float[np.ndarray, " effect"]
    around: Linearised
    converged: bool

    @property
    def offsets(self) -> Float[np.ndarray, " scale"]:
        """The logarithm of each scale, relative to the median of its prior."""
        scales = np.array(self.scales)
        return np.log(np.divide(scales, self.around.model.scales, out=np.ones(len(scales)), where=scales > 0))

    @property
    def prior(self) -> Float[np.ndarray, " route"]:
        """The prior with the links' effects in it, which samplers hold at their estimates."""
        model = self.around.model
        return model.prior * np.exp(model.design @ np.where(model.effect_kind == 3, self.effects, 0))


def fit_hyper(model: FlowModel) -> HyperFit:
    """The mode, with the prior's weight set to that of a sample where it looks like one and the counts allow it.

    Counts see only sums of many routes, so they take errors that neighbouring routes share for errors of each route,
    and understate the weight. The sample's own weight is therefore kept unless they reject it at the 1% level.
    """
    fit = _ascend(model, np.zeros(len(Scales._fields)), np.zeros(len(model.effect_kind)), list(model.learned))
    if LINK_SD not in model.learned or model.sample_weight is None:
        return fit
    if abs(np.log(model.sample_weight / fit.scales.prior_weight)) > _REJECTING_Z * fit.log_scale_sd[WEIGHT]:
        return fit
    offsets = fit._replace(scales=fit.scales._replace(prior_weight=model.sample_weight)).offsets
    return _ascend(model, offsets, fit.effects, list(model.learned[1:]))._replace(log_scale_sd=fit.log_scale_sd)


def _ascend(model: FlowModel, offsets: np.ndarray, effects: np.ndarray, learned: list[int]) -> HyperFit:
    """Alternate Gauss-Newton steps for the effects with average-information scoring for the `learned` scales."""
    log_scale_sd = np.zeros_like(offsets)
    damping, last, number = 1.0, 0.0, 0
    while True:
        number += 1
        scales = Scales(*np.multiply(model.scales, np.exp(offsets)).tolist())
        centre = model.prior * np.exp(model.design @ effects)
        around = Linearised(model, scales, centre, centre)
        if not learned:
            return HyperFit(scales, log_scale_sd, effects, around, True)
        whitened = around.solve(_residuals(around, effects))
        effects_step = model.effect_variance(scales) * (around.link_loadings.T @ whitened.sum(axis=0)) - effects
        score, information = _score(around, whitened, learned)
        covariance = np.linalg.inv(information + np.diag(SCALE_SPREAD[learned] ** -2))
        step = np.r_[covariance @ (score - offsets[learned] / SCALE_SPREAD[learned] ** 2), effects_step]
        log_scale_sd[learned] = np.sqrt(covariance.diagonal())
        if (settled := bool(np.abs(step).max() < _TOLERANCE)) or number == _MOST_STEPS:
            return HyperFit(scales, log_scale_sd, effects, around, settled)
        # Steps that turn back on each other are overshooting.
        damping = damping / 2 if np.sum(step * last) < 0 else min(1.3 * damping, 1)
        last = step
        offsets[learned] += damping * step[: len(learned)] / max(1, np.abs(step[: len(learned)]).max())
        effects = effects + damping * effects_step / max(1, np.abs(effects_step).max(initial=0))


def disagreement(fit: HyperFit) -> Float[np.ndarray, "period link"]:
    """How many standard deviations each count lies from what the prior and all the other counts predict."""
    around, model = fit.around, fit.around.model
    whitened = around.solve(_residuals(around, fit.effects))
    precision = np.array([around.marginal_precision(period).diagonal() for period in range(model.periods)])
    return np.where(model.counts.measured, whitened / np.sqrt(np.maximum(precision, 1e-300)), np.nan)


def suspects(links: Sequence[str], scores: Float[np.ndarray, "period link"]) -> list[str]:
    """A warning that names the detectors that disagree most, if any stands out."""
    worst = np.nanmax(np.abs(scores), axis=0)
    order = [link for link in np.argsort(-worst) if worst[link] > _SUSPECT_Z]
    names = listing((f"{links[link]} ({worst[link]:.1f} sd)" for link in order), 5)
    return warning_if(order, f"These detectors disagree most with the other counts and the prior; check them: {names}.")


def _residuals(around: Linearised, effects: Float[np.ndarray, " effect"]) -> Float[np.ndarray, "period link"]:
    """The counts less their linearised mean at zero effects."""
    model = around.model
    expected = model.incidence @ model.grouped(around.centre) - around.link_loadings @ effects
    return np.nan_to_num(model.counts.values - expected)


def _score(
    around: Linearised, whitened: Float[np.ndarray, "period link"], learned: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log-likelihood in the logarithms of the learned scales, and their average information."""
    model, scales = around.model, around.scales
    scores, pushes = [], []
    for scale in learned:
        if scale in (DISPERSION, ERROR):
            error = 2 * (scales.count_error * model.error_base) ** 2
            changes = [scales.dispersion * around.scatter if scale == DISPERSION else np.diag(row) for row in error]
            trace = sum(np.sum(around.marginal_precision(t) * change) for t, change in enumerate(changes))
            push = np.array([change @ row for change, row in zip(changes, whitened, strict=True)])
        else:
            loadings = around.link_loadings[:, model.effect_kind == scale - ORIGIN_SD + 1]
            change = (
                -around.scatter / scales[scale] if scale == WEIGHT else 2 * scales[scale] ** 2 * loadings @ loadings.T
            )
            trace = np.sum(around.pooled_precision * change)
            push = np.broadcast_to(change @ whitened.sum(axis=0), whitened.shape)
        scores.append((np.sum(whitened * push) - trace) / 2)
        pushes.append(push)
    solved = [around.solve(push) for push in pushes]
    return np.array(scores), np.array([[np.sum(push * other) / 2 for other in solved] for push in pushes])
