"""Road networks, and route sets on them."""

from jtomo.network.graph import Network
from jtomo.network.route_set import find_routes

__all__ = ["Network", "find_routes"]
