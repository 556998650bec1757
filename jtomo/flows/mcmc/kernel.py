"""The joint posterior of whole-number route flows and their means (Hazelton, sections 3.2 and 4)."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key
from scipy import sparse

from jtomo.base.arrays import AnyArray
from jtomo.chains import Pilot, Sampler
from jtomo.chains.metropolis import random_walk, total
from jtomo.chains.sampler import Host
from jtomo.chains.special import negative_binomial_terms
from jtomo.chains.variates import Stream, log_gamma
from jtomo.flows.mcmc.growth import Evidence, Growth, evidence_of_flows, evidence_of_means, update_scale
from jtomo.flows.mcmc.joint_redraw import redraw
from jtomo.flows.mcmc.joint_shift import Biased, shift, shift_schedule
from jtomo.flows.mcmc.route_split import SMALLEST, Unmerger
from jtomo.flows.mcmc.state import Excess, FlowInfo, FlowState, Volumes
from jtomo.flows.model import DESTINATION_SD, DISPERSION, ERROR, LINK_SD, ORIGIN_SD, SCATTER, WEIGHT
from jtomo.lattice.fibre import slack
from jtomo.lattice.line import Weights
from jtomo.lattice.product import FibreProduct
from jtomo.lattice.schedule import Schedule
from jtomo.lattice.sweep import sweep

_POINTS_INSPECTED = 32


class FlowSampler(Sampler):
    """Metropolis within Gibbs, for all chains at once. `jtomo.flows.init` makes one, with its first state."""

    chain_axis: ClassVar[int] = -1

    schedule: Schedule
    shifts: Schedule | None
    anchor: Float[AnyArray, "coordinate 1"]
    centre: Float[AnyArray, "coordinate 1"]
    jump: Float[AnyArray, ""]
    prior: Float[AnyArray, "route 1"]
    group_of: Int[AnyArray, " route"]
    scales: Float[AnyArray, "scale 1"]
    held: Float[AnyArray, "scale 1"]
    volumes: Volumes
    growth: Growth | None
    unmerger: Unmerger
    excess: Excess | None
    fibres: Host[FibreProduct] = eqx.field(static=True)
    shifted: Host[sparse.csr_array] = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    spreads: tuple[float, ...] = eqx.field(static=True)
    overdispersed: bool = eqx.field(static=True)
    proposal: str = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)
    keeps_basis: bool = eqx.field(static=True, default=False)
    watches_means: bool = eqx.field(static=True, default=True)
    passes: int = eqx.field(static=True, default=1)
    redraws: bool = eqx.field(static=True, default=False)
    lengths: Float[AnyArray, "period 1 1"] | None = None

    @property
    def periods(self) -> int:
        return len(self.volumes.counts)

    @property
    def _exposure(self) -> Any:
        """How long flows were watched, in whole periods."""
        return self.periods if self.lengths is None else self.lengths.sum()

    def _in_periods(self, means: Float[Array, "group #chain"]) -> Float[Array, "#period group #chain"]:
        """The mean of each period's flow, which is less in a short period."""
        return means[None] if self.lengths is None else jnp.maximum(means * self.lengths, SMALLEST)

    @property
    def collapsed(self) -> bool:
        return self.periods == 1 and not self.overdispersed

    def step(self, keys: Key[Array, " chain"], state: FlowState) -> tuple[FlowState, FlowInfo]:
        stream = Stream.of(keys)
        points, moves = sweep(stream, state.points, self.schedule, self._weights(state), state.sweeps[0], self.proposal)
        state = state._replace(points=points, sweeps=state.sweeps + 1)
        if self.growth is not None:
            state = self._learn_prior(stream.fork(0), state, self.growth)
        if not self.collapsed:
            state = state._replace(log_means=self._draw_means(stream.fork(1), state))
        if state.biases is not None:
            state = state._replace(biases=self._draw_biases(stream.fork(5), state))
        if self.shifts is not None:
            state = self._shift(stream.fork(4), state, self.shifts)
        if self.overdispersed:
            state = self._learn_dispersion(stream.fork(2), state)
        if ERROR in self.sampled:
            state = self._learn_error(stream.fork(3), state)
        return state, FlowInfo(moves)

    def monitor(self, state: FlowState) -> Float[Array, "chain quantity"]:
        flows = state.points.astype(self.prior.dtype)
        scales = state.log_scales[np.array(self.sampled, int)]
        means = jnp.exp(state.log_means) if self.watches_means else state.log_means[:0]
        return jnp.concatenate([flows, scales, state.effects, means]).T

    def draw(self, keys: Key[Array, " chain"], state: FlowState) -> dict[str, Array]:
        """`route_mean`, `route_flow` and whatever is learned, with the chains first."""
        stream = Stream.of(keys)
        grouped = self._draw_means(stream.fork(0), state) if self.collapsed else state.log_means
        log_means = self.unmerger.log_means(
            stream.fork(1), grouped, self._route_centre(state), self._class_rates(state)
        )
        dispersion = jnp.broadcast_to(self._scale(state, DISPERSION)[0], keys.shape) if self.overdispersed else None
        flows = self.unmerger.flows(
            stream.fork(2), self._split(state)[0].swapaxes(0, 1), log_means, dispersion, self.lengths
        )
        draw = {"route_mean": jnp.exp(log_means).T, "route_flow": flows.astype(state.points.dtype).T}
        if self.sampled or self.growth is not None:
            draw |= {"scales": (self.scales * jnp.exp(state.log_scales)).T, "effects": state.effects.T}
        return draw

    def adapt(self, state: FlowState, pilot: Pilot) -> tuple[Self, FlowState]:
        """Choose the basis by the pilot's flows (section 4.3), and centre the proposals on them."""
        mean, variance = pilot.mean[: len(self.anchor)], pilot.variance[: len(self.anchor)]
        # The first guess keeps a share, so that a flow the pilot never saw above zero is still proposed.
        anchor = (0.95 * mean[:, None] + 0.05 * self.centre).astype(self.anchor.dtype)
        if not self.adaptive or (self.keeps_basis and not (pilot.last and self.stuck(state, variance == 0).any())):
            return dataclasses.replace(self, anchor=anchor), state
        weight = slack(anchor[:, 0].astype(float), variance)
        visited = _inspected(state)
        constant = variance == 0 if pilot.last else None
        schedule = self.fibres.value.schedule(weight, float(self.jump), visited, self.schedule.layout, constant)
        pooled = weight.reshape(self.periods, -1)[:, : self.shifted.value.shape[1]].mean(axis=0)
        shifts = self.shifts and shift_schedule(self.shifted.value, pooled, self.shifts.layout, self.redraws)
        return dataclasses.replace(self, anchor=anchor, schedule=schedule, shifts=shifts), state

    def stuck(self, state: FlowState, constant: Bool[np.ndarray, " quantity"]) -> Bool[np.ndarray, " quantity"]:
        flows = self.fibres.value.stuck(self.schedule, _inspected(state), constant[: len(self.anchor)])
        return np.r_[flows, np.zeros(len(constant) - len(flows), bool)]

    def _scale(self, state: FlowState, which: int) -> Float[Array, "1 #chain"]:
        offset = state.log_scales if which in self.sampled else self.held
        return (self.scales[which] * jnp.exp(offset[which]))[None]

    def _class_rates(self, state: FlowState) -> Float[Array, "#class #chain"]:
        """The prior's rate for each group and then each unseen route."""
        weight = self._scale(state, WEIGHT)
        return weight if self.excess is None else 1 / self.excess(weight, self._scale(state, SCATTER))

    def _rates(self, state: FlowState) -> Float[Array, "#group #chain"]:
        return self._class_rates(state)[: self.groups]

    def _route_centre(self, state: FlowState) -> Float[Array, "route #chain"]:
        return jnp.asarray(self.prior) if self.growth is None else self.prior * self.growth.factors(state.effects)

    def _group_centre(self, state: FlowState) -> Float[Array, "group #chain"]:
        return jax.ops.segment_sum(self._route_centre(state), self.group_of, self.groups)

    def _split(
        self, state: FlowState
    ) -> tuple[Float[Array, "period group chain"], Float[Array, "period volume chain"]]:
        points = state.points.astype(self.prior.dtype).reshape(self.periods, -1, state.points.shape[1])
        return points[:, : self.groups], points[:, self.groups :]

    def _weights(self, state: FlowState) -> Weights:
        def joined(groups: Any, volumes: Any) -> Float[Array, "coordinate #chain"]:
            chains = max(groups.shape[-1], volumes.shape[-1])
            noisy = self.volumes.counts.shape[1]
            parts = (groups, self.groups), (volumes, noisy)
            whole = [jnp.broadcast_to(part, (self.periods, size, chains)) for part, size in parts]
            return jnp.concatenate(whole, axis=1).reshape(-1, chains)

        anchor = jnp.asarray(self.anchor).reshape(self.periods, -1, 1)
        anchors = anchor[:, : self.groups], anchor[:, self.groups :]
        if self.collapsed:
            mean = self._group_centre(state)
            dispersion = 1 / self._rates(state)
            if len(dispersion) > 1:
                dispersion = joined(dispersion, jnp.ones(1, mean.dtype))
        else:
            mean = jnp.maximum(jnp.exp(state.log_means), SMALLEST)
            dispersion = self._scale(state, DISPERSION) if self.overdispersed else None
            # The means wander far more than the flows do around them, so the proposals follow the means.
            usual = anchors[0].mean(axis=0)[None]
            if self.lengths is not None:
                mean, usual = self._in_periods(mean), self._in_periods(anchors[0].sum(axis=0) / self._exposure)
            anchors = jnp.maximum(mean + (anchors[0] - usual).clip(-mean / 2, mean), 1e-4), anchors[1]
        precision = self.volumes.precision(self._scale(state, ERROR))
        return Weights(
            joined(mean, self.volumes.less(state.biases)),
            joined(*anchors),
            dispersion,
            joined(jnp.zeros(1, mean.dtype), precision) if precision.size else None,
        )

    def _learn_prior(self, stream: Stream, state: FlowState, growth: Growth) -> FlowState:
        weight = self._rates(state)
        log_scales = state.log_scales
        evidence: Evidence
        if self.overdispersed:
            evidence = evidence_of_means(state.log_means)
            scatter = 1 / weight
        else:
            evidence = evidence_of_flows(self._split(state)[0].sum(axis=0), self._exposure)
            scatter = 1 / weight + 1 / self._exposure
        scatter = scatter.mean(axis=0, keepdims=True) if scatter.shape[1] == 1 else total(scatter)[None] / len(scatter)
        medians = jnp.log(self.scales[ORIGIN_SD:LINK_SD])
        log_sds = medians + log_scales[ORIGIN_SD:LINK_SD]
        effects = growth.update(
            stream.fork(0),
            state.effects,
            log_sds,
            jnp.asarray(self.prior),
            self.group_of,
            lambda centre: evidence(centre, weight),
            self.groups,
            scatter,
            self.passes,
        )
        state = state._replace(effects=effects)
        if WEIGHT not in self.sampled:
            return state

        def sd_prior(log_sds: Array) -> Array:
            return self._log_prior(ORIGIN_SD, log_sds - medians)

        def terms(effects: Array, log_scales: Array) -> Array:
            moved = state._replace(effects=effects, log_scales=log_scales)
            priors = [self._log_prior(which, log_scales[which, None]) for which in self.sampled]
            return jnp.concatenate([evidence(self._group_centre(moved), self._rates(moved))[0], *priors])

        log_sds = growth.update_sds(stream.fork(1), effects, log_sds, sd_prior)
        log_scales = log_scales.at[ORIGIN_SD:LINK_SD].set(log_sds - medians)
        effects, log_scales = growth.walk(stream.fork(2), effects, log_scales, self._strides(), terms, self.passes)
        return state._replace(effects=effects, log_scales=log_scales)

    def _strides(self) -> Float[np.ndarray, "move scale"]:
        """The longest usual step of each scale of the prior. The groups tell less of the weight if there is a scatter."""
        stride = 5 / np.sqrt(self.groups + 10)
        longest = {
            ORIGIN_SD: 1.5,
            DESTINATION_SD: 1.5,
            WEIGHT: stride * (1 + (SCATTER in self.sampled)),
            SCATTER: stride,
        }
        return np.array(
            [size * np.eye(len(self.scales))[which] for which, size in longest.items() if which in self.sampled]
        )

    def _draw_means(self, stream: Stream, state: FlowState) -> Float[Array, "group chain"]:
        flows = self._split(state)[0]
        weight = self._rates(state)
        shape = weight * self._group_centre(state)
        sums = flows.sum(axis=0)
        if not self.overdispersed:
            return log_gamma(stream, shape + sums) - jnp.log(weight + self._exposure)
        dispersion = self._scale(state, DISPERSION)

        def density(log_means: Array) -> Array:
            means = jnp.maximum(jnp.exp(log_means), SMALLEST)
            return (
                shape * log_means
                - weight * means
                + negative_binomial_terms(flows, self._in_periods(means), dispersion[None]).sum(axis=0)
            )

        # The Gamma prior is conjugate only to flows that are all zero, which is just where a walk would be slow.
        rate = weight + self._exposure * jnp.log1p(dispersion) / dispersion
        exact = log_gamma(stream.fork(0), jnp.broadcast_to(shape, sums.shape)) - jnp.log(rate)
        sd = lax.rsqrt(shape + (flows > 0).sum(axis=0, dtype=sums.dtype) + sums / (1 + dispersion))
        walked = random_walk(stream.fork(1), state.log_means, lambda new: density(new) - density(state.log_means), sd)
        return jnp.where(sums > 0, walked, exact)

    def _shift(self, stream: Stream, state: FlowState, schedule: Schedule) -> FlowState:
        flows, volumes = self._split(state)
        weight = self._rates(state)
        anchor = jnp.asarray(self.anchor).reshape(self.periods, -1, 1)[:, : self.groups].mean(axis=0)
        prior = weight * self._group_centre(state), weight
        dispersion = self._scale(state, DISPERSION) if self.overdispersed else None
        if state.biases is None or self.volumes.bias_sd is None:
            move = redraw if self.redraws else shift
            flows, log_means = move(
                stream,
                flows.swapaxes(0, 1),
                state.log_means,
                schedule,
                *prior,
                dispersion,
                anchor,
                lengths=self.lengths,
            )
            points, biases = jnp.concatenate([flows.swapaxes(0, 1), volumes], axis=1), None
        else:
            precision = jnp.where(self.volumes.bias_sd > 0, self.volumes.bias_sd, 1) ** -2
            biased = Biased(
                jnp.pad(self.volumes.measured.swapaxes(0, 1).astype(flows.dtype), ((self.groups, 0), (0, 0), (0, 0))),
                jnp.pad(precision, ((self.groups, 0), (0, 0))),
            )
            rows = (
                jnp.concatenate([flows, volumes], axis=1).swapaxes(0, 1),
                jnp.concatenate([state.log_means, state.biases]),
            )
            points, centres = shift(stream, *rows, schedule, *prior, dispersion, anchor, biased)
            points, log_means, biases = points.swapaxes(0, 1), centres[: self.groups], centres[self.groups :]
        points = points.reshape(state.points.shape).astype(state.points.dtype)
        return state._replace(points=points, log_means=log_means, biases=biases)

    def _draw_biases(self, stream: Stream, state: FlowState) -> Float[Array, "volume chain"]:
        """Each bias is normal, given the true volumes."""
        assert self.volumes.bias_sd is not None
        precisions = self.volumes.measured * self.volumes.precision(self._scale(state, ERROR))
        errors = self.volumes.counts - self._split(state)[1]
        variance = self.volumes.bias_sd**2 / (1 + self.volumes.bias_sd**2 * precisions.sum(axis=0))
        noise = stream.normal(errors.shape[1:2], errors.dtype)
        return variance * (precisions * errors).sum(axis=0) + jnp.sqrt(variance) * noise

    def _learn_dispersion(self, stream: Stream, state: FlowState) -> FlowState:
        if DISPERSION not in self.sampled:
            return state
        flows = self._split(state)[0].reshape(-1, len(state.sweeps))
        means = self._in_periods(jnp.maximum(jnp.exp(state.log_means), SMALLEST))
        means = jnp.broadcast_to(means, (self.periods, *state.log_means.shape)).reshape(flows.shape)
        return self._learn_scale(stream, state, DISPERSION, partial(negative_binomial_terms, flows, means))

    def _learn_error(self, stream: Stream, state: FlowState) -> FlowState:
        squares = (self._split(state)[1] - self.volumes.less(state.biases)) ** 2

        def terms(count_error: Array) -> Array:
            precision = self.volumes.precision(count_error)
            return (jnp.log(precision) - precision * squares).reshape(-1, len(state.sweeps)) / 2

        return self._learn_scale(stream, state, ERROR, terms)

    def _learn_scale(self, stream: Stream, state: FlowState, which: int, terms: Any) -> FlowState:
        updated = update_scale(
            stream,
            state.log_scales[which],
            lambda factor: terms(self.scales[which, 0] * factor),
            partial(self._log_prior, which),
        )
        return state._replace(log_scales=state.log_scales.at[which].set(updated))

    def _log_prior(self, which: int, offset: Float[Array, "..."]) -> Float[Array, "..."]:
        return -((offset / self.spreads[which]) ** 2) / 2


def _inspected(state: FlowState) -> Int[np.ndarray, "point coordinate"]:
    return np.asarray(state.points).T[:_POINTS_INSPECTED].astype(np.int64)
