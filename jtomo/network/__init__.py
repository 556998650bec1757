"""Road networks, and route sets on them."""

from jtomo.network.graph import DelayCurves, Network
from jtomo.network.route_set import find_routes

__all__ = ["DelayCurves", "Network", "find_routes"]
