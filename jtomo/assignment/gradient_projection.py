"""Wardrop's user equilibrium on given routes, by accelerated gradient projection.

It minimises Beckmann's (1956) sum of the integrals of the link costs. All groups move at once, each by its extra cost
over a bound on the curvature that they cause together, with Nesterov's momentum and O'Donoghue and Candès's (2015)
restarts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.assignment.choices import Choices, Loading
from jtomo.assignment.costs import LinkCosts

_STEPS_A_ROUND = 8


class _Iterate(NamedTuple):
    """The shares and flows, the last step in each, and what one projection leaves for the next."""

    shares: Float[Array, " alternative"]
    flows: Float[Array, " link"]
    share_step: Float[Array, " alternative"]
    flow_step: Float[Array, " link"]
    multipliers: Float[Array, " alternative"]
    since_restart: Float[Array, ""]
    lipschitz: Float[Array, ""]


def relative_gap(loading: Loading, costs: LinkCosts, shares: Float[Array, " alternative"]) -> Float[Array, ""]:
    """The share of the total cost that would be saved if all took their cheapest route, at the present costs."""
    flows = loading.flows(shares)
    prices = costs(flows)
    extra = loading.choices.extra(prices)
    excess = _dot(loading.at_stake * shares, extra) - _dot(loading.trips, loading.choices.least(extra))
    return excess / jnp.maximum(_dot(flows, prices), jnp.finfo(flows.dtype).tiny)


@custom_vmap
def user_equilibrium(
    loading: Loading, costs: LinkCosts, shares: Float[Array, " alternative"], gap: ArrayLike, steps: ArrayLike
) -> tuple[Float[Array, " alternative"], Float[Array, ""]]:
    """The shares and their relative gap, from these first shares, once that is under `gap` or after `steps` steps."""

    def unfinished(carry: tuple[_Iterate, Array, Int[Array, ""]]) -> Array:
        return ((carry[1] > gap) & (carry[2] < steps)).any()

    def take_round(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        now, _, taken = carry
        now = now._replace(flows=loading.flows(now.shares))
        curvature = _curvature(loading, costs, now)
        now = lax.fori_loop(0, _STEPS_A_ROUND, lambda _, now: _step(loading, costs, curvature, now), now)
        return now, relative_gap(loading, costs, now.shares), taken + _STEPS_A_ROUND

    flows, nothing, one = (
        jnp.zeros_like(loading.on_main),
        jnp.zeros_like(shares),
        jnp.ones(shares.shape[1:], shares.dtype),
    )
    start = _Iterate(shares, flows, nothing, flows, nothing, 0 * one, one)
    end, reached, _ = lax.while_loop(unfinished, take_round, (start, jnp.inf * one, jnp.array(0)))
    return end.shares, reached


@user_equilibrium.def_vmap
def _cases_last(size: int, batched: list, *arguments: Any) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """Many cases on the same routes, along a last axis, so that each gather takes a whole row at once."""

    def stacked(is_batched: bool, leaf: Array) -> Array:
        return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    cases = jax.tree.map(stacked, tuple(batched), arguments)
    if any(jax.tree.leaves(batched[0].choices)):
        return lax.map(lambda case: user_equilibrium(*case), cases), (True, True)
    loading, *others = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), cases)
    shares, reached = user_equilibrium(Loading(arguments[0].choices, loading.on_main, loading.trips), *others)
    return (jnp.moveaxis(shares, -1, 0), jnp.moveaxis(reached, -1, 0)), (True, True)


def _dot(one: Float[Array, "size *case"], other: Float[Array, "size *case"]) -> Float[Array, " *case"]:
    return (one * other).sum(axis=0)


def _curvature(loading: Loading, costs: LinkCosts, now: _Iterate) -> Float[Array, " alternative"]:
    """How fast an alternative's extra cost rises with its share, if all the trips that may move on its links do."""
    choices, prices = loading.choices, costs(now.flows)
    extra = choices.extra(prices)
    in_play = jnp.where(extra < 0, now.shares < 1, now.shares > 0)
    moving = choices.diverted(loading.at_stake * jnp.where(in_play, 1, 0.05), signed=False)
    # Where no cost rises, a floor keeps the step within what the projection can resolve.
    floor = jnp.finfo(prices.dtype).eps ** 0.4
    return choices.extra(costs.slope(now.flows) * moving + floor * (prices + prices.mean(axis=0)), signed=False) + 1e-30


def _step(loading: Loading, costs: LinkCosts, curvature: Array, now: _Iterate) -> _Iterate:
    choices, at_stake = loading.choices, loading.at_stake
    momentum = now.since_restart / (now.since_restart + 3)
    ahead, flows_ahead = now.shares + momentum * now.share_step, now.flows + momentum * now.flow_step
    prices = costs(flows_ahead)
    reach = 1 / (now.lipschitz * curvature)
    shares, multipliers = _project(choices, ahead - reach * choices.extra(prices), reach, now.multipliers)
    flows = loading.flows(shares)

    # The curvature that the step really met, over its bound. A step that met more than it allowed for is taken again.
    moved = shares - ahead
    bound = _dot(at_stake * curvature, moved**2)
    rounding = 4 * jnp.finfo(flows.dtype).eps * _dot(prices, jnp.abs(flows - flows_ahead))
    met = (_dot(costs(flows) - prices, flows - flows_ahead) - rounding) / jnp.maximum(bound, 1e-30)
    accepted = met <= 1.2 * now.lipschitz
    lipschitz = jnp.clip(jnp.maximum(0.9 * now.lipschitz, jnp.minimum(1.3 * met, 4 * now.lipschitz)), 0.02, 1e12)
    uphill = _dot(at_stake * curvature * moved, shares - now.shares) < 0
    since_restart = jnp.where(uphill, 0, now.since_restart + 1)
    after = shares, flows, shares - now.shares, flows - now.flows, multipliers, since_restart
    return _Iterate(*(jnp.where(accepted, new, old) for new, old in zip(after, now, strict=False)), lipschitz)  # pyright: ignore


def _project(choices: Choices, wanted: Array, reach: Array, multipliers: Array) -> tuple[Array, Array]:
    """The nearest shares, max(wanted − reach × λ, 0), that add up to at most 1 in each group (Michelot, 1986).

    Each step refines the last step's λ, so that it is exact wherever the shares have settled.
    """
    for _ in range(2):
        used = wanted > reach * multipliers
        surplus = choices.total(jnp.where(used, wanted, 0)) - 1
        multipliers = jnp.maximum(surplus, 0) / jnp.maximum(choices.total(jnp.where(used, reach, 0)), 1e-30)
    shares = jnp.maximum(wanted - reach * multipliers, 0)
    return shares / jnp.maximum(choices.total(shares), 1), multipliers
