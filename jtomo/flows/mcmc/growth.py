"""The sampler's updates of the prior's weight, and of growth overall, by origin and by destination."""

from collections.abc import Callable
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
from jtomo.flows.model import OVERALL_SPREAD, FlowModel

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
        if model.sizes is not None:
            # Each group tells less, the larger its variance is than the mean one that `update` is given.
            variance = model.excess(fit.scales)[: model.groups] + (fit.scales.dispersion == 0) / model.exposure
            centre = centre * variance / variance.mean()
        kinds = model.effect_kind[model.zone_effects]
        curvature, surveyed = (
            (loadings.T @ loadings.multiply(1 / centre[:, None])).toarray(),
            Surveyed.of(model, fit, dtype),
        )
        if surveyed is not None:
            # Every scale is then held, so the axes can be the whole posterior's.
            variance = model.excess(fit.scales)[: model.groups] + (fit.scales.dispersion == 0) / model.exposure
            curvature += variance.mean() * np.diag(surveyed.precisions[:, 0])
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
    ) -> Float[Array, "effect chain"]:
        """One Langevin step. `scatter` is the variance, per unit of its centre, of what a group reveals."""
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
        return langevin(stream, effects, terms_and_gradient, jnp.asarray(self.axes), precision)

    def update_sds(
        self, stream: Stream, effects: Float[Array, "effect chain"], log_sds: Float[Array, "2 chain"], prior: Callable
    ) -> Float[Array, "2 chain"]:
        """A step for the sd of the origins' effects and for that of the destinations'. `prior` is their log prior."""
        squares = jax.ops.segment_sum(effects**2, self.kind, 3)[1:]
        number = jax.ops.segment_sum(jnp.ones_like(effects[:, :1]), self.kind, 3)[1:]

        def density(log_sds: Array) -> Array:
            return prior(log_sds) - number * log_sds - squares * jnp.exp(-2 * log_sds) / 2

        return random_walk(stream, log_sds, lambda new: density(new) - density(log_sds), lax.rsqrt(2 * number + 2))

    def rescale(
        self,
        stream: Stream,
        effects: Float[Array, "effect chain"],
        log_sds: Float[Array, "2 chain"],
        prior: Callable,
        terms: Callable[[Array], Array],
    ) -> tuple[Float[Array, "effect chain"], Float[Array, "2 chain"]]:
        """A step for the sds that stretches the effects with them, for when the data say little about each effect."""
        size, threshold = stream.uniform((2, 1), effects.dtype)
        change = 0.1**size * stream.fork(0).normal((2,), effects.dtype)
        stretched = effects * jnp.exp(jnp.concatenate([0 * change[:1], change]))[self.kind]
        gain = total(terms(stretched) - terms(effects)) + total(prior(log_sds + change) - prior(log_sds))
        accepted = jnp.log(threshold) < gain[None]
        return jnp.where(accepted, stretched, effects), jnp.where(accepted, log_sds + change, log_sds)


def update_scale(
    stream: Stream, log_scale: Float[Array, " chain"], terms: Callable[[Array], Array], prior: Callable
) -> Float[Array, " chain"]:
    """A step for the logarithm of one scale, given the terms of the log-likelihood as a function of the scale."""
    current = terms(jnp.exp(log_scale)[None])

    def gain(proposal: Array) -> Array:
        return total(terms(jnp.exp(proposal)[None]) - current) + prior(proposal) - prior(log_scale)

    return random_walk(stream, log_scale, gain, (2 / (len(current) + 1)) ** 0.5)
