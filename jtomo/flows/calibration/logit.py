"""Logit route choice, as a module to calibrate."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jtomo.base.callable import CallableModule
from jtomo.base.routes import Routes
from jtomo.flows.calibration.fit import Fixed


class LogitRouteChoice(CallableModule):
    """θ_j = demand of j's pair × exp(−dispersion × cost_j) / Σ exp(−dispersion × cost_k), over the pair's routes k.

    The parameters are the logarithms of the demand, in the order of `routes.pairs`, and of the dispersion.

    Args:
        routes: The routes, with their pairs.
        costs: The cost of each route.
        demand: Where to start: the trips of each pair, or one number for all.
        dispersion: Where to start, for each unit of cost.
    """

    log_demand: Float[Array, " pair"]
    log_dispersion: Float[Array, ""]
    costs: Fixed
    pair_of: Int[np.ndarray, " route"]

    def __init__(
        self,
        routes: Routes,
        costs: Float[ArrayLike, " route"],
        demand: Float[ArrayLike, " #pair"],
        dispersion: ArrayLike,
    ) -> None:
        self.log_demand = jnp.log(jnp.broadcast_to(jnp.asarray(demand, float), len(routes.pairs)))
        self.log_dispersion = jnp.log(jnp.asarray(dispersion, float))
        self.costs = Fixed(jnp.asarray(costs, float))
        self.pair_of = routes.pair_of

    @property
    def demand(self) -> Float[Array, " pair"]:
        return jnp.exp(self.log_demand)

    @property
    def dispersion(self) -> Float[Array, ""]:
        return jnp.exp(self.log_dispersion)

    def __call__(self) -> Float[Array, " route"]:
        pairs, costs = len(self.log_demand), self.costs.value
        weights = jnp.exp(-self.dispersion * (costs - jax.ops.segment_min(costs, self.pair_of, pairs)[self.pair_of]))
        return weights * (self.demand / jax.ops.segment_sum(weights, self.pair_of, pairs))[self.pair_of]
