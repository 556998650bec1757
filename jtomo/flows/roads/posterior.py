"""The posterior under a linear response, worked in the space of the counts so that the pairs can be many.

The counts' covariance is a sum of parts, one for each scale. The scales maximise the evidence, by Fisher scoring.
Student's t errors are normal ones with a variance of their own, which EM updates (Lange, Little and Taylor, 1989).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from jtomo.base.counts import SMALLEST_BASE
from jtomo.flows.estimators.detector_errors import DEGREES_OF_FREEDOM, student_variance
from jtomo.flows.roads.ensemble import Response
from jtomo.flows.roads.model import CELL, COUNT, DESTINATION, ORIGIN, ROUTE_CHOICE, SCALE_SPREAD, RoadModel, Scales

# Few members give the residuals' correlations only roughly, so these are shrunk by this share.
_INDEPENDENT = 0.5
_MOST_STEPS, _TOLERANCE = 30, 0.02
# No drivers keep closer to a file than this, and the members' own gaps would hide it if they did.
_LEAST_ROUTE_CHOICE_ERROR = 0.01
_VALUES_AT_ONCE = 2**23


class Unknowns(NamedTuple):
    """Some cases of all that is unknown. `residual` is what the linear response leaves of the flows."""

    effects: Float[np.ndarray, "effect case"]
    cells: Float[np.ndarray, "pair case"]
    log_factors: Float[np.ndarray, "2 link case"]
    residual: Float[np.ndarray, "link case"]

    def log_growth(self, model: RoadModel) -> Float[np.ndarray, "pair case"]:
        return model.growth.design @ self.effects + self.cells


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian posterior, with the demand's exponential linearised at `centre`.

    Attributes:
        felt: How each count feels a vehicle added to each link.
        centre: The logarithm of the demand over the prior, where it is linearised.
        spread: The route-choice error of the members that gave the response, whose residuals grow with it.
        inflation: The factor on each count's own variance, by which outliers are discounted.
    """

    model: RoadModel
    response: Response
    felt: Float[np.ndarray, "link count"]
    centre: Float[np.ndarray, " pair"]
    spread: float
    scales: Scales
    inflation: Float[np.ndarray, " count"]
    cache: dict

    @classmethod
    def of(
        cls, model: RoadModel, response: Response, centre: np.ndarray, scales: Scales, inflation: np.ndarray
    ) -> Self:
        felt = response.felt_by(model.counting)
        return cls(model, response, felt, centre, scales.route_choice_error, scales, inflation, {})

    def moved_to(self, centre: Float[np.ndarray, " pair"]) -> Self:
        return replace(self, centre=centre, cache={})

    @property
    def _linear(self) -> "_Linear":
        """What does not depend on the scales."""
        if not self.cache:
            self.cache["linear"] = _Linear.of(self)
        return self.cache["linear"]

    @cached_property
    def _residual_scale(self) -> float:
        return np.sqrt((1 + (self.scales.route_choice_error / self.spread) ** 2) / 2)

    @cached_property
    def _noise_parts(self) -> Float[np.ndarray, "3 count"]:
        """Each count's own variance: what is stated, the relative error, and the residual on its links."""
        linear = self._linear
        relative = (self.scales.count_error * linear.error_base) ** 2
        residual = self._residual_scale**2 * (self.model.counting @ linear.own_residual)
        return np.array([self.model.stated_variance, relative, residual]) * self.inflation

    @cached_property
    def precision(self) -> Float[np.ndarray, "count count"]:
        """The inverse of the counts' covariance."""
        linear = self._linear
        covariance = linear.fixed + np.tensordot(np.square(self.scales[:COUNT]), linear.parts, 1)
        covariance += self._residual_scale**2 * linear.shared_residual + np.diag(self._noise_parts.sum(axis=0))
        return linalg.cho_solve(linalg.cho_factor(covariance), np.eye(len(covariance)))

    @cached_property
    def weights(self) -> Float[np.ndarray, " count"]:
        return self.precision @ self._linear.misfit

    @cached_property
    def mean(self) -> Unknowns:
        return self._explaining(self.weights[:, None])

    @cached_property
    def flows(self) -> Float[np.ndarray, " link"]:
        """The posterior mean of every link's flow."""
        return self.response.offset + self.flow_change(self.mean)[:, 0] + self._linear.at_prior

    @cached_property
    def left_out(self) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """What the other counts predict for each count, and how many sds it lies from that."""
        precision = self.precision.diagonal()
        error = self.weights / precision
        variance = 1 / precision - self._noise_parts.sum(axis=0) * (1 - 1 / self.inflation)
        return self.model.observed - error, error / np.sqrt(variance)

    @property
    def count_errors(self) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """The posterior mean and sd of each detector's own error."""
        before = self._noise_parts[1]
        return before * self.weights, np.sqrt(np.maximum(before - before**2 * self.precision.diagonal(), 0))

    @cached_property
    def scoring(self) -> tuple[Float[np.ndarray, " learned"], Float[np.ndarray, "learned learned"]]:
        """A step in the logarithms of the learned scales, and their posterior covariance (Gilmour and others, 1995)."""
        linear, learned, scales = self._linear, self.model.learned, np.array(self.scales)
        changes = [2 * scale**2 * part for scale, part in zip(scales, linear.parts, strict=False)]
        residual = self._residual_scale**2 * linear.shared_residual + np.diag(self._noise_parts[2])
        changes[ROUTE_CHOICE] += (2 - 1 / self._residual_scale**2) * residual
        changes.append(np.diag(2 * self._noise_parts[1]))
        pushes = np.array([changes[scale] @ self.weights for scale in learned])
        score = (pushes @ self.weights - [np.vdot(self.precision, changes[scale]) for scale in learned]) / 2
        offsets = np.log(scales[learned] / np.array(self.model.scales)[learned])
        covariance = np.linalg.inv(pushes @ self.precision @ pushes.T / 2 + np.diag(SCALE_SPREAD[learned] ** -2))
        return covariance @ (score - offsets / SCALE_SPREAD[learned] ** 2), covariance

    def with_scales_learned(self) -> Self:
        now = self
        for _ in range(_MOST_STEPS):
            step, scales = now.scoring[0], np.array(now.scales)
            scales[self.model.learned] *= np.exp(0.8 * step / max(1, 2 * np.abs(step).max()))
            scales[ROUTE_CHOICE] = max(scales[ROUTE_CHOICE], _LEAST_ROUTE_CHOICE_ERROR)
            noise = now._noise_parts.sum(axis=0)
            squared = (noise * now.weights) ** 2 + noise - noise**2 * now.precision.diagonal()
            inflation = student_variance(squared * now.inflation / noise)
            rescaled = np.abs(scales - now.scales) / np.maximum(scales, 1e-12)
            moved = max(rescaled.max(), np.abs(np.log(inflation / now.inflation)).mean())
            now = replace(now, scales=Scales(*scales.tolist()), inflation=inflation)
            if moved < _TOLERANCE:
                break
        return now

    def with_scales_averaged(self) -> Self:
        """With the prior's variances at their posterior means, so that intervals allow for their uncertainty.

        The errors of route choice and of the counts stay at their modes: where one is larger, the other is smaller.
        """
        scales = np.array(self.scales)
        scales[:ROUTE_CHOICE] *= np.exp(self.scoring[1].diagonal()[:ROUTE_CHOICE])
        return replace(self, scales=Scales(*scales.tolist()))

    def flow_change(self, unknowns: Unknowns) -> Float[np.ndarray, "link case"]:
        demand = self._linear.demand[:, None] * unknowns.log_growth(self.model)[: self.model.demand.routed]
        return self.response.change(demand, unknowns.log_factors) + unknowns.residual

    def deviations(self, generators: list[np.random.Generator]) -> Unknowns:
        """Draws about the mean, by Matheron's rule: a draw from the prior, less what its own counts would explain."""
        model, scales, links = self.model, self.scales, len(self.felt)

        def normal(*shape: int) -> np.ndarray:
            return np.stack([generator.standard_normal(shape) for generator in generators], axis=-1)

        shared = np.sqrt(1 - _INDEPENDENT) * self.response.residuals
        effects = np.sqrt(model.effect_variance(scales))[:, None] * normal(model.growth.design.shape[1])
        cells, log_factors = (
            np.sqrt(model.cell_variance(scales))[:, None] * normal(len(self.centre)),
            scales.route_choice_error * normal(2, links),
        )
        noise = np.sqrt(self._noise_parts[:2].sum(axis=0))[:, None] * normal(len(self.inflation))
        residual = np.sqrt(self._own_residual)[:, None] * normal(links) + shared @ normal(shared.shape[1])
        free = Unknowns(effects, cells, log_factors, self._residual_scale * residual)
        explained = self._explaining(self.precision @ (model.counting @ self.flow_change(free) + noise))
        return Unknowns(*(part - correction for part, correction in zip(free, explained, strict=True)))

    @cached_property
    def effect_variance(self) -> Float[np.ndarray, " effect"]:
        before = self.model.effect_variance(self.scales)
        loadings = before[:, None] * self._linear.effect_loadings
        return np.maximum(before - np.einsum("ec,ec->e", loadings @ self.precision, loadings), 0)

    @cached_property
    def log_variance(self) -> Float[np.ndarray, " pair"]:
        """The posterior variance of the logarithm of each pair's demand."""
        model, linear, cell = self.model, self._linear, self.model.cell_variance(self.scales)
        root, effects = np.linalg.cholesky(self.precision), model.effect_variance(self.scales)
        through_cells = sparse.diags_array(cell[: len(linear.demand)] * linear.demand) @ self.response.proportions
        through_cells.resize(len(self.centre), len(self.felt))
        rows = sparse.hstack([model.growth.design, through_cells], format="csr")
        whitened = np.r_[effects[:, None] * linear.effect_loadings, self.felt] @ root
        at_once = max(_VALUES_AT_ONCE // len(root), 1)
        parts = (rows[first : first + at_once] @ whitened for first in range(0, rows.shape[0], at_once))
        explained = np.concatenate([np.einsum("pc,pc->p", part, part) for part in parts])
        return np.maximum(model.growth.design.power(2) @ effects + cell - explained, 0)

    @cached_property
    def _own_residual(self) -> Float[np.ndarray, " link"]:
        """The residual's independent variance, inflated as its count's is, or else by the mean of Student's t."""
        counting = self.model.counting
        counted = counting.T @ np.ones(counting.shape[0])
        return self._linear.own_residual * np.where(
            counted > 0, counting.T @ self.inflation / counted.clip(1), DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2)
        )

    def _explaining(self, weights: Float[np.ndarray, "count case"]) -> Unknowns:
        """The covariance of the unknowns with the counts, times these weights."""
        model, response, linear = self.model, self.response, self._linear
        on_links, counted = self.felt @ weights, model.counting.T @ weights
        cells = np.zeros((len(self.centre), weights.shape[1]))
        cells[: model.demand.routed] = linear.demand[:, None] * (response.proportions @ on_links)
        diverted = -response.cost_loadings[..., None] * (response.substitution @ on_links)
        residual = (1 - _INDEPENDENT) * response.residuals @ (response.residuals.T @ counted)
        return Unknowns(
            model.effect_variance(self.scales)[:, None] * (linear.effect_loadings @ weights),
            model.cell_variance(self.scales)[:, None] * cells,
            self.scales.route_choice_error**2 * diverted,
            self._residual_scale**2 * (residual + self._own_residual[:, None] * counted),
        )


class _Linear(NamedTuple):
    """The counts as a linear function of the unknowns, and the parts of their covariance for scales of 1."""

    demand: Float[np.ndarray, " routed"]
    at_prior: Float[np.ndarray, " link"]
    misfit: Float[np.ndarray, " count"]
    error_base: Float[np.ndarray, " count"]
    effect_loadings: Float[np.ndarray, "effect count"]
    fixed: Float[np.ndarray, "count count"]
    parts: Float[np.ndarray, "4 count count"]
    shared_residual: Float[np.ndarray, "count count"]
    own_residual: Float[np.ndarray, " link"]

    @classmethod
    def of(cls, at: Posterior) -> Self:
        model, response, felt, routed = at.model, at.response, at.felt, at.model.demand.routed
        demand = model.trips * np.exp(at.centre[:routed])
        loads = (sparse.diags_array(demand) @ response.proportions).tocsr()
        crossing, known = loads.T.tocsr(), sparse.diags_array(model.growth.cell_variance[:routed]) @ loads
        at_prior = response.change((demand * (1 - at.centre[:routed]))[:, None], np.zeros((2, len(felt), 1)))[:, 0]
        loadings = (crossing @ model.growth.design[:routed]).T @ felt
        diverted = np.hypot(*response.cost_loadings)[:, None] * (response.substitution @ felt)
        parts = np.empty((4, felt.shape[1], felt.shape[1]))
        _, *by_zone = model.growth.by_kind(loadings)
        parts[ORIGIN], parts[DESTINATION] = (part.T @ part for part in by_zone)
        parts[CELL], parts[ROUTE_CHOICE] = felt.T @ ((crossing @ loads) @ felt), diverted.T @ diverted
        counted = model.counting @ response.residuals
        # An error in proportion to the count alone would trust a detector the more, the more vehicles it misses.
        base = np.maximum((model.observed + model.counting @ (crossing @ np.ones(routed))) / 2, SMALLEST_BASE)
        return cls(
            demand,
            at_prior,
            model.observed - model.counting @ (response.offset + at_prior),
            base * model.relative,
            loadings,
            loadings.T * model.growth.variance(0, 0) @ loadings + felt.T @ ((crossing @ known) @ felt),
            parts,
            (1 - _INDEPENDENT) * counted @ counted.T,
            _INDEPENDENT * (response.residuals**2).sum(axis=1),
        )
