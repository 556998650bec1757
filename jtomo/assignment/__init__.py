"""Traffic assignment: the equilibrium of a demand on a congested network, as a job and as a differentiable function."""

from typing import TYPE_CHECKING

from jtomo.base.lazy import load_on_use

if TYPE_CHECKING:
    from jtomo.assignment.assign import assign
    from jtomo.assignment.costs import LinkCosts
    from jtomo.assignment.equilibrium import solve
    from jtomo.assignment.equilibrium_routes import equilibrium_routes
    from jtomo.assignment.route_set import route_set

__all__ = ["LinkCosts", "assign", "equilibrium_routes", "route_set", "solve"]

load_on_use(
    __name__,
    {
        "LinkCosts": "costs",
        "assign": "assign",
        "equilibrium_routes": "equilibrium_routes",
        "route_set": "route_set",
        "solve": "equilibrium",
    },
)
