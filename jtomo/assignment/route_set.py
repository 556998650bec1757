"""A fixed set of routes, as the pytree on which `solve` works."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.assignment.choices import Choices, Loading
from jtomo.assignment.column_generation import Assigner
from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.demand import Demand
from jtomo.assignment.paths import Paths
from jtomo.assignment.tables import routes_table
from jtomo.base.arrays import AnyArray
from jtomo.base.errors import InputError, check_whole
from jtomo.base.routes import Routes
from jtomo.chains.keys import Seed, host_generator
from jtomo.chains.sampler import Host
from jtomo.network.graph import Network

_GAP = 1e-6


class RouteSet(eqx.Module):
    """The routes of some pairs. `jtomo.assignment.route_set` makes one.

    Attributes:
        demand: The trips that it was made for, in the order of `routes.pairs`.
        routes: The same routes with their ids and links, for `jtomo.read_flows`. It is for use outside `jit`.
    """

    demand: Float[AnyArray, " pair"]
    _first_shares: Float[AnyArray, " alternative"]
    _choices: Choices
    _main_pair: Int[AnyArray, " entry"]
    _main_link: Int[AnyArray, " entry"]
    _group_of: Int[AnyArray, " pair"]
    _pair_of: Int[AnyArray, " route"]
    _alternative_of: Int[AnyArray, " route"]
    _routes: Host[Routes] = eqx.field(static=True)

    @classmethod
    def of(cls, paths: Paths, demand: Float[np.ndarray, " pair"], routes: Routes) -> Self:
        grouping = paths.grouped()
        shares, main = grouping.pooled(demand), paths.incidence[grouping.main].tocoo()
        # One idle alternative keeps the arrays from being empty where no pair has a choice.
        choices = grouping.choices.with_idle_alternative()
        alternative_of = np.full(len(paths.shares), len(shares))
        alternative_of[grouping.others] = grouping.alternative_of
        places = main.row, main.col, grouping.group_of, paths.pair_of, alternative_of
        return cls(demand, np.append(shares, 0), choices, *(part.astype(np.int32) for part in places), Host(routes))  # pyright: ignore

    @property
    def routes(self) -> Routes:
        return self._routes.value

    def _loading(self, demand: Float[Array, " pair"]) -> Loading:
        choices = jax.tree.map(jnp.asarray, self._choices)
        on_main = jax.ops.segment_sum(demand[self._main_pair], self._main_link, choices.links)
        return Loading(choices, on_main, jax.ops.segment_sum(demand, self._group_of, choices.groups))

    def _route_flows(
        self, demand: Float[Array, " pair"], shares: Float[Array, " alternative"]
    ) -> Float[Array, " route"]:
        is_main = self._alternative_of == len(shares) - 1
        others = jnp.where(is_main, 0, shares[self._alternative_of])
        rest = 1 - jax.ops.segment_sum(others, self._pair_of, len(demand))[self._pair_of]
        return demand[self._pair_of] * jnp.where(is_main, jnp.maximum(rest, 0), others)


def route_set(
    network: Network,
    demand: pd.DataFrame,
    costs: LinkCosts | None = None,
    key: Seed = 0,
    *,
    variations: int = 8,
    spread: ArrayLike = 0.15,
) -> RouteSet:
    """Generate, on the host, the routes of the user equilibrium and of equilibria near it.

    `solve` uses no others, so make the set again if the demand or the costs move much further than `spread`.

    Args:
        network: From `jtomo.read_network`.
        demand: Columns `origin, destination, flow`. Pairs with no trips or no route are left out.
        costs: By default `LinkCosts.of(network)`.
        key: A seed, or a JAX key.
        variations: How many further equilibria add their routes.
        spread: The sd of the logarithms of their factors on each link's time and capacity, and on the whole demand.

    Returns:
        The routes, with the demand in the order that `solve` expects.
    """
    check_whole("variations", variations, 0, 10_000)
    if not 0 <= np.asarray(spread) < np.inf:
        raise InputError(f"spread is {spread}. Give a share from 0 up, such as 0.15.")
    costs = (LinkCosts.of(network) if costs is None else costs).on_host()
    pairs, generator = Demand.of(network, demand, costs), host_generator(key)
    assigner, trips = Assigner(network, *pairs.routed_ends), pairs.routed_trips
    paths = central = assigner(trips, costs, _GAP).paths
    for _ in range(variations):
        varied = costs.scaled(generator.normal(0, np.asarray(spread), (2, len(network.links))))
        found = assigner(trips * generator.lognormal(0, np.asarray(spread)), varied, 10 * _GAP, central).paths
        paths = paths.joined(found.with_shares(0 * found.shares))
    paths = paths.only(paths.by_share())
    table = routes_table(network, pairs, paths, costs.free_flow_time)
    return RouteSet.of(paths, trips, Routes(*(table[name].tolist() for name in table.columns[:4])))
