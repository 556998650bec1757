"""The scales and growth effects that best explain the counts, with the route means and flows integrated out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import listing, warning_if
from jtomo.base.linear import gram
from jtomo.flows.estimators.detector_errors import reweighted_for_outliers
from jtomo.flows.likelihood.linearised import Linearised
from jtomo.flows.model import (
    BIAS_SD,
    BY_LINK,
    BY_ORIGIN,
    DISPERSION,
    ERROR,
    LINK_SD,
    ORIGIN_SD,
    SCATTER,
    WEIGHT,
    FlowModel,
    Scales,
)

_MOST_STEPS, _TOLERANCE = 100, 2e-3
_LEAST_ERROR_SHARE, _REWEIGHTING_TOLERANCE = 0.02, 0.01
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
    def whitened(self) -> Float[np.ndarray, "period link"]:
        """The counts' residuals, times their inverse covariance."""
        return self.around.solve(_residuals(self.around, self.effects))

    @property
    def prior(self) -> Float[np.ndarray, " route"]:
        """The prior with the links' effects in it, which samplers hold at their estimates."""
        model = self.around.model
        return model.prior * np.exp(model.design @ np.where(model.effect_kind == BY_LINK, self.effects, 0))


def fit_hyper(model: FlowModel) -> HyperFit:
    """The mode. Its `model` has the detectors' biases, and the wider errors of the counts that it found to be outliers."""
    fit = _ascend(model, np.zeros(len(Scales._fields)), np.zeros(len(model.effect_kind)), list(model.learned))
    if model.sizes is not None or LINK_SD not in model.learned or model.sample_weight is None:
        return fit
    # With no scatter, errors that neighbouring routes share pass for Poisson ones, and the counts understate the weight.
    # A sample's own weight is therefore kept unless they reject it at the 1% level.
    if abs(np.log(model.sample_weight / fit.scales.prior_weight)) > _REJECTING_Z * fit.log_scale_sd[WEIGHT]:
        return fit
    offsets = fit._replace(scales=fit.scales._replace(prior_weight=model.sample_weight)).offsets
    return _ascend(model, offsets, fit.effects, list(model.learned[1:]))._replace(log_scale_sd=fit.log_scale_sd)


def _ascend(given: FlowModel, offsets: np.ndarray, effects: np.ndarray, learned: list[int]) -> HyperFit:
    """Alternate Gauss-Newton steps for the effects with average-information scoring for the `learned` scales."""
    log_scale_sd, spreads = np.zeros_like(offsets), given.spreads[learned]
    # Counts that add up perfectly would drive a learned error to 0, where their covariance is singular.
    least = np.where(np.isin(learned, (ERROR, BIAS_SD)) & given.heavy_tails, np.log(_LEAST_ERROR_SHARE), -np.inf)
    model, damping, last, number, reweighted = given, 1.0, 0.0, 0, 0.0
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
        covariance = np.linalg.inv(information + np.diag(spreads**-2))
        slope = score - offsets[learned] / spreads**2
        free = (offsets[learned] > least) | (slope > 0)
        scales_step = np.zeros(len(learned))
        scales_step[free] = np.linalg.solve((information + np.diag(spreads**-2))[np.ix_(free, free)], slope[free])
        step = np.r_[scales_step, effects_step]
        log_scale_sd[learned] = np.sqrt(covariance.diagonal())
        settled = bool(np.abs(step).max() < _TOLERANCE and reweighted < _REWEIGHTING_TOLERANCE)
        if settled or number == _MOST_STEPS * (1 + given.heavy_tails):
            if BIAS_SD in learned:
                around = replace(around, model=replace(model, offsets=around.bias_variance * whitened.sum(axis=0)))
            return HyperFit(scales, log_scale_sd, effects, around, settled)
        if given.heavy_tails:
            model, reweighted = reweighted_for_outliers(given, around, whitened)
        # Steps that turn back on each other are overshooting.
        damping = damping / 2 if np.sum(step * last) < 0 else min(1.3 * damping, 1)
        last = step
        offsets[learned] = np.maximum(
            offsets[learned] + damping * scales_step / max(1, np.abs(scales_step).max()), least
        )
        effects = effects + damping * effects_step / max(1, np.abs(effects_step).max(initial=0))


def disagreement(fit: HyperFit) -> Float[np.ndarray, "period link"]:
    """How many standard deviations each count lies from what the prior and all the other counts predict."""
    around, model = fit.around, fit.around.model
    whitened, precision = fit.whitened, around.marginal_precisions
    variance = 1 / np.maximum(precision, 1e-300)
    error = whitened * variance
    if model.heavy_tails:
        # An outlier's own error has been widened to excuse it, and that must not hide it.
        variance = variance - model.sd(fit.scales.count_error) ** 2 * (1 - 1 / model.widening**2)
    return np.where(model.counts.measured, error / np.sqrt(variance), np.nan)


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


def _shared_change(around: Linearised, scale: int) -> Float[np.ndarray, "link link"]:
    """The derivative of the covariance that all periods share, in the logarithm of a scale."""
    model, value = around.model, around.scales[scale]
    if scale == WEIGHT:
        return -around.mean_scatter / value
    if scale == SCATTER:
        assert model.sizes is not None
        return 2 * value**2 * gram(model.incidence, model.grouped(around.centre) * model.sizes[: model.groups])
    if scale == BIAS_SD:
        return np.diag(2 * around.bias_variance)
    loadings = around.link_loadings[:, model.effect_kind == scale - ORIGIN_SD + BY_ORIGIN]
    return 2 * value**2 * loadings @ loadings.T


def _score(
    around: Linearised, whitened: Float[np.ndarray, "period link"], learned: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log-likelihood in the logarithms of the learned scales, and their average information."""
    model, scales = around.model, around.scales
    scores, pushes = [], []
    for scale in learned:
        if scale == DISPERSION:
            trace = sum(np.sum(around.marginal_precision(t) * around.scatter) for t in range(model.periods))
            trace, push = scales.dispersion * trace, scales.dispersion * whitened @ around.scatter
        elif scale == ERROR:
            change = 2 * (scales.count_error * model.error_base) ** 2
            trace, push = np.sum(around.marginal_precisions * change), change * whitened
        else:
            change = _shared_change(around, scale)
            trace = np.sum(around.pooled_precision * change)
            push = np.broadcast_to(change @ whitened.sum(axis=0), whitened.shape)
        scores.append((np.sum(whitened * push) - trace) / 2)
        pushes.append(push)
    solved = [around.solve(push) for push in pushes]
    return np.array(scores), np.array([[np.sum(push * other) / 2 for other in solved] for push in pushes])
