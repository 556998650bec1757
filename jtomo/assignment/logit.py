"""Fisk's (1980) logit equilibrium on given routes, by Newton's method on the link flows."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jtomo.assignment.choices import Loading
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.gradient_projection import user_equilibrium
from jtomo.assignment.sensitivity import response
from jtomo.chains.newton import backtrack, iterate

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 200, 30


def logit_shares(
    loading: Loading, prices: Float[Array, " link"], dispersion: ArrayLike
) -> Float[Array, " alternative"]:
    """In proportion to exp(−dispersion × cost)."""
    choices = loading.choices
    extra = choices.extra(prices)
    least = choices.least(extra)[choices.group_of]
    weights = jnp.exp((least - extra) * dispersion)
    return weights / (choices.total(weights) + jnp.exp(dispersion * least))


def logit_equilibrium(
    loading: Loading,
    costs: LinkCosts,
    dispersion: ArrayLike,
    shares: Float[Array, " alternative"],
    gap: ArrayLike,
    steps: ArrayLike,
) -> tuple[Float[Array, " alternative"], Float[Array, ""]]:
    """The shares, and their gap: the flow that would change link if all chose again, as a share of all flow."""

    def imbalance(flows: Array) -> Array:
        return loading.flows(logit_shares(loading, costs(flows), dispersion)) - flows

    def gap_of(flows: Array) -> Array:
        loaded = flows + imbalance(flows)
        return jnp.abs(imbalance(loaded)).sum() / jnp.maximum(loaded.sum(), 1e-30)

    def newton(flows: Array) -> tuple[Array, Array]:
        shares, slopes = logit_shares(loading, costs(flows), dispersion), costs.slope(flows)
        residual = loading.flows(shares) - flows
        reaction = response(loading, slopes, shares, dispersion, loading.choices.extra(slopes * residual), 1e-4)
        step = residual + loading.choices.diverted(loading.at_stake * reaction)

        def gains(length: Array) -> Array:
            return jnp.linalg.norm(imbalance(flows + length * step)) < (1 - length / 10) * jnp.linalg.norm(residual)

        flows = flows + backtrack(gains, _MOST_HALVINGS, flows.dtype) * step
        return flows, gap_of(flows)

    # The sharper the choice, the closer Newton's method must start, and the closer the user equilibrium lies.
    flows = loading.flows(user_equilibrium(loading, costs, shares, 1e-4, 200)[0])
    flows, reached = iterate(newton, flows, gap, jnp.minimum(steps, _MOST_NEWTON_STEPS))
    return logit_shares(loading, costs(flows), dispersion), reached
