"""The sampler's updates of the prior's weight, and of growth overall, by origin and by destination."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtomo.base.arrays import AnyArray
from jtomo.chains.metropolis import langevin, random_walk, total
from jtomo.chains.special import digamma_gap, negative_binomial_terms
from jtomo.chains.variates import Stream
from jtomo.flows.estimators.empirical_bayes import HyperFit
from jtomo.flows.model import LINK_SD, ORIGIN_SD, OVERALL_SPREAD, FlowModel

# Given the prior's centre for each group, and its rate: the terms of a log density, and their slopes in the centre.
Evidence = Callable[[Float[Array, "group chain"], Float[Array, "#group #chain"]], tuple[Array, Array]]


def evidence_of_flows(sums: Float[Array, "group chain"], periods: float) -> Evidence:
    """Poisson flows summed over the periods, with their Gamma means integrated out."""

    def evidence(centre: Array, weight: Array) -> tuple[Array, Array]:
        slope = weight * (digamma_gap(weight * centre, sums) - jnp.log1p(periods / weight))
        return negative_binomial_terms(sums, periods * centre, periods / weight), slope

    return evidence


def evidence_of_means(log_means: Float[Array, "group chain"]) -> Evidence:
    def evidence(centre: Array, weight: Array) -> tuple[Array, Array]:
        shape = weight * centre
        log_scaled = log_means + jnp.log(weight)
        return shape * log_scaled - jnp.exp(log_scaled) - lax.lgamma(shape), weight * (log_scaled - lax.digamma(shape))

    return evidence


def _information(shape: Float[np.ndarray, " group"], dispersion: Float[np.ndarray, " group"]) -> np.ndarray:
    """About r² E[ψ′(r) − ψ′(r + x)], which is what a negative binomial x tells of the logarithm of its shape r.

    With an infinite dispersion, it is what a Gamma variate tells.
    """
    seen = -np.expm1(-shape * np.log1p(dispersion))
    return seen * (1 + shape**2 * (1 / (shape + 0.5) - 1 / (shape + shape * dispersion / seen - 0.5)))


class Surveyed(NamedTuple):
    """What a survey adds: the loadings of its pattern's effects, which come last, and a precision for every effect."""

    terms: Float[AnyArray, "route term"]
    precisions: Float[AnyArray, "effect 1"]

    @classmethod
    def of(cls, model: FlowModel, fit: HyperFit, dtype: type) -> Self | None:
        if model.source.terms is None or not model.grows:
            return None
        precisions = 1 / model.effect_variance(fit.scales)[model.zone_effects, None]
        return cls(model.source.terms.astype(dtype), precisions.astype(dtype))

    def factors(self, effects: Float[Array, "effect chain"]) -> Float[Array, "route chain"]:
        own = effects[len(effects) - self.terms.shape[1] :]
        return jnp.exp(sum(self.terms[:, term, None] * own[term] for term in range(len(own))) + 0 * effects[:1])


class Growth(eqx.Module):
    """The map from growth effects to the prior's centre, with the axes along which the flows inform the effects."""

    effects_of: Int[AnyArray, "3 route"]
    kind: Int[AnyArray, " effect"]
    axes: Float[AnyArray, "effect effect"]
    information: Float[AnyArray, " effect"]
    kind_shares: Float[AnyArray, "3 effect"]
    surveyed: Surveyed | None = None

    @classmethod
    def of(cls, model: FlowModel, fit: HyperFit, dtype: type) -> Self:
        loadings = model.merging @ fit.around.growth_loadings[:, model.zone_effects]
        centre = model.grouped(fit.around.centre)
        # `update` divides by the mean of this variance, at each chain's own scales.
        excess, exposure = (
            model.excess(fit.scales)[: model.groups],
            model.exposure if fit.scales.dispersion == 0 else np.inf,
        )
        variance = (excess + 1 / exposure).mean()
        told = variance * _information(centre / excess, exposure * excess) / centre**2
        curvature = (loadings.T @ loadings.multiply(told[:, None])).toarray()
        kinds, surveyed = model.effect_kind[model.zone_effects], Surveyed.of(model, fit, dtype)
        if surveyed is not None:
            # Every scale is then held, so the axes can be the whole posterior's.
            curvature += variance * np.diag(surveyed.precisions[:, 0])
        information, axes = np.linalg.eigh(curvature)
        shares = np.array([(axes[kinds == kind] ** 2).sum(axis=0) for kind in range(3)])
        floats = (array.astype(dtype) for array in (axes, np.maximum(information, 0), shares))
        return cls(model.effects_of, kinds, *floats, surveyed)  # pyright: ignore[reportCallIssue]

    def factors(self, effects: Float[Array, "effect chain"]) -> Float[Array, "route chain"]:
        factors = jnp.exp(effects)
        by_zone = factors[:1] * factors[self.effects_of[1]] * factors[self.effects_of[2]]
        return by_zone if self.surveyed is None else by_zone * self.surveyed.factors(effects)

    def update(
        self,
        stream: Stream,
        effects: Float[Array, "effect chain"],
        log_sds: Float[Array, "2 chain"],
        prior: Float[Array, "route 1"],
        group_of: Int[np.ndarray, " route"],
        evidence: Callable[[Array], tuple[Array, Array]],
        groups: int,
        scatter: Float[Array, "1 chain"],
        steps: int,
    ) -> Float[Array, "effect chain"]:
        """Langevin steps. `scatter` is the variance, per unit of its centre, of what a group reveals."""
        precisions = jnp.concatenate([jnp.full_like(log_sds[:1], OVERALL_SPREAD**-2), jnp.exp(-2 * log_sds)])

        def terms_and_gradient(effects: Array) -> tuple[Array, Array]:
            centre = prior * self.factors(effects)
            terms, slopes = evidence(jax.ops.segment_sum(centre, group_of, groups))
            pulls = centre * slopes.at[group_of].get(mode="fill", fill_value=0)
            gradient = sum(jax.ops.segment_sum(pulls, places, len(effects)) for places in self.effects_of)
            if self.surveyed is None:
                restoring = precisions[self.kind] * effects
            else:
                by_term = [total(loadings[:, None] * pulls) for loadings in self.surveyed.terms.T]
                gradient = jnp.concatenate([gradient[: len(effects) - len(by_term)], *(row[None] for row in by_term)])  # pyright: ignore
                restoring = self.surveyed.precisions * effects
            return jnp.concatenate([terms, -restoring * effects / 2]), gradient - restoring

        precision = self.information[:, None] / scatter
        if self.surveyed is None:
            precision += sum(self.kind_shares[kind, :, None] * precisions[kind, None] for kind in range(3))
        return langevin(stream, effects, terms_and_gradient, jnp.asarray(self.axes), precision, steps)

    def update_sds(
        self, stream: Stream, effects: Float[Array, "effect chain"], log_sds: Float[Array, "2 chain"], prior: Callable
    ) -> Float[Array, "2 chain"]:
        """A step for the sd of the origins' effects and for that of the destinations'. `prior` is their log prior."""
        squares = jax.ops.segment_sum(effects**2, self.kind, 3)[1:]
        number = jax.ops.segment_sum(jnp.ones_like(effects[:, :1]), self.kind, 3)[1:]

        def density(log_sds: Array) -> Array:
            return prior(log_sds) - number * log_sds - squares * jnp.exp(-2 * log_sds) / 2

        return random_walk(stream, log_sds, lambda new: density(new) - density(log_sds), lax.rsqrt(2 * number + 2))

    def walk(
        self,
        stream: Stream,
        effects: Float[Array, "effect chain"],
        log_scales: Float[Array, "scale chain"],
        strides: Float[np.ndarray, "move scale"],
        terms: Callable[[Array, Array], Float[Array, "term chain"]],
        passes: int,
    ) -> tuple[Float[Array, "effect chain"], Float[Array, "scale chain"]]:
        """Random-walk steps in the logarithms of the scales, one for each row of `strides` in each pass.

        A change in the sd of the origins' or the destinations' growth stretches their effects with it, for when the
        data say little about each. `terms(effects, log_scales)` is the log density without the effects' own prior.
        """
        dtype = effects.dtype

        def take_step(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            size, threshold = stream.uniform((2, 1), dtype, turn)
            stride = (turn > 0) * jnp.asarray(strides, dtype)[turn % len(strides), :, None]
            change = stride * 0.25**size * stream.fork(0).normal(log_scales.shape[:1], dtype, turn)
            stretch = jnp.exp(jnp.concatenate([0 * change[:1], change[ORIGIN_SD:LINK_SD]]))
            proposal = carry[0] * stretch[self.kind], carry[1] + change
            new_terms = terms(*proposal)
            accepted = (turn == 0) | (jnp.log(threshold) < total(new_terms - carry[2])[None])
            return jax.tree.map(partial(jnp.where, accepted), (*proposal, new_terms), carry)

        # As in `langevin`, turn 0 stands still.
        blank = jnp.zeros_like(jax.eval_shape(terms, effects, log_scales))
        return lax.fori_loop(0, passes * len(strides) + 1, take_step, (effects, log_scales, blank))[:2]


def update_scale(
    stream: Stream, log_scale: Float[Array, " chain"], terms: Callable[[Array], Array], prior: Callable
) -> Float[Array, " chain"]:
    """A step for the logarithm of one scale, given the terms of the log-likelihood as a function of the scale."""
    current = terms(jnp.exp(log_scale)[None])

    def gain(proposal: Array) -> Array:
        return total(terms(jnp.exp(proposal)[None]) - current) + prior(proposal) - prior(log_scale)

    return random_walk(stream, log_scale, gain, (2 / (len(current) + 1)) ** 0.5)
