"""Equilibrium on a route set as a pure function, with its derivative by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jtomo.assignment.choices import Loading
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.gradient_projection import user_equilibrium
from jtomo.assignment.logit import logit_equilibrium
from jtomo.assignment.route_set import RouteSet
from jtomo.assignment.sensitivity import in_use, response
from jtomo.base.errors import InputError


class Equilibrium(NamedTuple):
    """The flows at equilibrium.

    Attributes:
        link_flows: In the order of `network.links`.
        link_times: The travel times under those flows.
        route_flows: In the order of the route set's `routes`.
        gap: The relative gap, among the routes of the set.
        converged: Whether that is as small as was asked.
    """

    link_flows: Float[Array, " link"]
    link_times: Float[Array, " link"]
    route_flows: Float[Array, " route"]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]


@jax.jit
def solve(
    routes: RouteSet,
    demand: Float[ArrayLike, " pair"],
    costs: LinkCosts,
    dispersion: ArrayLike | None = None,
    *,
    gap: ArrayLike | None = None,
    steps: ArrayLike = 10_000,
) -> Equilibrium:
    """Wardrop's user equilibrium, or Fisk's logit one. It works under `jit`, `vmap` and `grad`.

    A user equilibrium has kinks where a route opens, and no unique flows on routes or on links of constant time. A logit
    equilibrium is smooth and unique, so prefer it for calibration.

    Args:
        routes: From `route_set`.
        demand: The trips of each pair, in the order of `routes.demand`.
        costs: The links' delay curves.
        dispersion: For a logit equilibrium: shares are in proportion to exp(−dispersion × cost).
        gap: The relative gap to reach: by default 1e-8 in double precision, and 1e-5 in single.
        steps: The most steps to take.

    Returns:
        The flows and times, and whether they converged.
    """
    demand = jnp.asarray(demand, float)
    if demand.shape != routes.demand.shape:
        raise InputError(f"demand has the shape {demand.shape}. Give one flow for each pair: {routes.demand.shape}.")
    loading = routes._loading(demand)
    costs = jax.tree.map(lambda field: jnp.broadcast_to(jnp.asarray(field, float), loading.on_main.shape), costs)
    dispersion = None if dispersion is None else jnp.asarray(dispersion, float)
    gap = jnp.asarray((1e-8 if demand.dtype == jnp.float64 else 1e-5) if gap is None else gap, float)
    first = jnp.asarray(routes._first_shares, float)
    shares, reached = equilibrium_shares(loading, costs, dispersion, first, gap, jnp.asarray(steps))
    flows = jnp.maximum(loading.flows(shares), 0)
    return Equilibrium(flows, costs.time(flows), routes._route_flows(demand, shares), reached, reached <= gap)


@jax.custom_jvp
def equilibrium_shares(
    loading: Loading, costs: LinkCosts, dispersion: Array | None, first: Array, gap: Array, steps: Array
) -> tuple[Float[Array, " alternative"], Float[Array, ""]]:
    if dispersion is None:
        return user_equilibrium(loading, costs, first, gap, steps)
    return logit_equilibrium(loading, costs, dispersion, first, gap, steps)


@equilibrium_shares.defjvp
def _implicit_derivative(values: tuple, changes: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    loading, costs, dispersion, *_ = values
    shares, reached = equilibrium_shares(*values)
    flows, resolution = loading.flows(shares), float(jnp.finfo(shares.dtype).eps) ** 0.6

    def extra_costs(on_main: Array, trips: Array, costs: LinkCosts) -> Array:
        return loading.choices.extra(costs(Loading(loading.choices, on_main, trips).flows(shares)))

    extra, change = jax.jvp(
        extra_costs, (loading.on_main, loading.trips, costs), (changes[0].on_main, changes[0].trips, changes[1])
    )
    if dispersion is None:
        # A dispersion that is all but infinite picks the least change of routes, where several give the same flows.
        weights, dispersion = in_use(loading, shares), 1 / (resolution * costs(flows).mean())
    else:
        weights, change = shares, change + extra * changes[2] / dispersion
    moved = response(loading, costs.slope(flows), weights, dispersion, change, resolution)
    return (shares, reached), (moved, lax.full_like(reached, 0))
