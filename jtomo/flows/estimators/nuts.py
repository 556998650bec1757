"""The method `nuts`: NumPyro's sampler on the route means, under the normal likelihood."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, Key
from scipy import special

from jtomo.base.arrays import AnyArray
from jtomo.chains import Plan
from jtomo.chains.keys import host_generator
from jtomo.chains.nuts import Nuts, Target, divergence_warnings
from jtomo.chains.settings import SUPERCHAINS
from jtomo.chains.variates import Stream, log_gamma
from jtomo.flows.estimators.map import first_guess
from jtomo.flows.estimators.whitening import Whitening, linearised_at
from jtomo.flows.likelihood.incidence import Incidence, correction, reconcile
from jtomo.flows.likelihood.normal import GroupLikelihood
from jtomo.flows.mcmc.growth import Surveyed
from jtomo.flows.mcmc.route_split import Unmerger
from jtomo.flows.mcmc.state import Excess
from jtomo.flows.model import ORIGIN_SD, OVERALL_SPREAD, SCATTER, WEIGHT, Scales
from jtomo.flows.tables import Fit, fit_from_draws, reported
from jtomo.flows.task import FlowTask

_WARMUP = 400


def _log_mean(coordinate: Float[Array, " group"]) -> tuple[Float[Array, " group"], Float[Array, " group"]]:
    """log softplus(η − exp(−η)), and the log of its slope.

    Large means are linear in η, as the counts' constraints are. For small ones η is log(−log θ), in which a Gamma law
    with a tiny shape has a width near 1 and not near 1 / shape.
    """
    inner = coordinate - jnp.exp(-coordinate)
    log_mean = jnp.where(inner < -30, inner, jnp.log(jax.nn.softplus(jnp.maximum(inner, -30))))
    return log_mean, jax.nn.log_sigmoid(inner) - log_mean + jax.nn.softplus(-coordinate)


class _Posterior(Target):
    """A position holds the whitened group means, the growth effects, and the logarithms of the learned scales."""

    likelihood: GroupLikelihood
    whitening: Whitening
    origin: Float[AnyArray, " group"]
    unit: Float[AnyArray, " #group"]
    prior: Float[AnyArray, " route"]
    effects_of: Int[AnyArray, "3 route"]
    effect_kind: Int[AnyArray, " effect"]
    scales: Float[AnyArray, " scale"]
    unmerger: Unmerger
    excess: Excess | None
    surveyed: Surveyed | None
    learned: tuple[int, ...] = eqx.field(static=True)
    spreads: tuple[float, ...] = eqx.field(static=True)
    # Where the counts' spans are uneven: the counts by each period's groups, and the periods' lengths.
    over_periods: Incidence | None = None
    lengths: Float[AnyArray, "period 1 1"] | None = None

    def _unpack(self, position: Array) -> tuple[Array, Array, Array, Array, Array]:
        white, effects, offsets = jnp.split(position, np.cumsum([len(self.origin), len(self.effect_kind)]))
        log_means, log_slopes = _log_mean(self.origin + self.whitening(self.likelihood.incidence, white))
        scales = (
            jnp.asarray(self.scales).at[np.array(self.learned, int)].multiply(jnp.exp(offsets), unique_indices=True)
        )
        centre = self.prior * (jnp.exp(effects[self.effects_of].sum(axis=0)) if len(effects) else 1)
        if self.surveyed is not None:
            centre = centre * self.surveyed.factors(effects[:, None])[:, 0]
        return log_means + jnp.log(self.unit), log_slopes, effects, scales, jnp.asarray(centre)

    def _rates(self, scales: Array) -> Float[Array, " class"]:
        if self.excess is None:
            return jnp.full(len(self.origin) + len(self.unmerger.uncounted), scales[WEIGHT])
        return 1 / self.excess(scales[WEIGHT], scales[SCATTER])[:, 0]

    def log_density(self, position: Array) -> Array:
        log_means, log_slopes, effects, scales, centre = self._unpack(position)
        rates = self._rates(scales)[: len(log_means)]
        shape = rates * jax.ops.segment_sum(centre, self.likelihood.group_of, len(log_means))
        density = shape * (log_means + jnp.log(rates)) - rates * jnp.exp(log_means) - lax.lgamma(shape) + log_slopes
        if self.surveyed is None:
            sds = jnp.append(OVERALL_SPREAD, scales[ORIGIN_SD:])[self.effect_kind]
        else:
            sds = jnp.asarray(self.surveyed.precisions[:, 0]) ** -0.5
        offsets = position[len(position) - len(self.learned) :] / np.take(self.spreads, np.array(self.learned, int))
        hyper = -(offsets @ offsets + ((effects / sds) ** 2).sum()) / 2 - jnp.log(sds).sum()
        return density.sum() + hyper + self.likelihood(jnp.exp(log_means), scales[1], scales[2])

    def monitor(self, position: Array) -> Array:
        return jnp.append(jnp.exp(self._unpack(position)[0]), position[len(self.origin) :])

    def draw(self, key: Key[Array, ""], position: Array) -> dict[str, Array]:
        log_means, _, effects, scales, centre = self._unpack(position)
        stream = Stream.of(key[None])
        given = self.likelihood
        scatter = 1 + scales[1]
        counts = given.counts
        if given.bias_sd is not None:
            factor, shift = given.biases(jnp.exp(log_means), scales[1], scales[2])
            drawn = shift + stream.fork(3).normal(shift.shape, shift.dtype)[:, 0]
            counts = counts - given.bias_sd * solve_triangular(factor.T, drawn)
        log_means = self.unmerger.log_means(
            stream.fork(0), log_means[:, None], centre[:, None], self._rates(scales)[:, None]
        )
        # Flows with the right mean and variance are moved onto counts with fresh errors: Matheron's rule, kept positive.
        shapes = jnp.tile(jnp.maximum(jnp.exp(log_means) / scatter, 1e-30), (len(given.counts), 1, 1))
        shapes = shapes if self.lengths is None else shapes * self.lengths
        free = scatter * jnp.exp(log_gamma(stream.fork(1), shapes))[..., 0] + 1e-6
        sd = given.fixed_sd + scales[2] * given.error_base
        targets = counts + sd * stream.fork(2).normal(sd.shape, sd.dtype)[..., 0]

        incidence = given.incidence if self.over_periods is None else self.over_periods

        def onto_counts(grouped: Array, counts: Array, sd: Array) -> Array:
            multipliers = reconcile(incidence, grouped, counts, sd**2 / scatter, jnp.zeros_like(counts), 16)
            return correction(incidence.transposed_times(multipliers))[0]

        grouped = jax.vmap(lambda flows: jax.ops.segment_sum(flows, given.group_of, len(self.origin)))(free)
        factors = jax.vmap(onto_counts)(grouped.reshape(len(targets), -1), targets, sd).reshape(grouped.shape)
        flows = free * factors.at[:, given.group_of].get(mode="fill", fill_value=1)
        return {"route_mean": jnp.exp(log_means[:, 0]), "route_flow": flows, "scales": scales, "effects": effects}


def sample_means(task: FlowTask) -> Fit:
    model = task.model
    hyper = task.hyper
    generator = host_generator(task.key)
    weight = model.rates(hyper.scales)
    means = first_guess(model, hyper)
    learned = list(model.sampled)
    zones = model.zone_effects
    medians = np.array(hyper.scales, float)
    medians[learned] = np.array(model.scales)[learned]
    shape = np.maximum(weight * means, 1e-8)
    inner = shape + np.log(-np.expm1(-shape))
    origin = inner + special.wrightomega(-inner)
    slope = special.expit(inner) * (1 + np.exp(-origin)) / weight
    target = _Posterior(
        GroupLikelihood.of(model, hyper.scales.bias_sd),
        Whitening.of(linearised_at(model, hyper, means), np.sqrt(1 + shape), slope),
        origin,
        1 / weight if model.sizes is not None else np.array(1 / hyper.scales.prior_weight),
        hyper.prior,
        model.effects_of,
        model.effect_kind[zones],
        medians[model.own_scales],
        Unmerger.of(model),
        Excess.of(model, float),
        Surveyed.of(model, hyper, float),
        model.sampled,
        tuple(model.spreads.tolist()),
        None if model.spans is None else Incidence.of(model.over_periods),
        None if model.spans is None else model.lengths[:, None, None],
    )
    centre = np.r_[np.zeros(model.groups), hyper.effects[zones], hyper.offsets[learned]]
    spread = np.r_[
        np.ones(model.groups), np.sqrt(hyper.around.effect_covariance.diagonal()[zones]), hyper.log_scale_sd[learned]
    ]
    positions = centre + spread * generator.uniform(-1, 1, (SUPERCHAINS, len(centre)))
    names = model.effect_names + [Scales._fields[scale] for scale in learned]
    sampler = Nuts(target, _WARMUP, dense_mass=len(centre) <= 40, acceptance=0.9, depth=7)
    plan = Plan(
        chains=SUPERCHAINS,
        warmup=[_WARMUP],
        name=lambda place: model.group_name(place) if place < model.groups else names[place - model.groups],
        inputs=(model.problem, task.options),
        reported=partial(reported, model),
    )
    run = task.sample(sampler, lambda chains: sampler.start(positions, chains), plan)
    return fit_from_draws(task, dataclasses.replace(run, warnings=run.warnings + divergence_warnings(run)))
