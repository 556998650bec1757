"""The route-flow sampler as pure functions: `init` on the host, then `step` and `draw` under any JAX transformation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from jtomo.base.counts import Learnable
from jtomo.base.errors import check_choice
from jtomo.chains.keys import Seed, as_key, chain_keys, host_generator
from jtomo.chains.sampler import Host
from jtomo.chains.settings import SUPERCHAINS, superchain_of
from jtomo.flows.estimators.empirical_bayes import HyperFit, fit_hyper
from jtomo.flows.likelihood.across_periods import system_of
from jtomo.flows.mcmc.growth import Growth
from jtomo.flows.mcmc.joint_redraw import MOST_PERIODS
from jtomo.flows.mcmc.joint_shift import shift_schedule
from jtomo.flows.mcmc.kernel import FlowSampler
from jtomo.flows.mcmc.route_split import Unmerger
from jtomo.flows.mcmc.state import Excess, FlowInfo, FlowState, Volumes
from jtomo.flows.model import DISPERSION, FlowModel
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.fibre import slack
from jtomo.lattice.line import PROPOSALS, number_types

_MOST_GROUPS_FOR_NEW_BASES = 2000
# Updates of the learned prior in each sweep. They cost the less beside the rest, the more periods there are.
_PASSES, _PASSES_WITH_SHIFTS = 2, 3


def init(
    problem: FlowProblem,
    key: Seed = 0,
    *,
    chains: int = 256,
    model: str = "poisson",
    prior_weight: Learnable = "learn",
    count_error: Learnable = 0.0,
    proposal: str = "fitted",
    basis: str = "adaptive",
) -> tuple[FlowSampler, FlowState]:
    """A sampler, and feasible first states that lie apart.

    The basis is the greedy one for a first guess at the flows. `estimate` also refines it in pilot phases.

    Args:
        problem: Routes, counts and perhaps a prior. It is read on the host.
        key: A seed, or a JAX key.
        chains: The number of chains.
        model, prior_weight, count_error, proposal, basis: As for `estimate`.

    Returns:
        The sampler and its state, for `step` and `draw`.
    """
    fit = fit_hyper(FlowModel.of(problem, model, prior_weight, count_error, uneven=True))
    sampler, start = build(fit.around.model, fit, key, proposal, basis)
    return jax.tree.map(jnp.asarray, (sampler, start(chains)))


def step(sampler: FlowSampler, key: Key[Array, ""], state: FlowState) -> tuple[FlowState, FlowInfo]:
    """One sweep of every chain.

    Args:
        sampler: From `init`.
        key: A JAX key.
        state: From `init` or `step`.

    Returns:
        The next state, and how many moves changed each chain.
    """
    return sampler.step(chain_keys(as_key(key), jnp.arange(len(state.sweeps))), state)


def draw(sampler: FlowSampler, key: Key[Array, ""], state: FlowState) -> dict[str, Array]:
    """A posterior draw from every chain.

    Args:
        sampler: From `init`.
        key: A JAX key.
        state: From `init` or `step`.

    Returns:
        `route_mean`, shaped (chain, route), and `route_flow`, shaped (chain, period, route).
    """
    draws = sampler.draw(chain_keys(as_key(key), jnp.arange(len(state.sweeps))), state)
    return {name: draws[name] for name in ("route_mean", "route_flow")}


def build(
    model: FlowModel, fit: HyperFit, key: Seed, proposal: str, basis: str, released: bool = False
) -> tuple[FlowSampler, Callable[[int], FlowState]]:
    """The sampler, and a function that gives its first state for a number of chains.

    A run that is `released` began under the first release, whose checkpoints watch fewer means.
    """
    check_choice("proposal", proposal, tuple(PROPOSALS))
    check_choice("basis", basis, ("adaptive", "fixed"))
    system = system_of(model)
    generator, periods = host_generator(key), len(model.labels)
    scales = fit.scales
    means = model.grouped(fit.around.centre)
    rates = model.rates(scales)
    dispersion = scales.dispersion + 1 / rates
    largest = _largest_flow(model, fit, released)
    real, whole = number_types(largest)

    points = system.starts(SUPERCHAINS, means, dispersion, scales.count_error, generator)
    centre = np.maximum(system.centres(means, dispersion, scales.count_error), 1e-4)
    laws = [system.laws(period, means, dispersion, scales.count_error) for period in range(periods)]
    variance = np.array([law.variance(at) for law, at in zip(laws, centre, strict=True)])
    jump = 1 + (np.median(dispersion) if periods == 1 else scales.dispersion)
    flat = points.reshape(SUPERCHAINS, -1)
    weight = slack(centre, variance)
    # On a large problem each basis takes seconds to choose, and the first guess at the flows is close.
    large = model.groups > _MOST_GROUPS_FOR_NEW_BASES and not released
    if basis == "fixed":
        schedule = system.product.fixed_schedule(np.arange(centre.size, 0.0, -1))
    else:
        schedule = system.product.schedule(weight.ravel(), jump, flat, None if large else system.layout())
    overdispersed = DISPERSION in model.learned
    shifts, shifted = None, system.shifted()
    redraws = periods <= MOST_PERIODS and model.bias_base is None and not released
    if basis == "adaptive" and (periods > 1 or overdispersed):
        layout = shift_schedule(shifted, system.usual_points[: shifted.shape[1]], None, redraws).layout
        shifts = shift_schedule(shifted, weight[:, : shifted.shape[1]].mean(axis=0), layout, redraws)

    sampled, offsets, zones = model.sampled, fit.offsets, model.zone_effects
    volumes = (np.where(model.noisy, part, 0) for part in (model.counts.values, model.fixed_sd, model.error_base))
    volumes = [system.on_volumes(part)[..., None].astype(real) for part in volumes]
    if model.bias_base is not None:
        volumes.append((scales.bias_sd * model.bias_base[system.noisy_links, None]).astype(real))
    used = model.own_scales
    sampler = FlowSampler(
        schedule=schedule,
        shifts=shifts,
        anchor=centre.reshape(-1, 1).astype(real),
        centre=centre.reshape(-1, 1).astype(real),
        jump=np.array(jump, real),
        prior=fit.prior[:, None].astype(real),
        group_of=model.group_of,
        scales=np.array(model.scales, real)[used, None],
        held=offsets[used, None].astype(real),
        volumes=Volumes(*volumes),
        growth=Growth.of(model, fit, real) if model.grows else None,
        unmerger=Unmerger.of(model),
        excess=Excess.of(model, real),
        fibres=Host(system.product),
        shifted=Host(shifted),
        groups=model.groups,
        sampled=sampled,
        spreads=tuple(model.spreads.tolist()),
        overdispersed=overdispersed,
        proposal=proposal,
        adaptive=basis == "adaptive",
        keeps_basis=large,
        passes=_PASSES_WITH_SHIFTS if shifts is not None else _PASSES,
        redraws=redraws,
        watches_means=overdispersed or not released,
        lengths=None if model.period_counts.shares is None else model.lengths[:, None, None].astype(real),
    )

    shapes = rates * means + points[:, :, : model.groups].sum(axis=1)
    log_means = np.log(shapes / (rates + model.exposure))[:, : 0 if sampler.collapsed else None]
    variances, axes = np.linalg.eigh(fit.around.effect_covariance[zones, zones])
    effects = fit.effects[zones] + generator.normal(size=(SUPERCHAINS, len(axes))) * np.sqrt(variances.clip(0)) @ axes.T
    log_scales = offsets + bool(sampled) * fit.log_scale_sd * generator.uniform(-2, 2, (SUPERCHAINS, len(scales)))
    biases = None if model.bias_base is None else np.asarray(model.offsets)[system.noisy_links, None].astype(real)

    def start(chains: int) -> FlowState:
        own = superchain_of(chains)
        means, growth, scaled = (part[own].T.astype(real) for part in (log_means, effects, log_scales[:, used]))
        biased = None if biases is None else biases.repeat(chains, 1)
        return FlowState(flat[own].T.astype(whole), means, growth, scaled, np.zeros(chains, np.int32), biased)  # pyright: ignore

    return sampler, start


def _largest_flow(model: FlowModel, fit: HyperFit, released: bool) -> float:
    """A bound on the numbers that the chains hold, which decides whether they need double precision."""
    excess = fit.scales.dispersion + fit.around.excess
    reach = fit.around.centre + 20 * np.sqrt(fit.around.centre * (1 + excess)) + 40 * excess
    volumes = np.nan_to_num(model.counts.values / (1 if model.spans is None else model.spans.lengths))
    if released:
        return max(volumes.max() * model.exposure, reach.max())
    # A flow stays near its counts, or near its prior if they are discounted. An uncounted one enters no Metropolis ratio.
    usual = max(volumes.max(), model.grouped(fit.around.centre).max() * model.noisy.any())
    return max(usual * model.exposure, reach[model.unseen].max(initial=0) / 8)
