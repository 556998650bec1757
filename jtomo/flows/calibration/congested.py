"""Route flows at equilibrium, as a module to calibrate."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jtomo.assignment.costs import LinkCosts
from jtomo.assignment.equilibrium import solve
from jtomo.assignment.route_set import RouteSet
from jtomo.base.callable import CallableModule
from jtomo.base.errors import InputError, check_choice, option
from jtomo.flows.calibration.fit import Fixed

_FITTED = "demand", "dispersion", "free_flow_time", "capacity", "b", "power", "toll"


class EquilibriumFlows(CallableModule):
    """Route means from `jtomo.assignment.solve`, with factors on its inputs as the parameters.

    Args:
        routes: From `jtomo.assignment.route_set`. Read the counts with its `routes`, so that the orders agree.
        costs: The links' delay curves.
        factors: Where to start, by the name of what each multiplies: `demand`, `dispersion`, or a field of `costs`. One
            number is a factor that all links or pairs share, and an array has one for each.
        dispersion: For a logit equilibrium, which is smooth. Without it, the user equilibrium.
    """

    log_factors: dict[str, Float[Array, "..."]]
    given: Fixed

    def __init__(
        self, routes: RouteSet, costs: LinkCosts, factors: dict[str, ArrayLike], dispersion: ArrayLike | None = None
    ) -> None:
        names: Sequence[str] = list(factors)
        for name in names:
            check_choice("A factor's name", name, _FITTED)
        if dispersion is None and "dispersion" in names:
            raise InputError(f"A factor on the dispersion needs one to multiply. Give {option('dispersion')}.")
        self.log_factors = {name: jnp.log(jnp.asarray(factor, float)) for name, factor in factors.items()}
        self.given = Fixed(jax.tree.map(jnp.asarray, (routes, costs, dispersion)))

    @property
    def factors(self) -> dict[str, Float[Array, "..."]]:
        return {name: jnp.exp(value) for name, value in self.log_factors.items()}

    def __call__(self) -> Float[Array, " route"]:
        (routes, costs, dispersion), factors = self.given.value, self.factors
        demand = routes.demand * factors.pop("demand", 1)
        dispersion = None if dispersion is None else dispersion * factors.pop("dispersion", 1)
        costs = replace(costs, **{name: getattr(costs, name) * factor for name, factor in factors.items()})
        return solve(routes, demand, costs, dispersion).route_flows
