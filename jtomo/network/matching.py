"""Whether routes from elsewhere fit a network."""

from collections import defaultdict
from itertools import pairwise

from jtomo.base.errors import listing
from jtomo.base.routes import Routes
from jtomo.network.graph import Network


def mismatches(network: Network, routes: Routes) -> list[str]:
    """Warnings about links that the network lacks, and about routes whose links do not meet."""
    tails, heads = defaultdict(set), defaultdict(set)
    for link, tail, head in zip(network.links, network.tails, network.heads, strict=True):
        tails[link].add(tail)
        heads[link].add(head)
    warnings = []
    if strays := set(routes.links) - set(network.links):
        warnings.append(f"These links of the routes are not in the network: {listing(sorted(strays))}.")
    turns = {turn for path in routes.paths for turn in pairwise(path)}
    gaps = {turn for turn in turns if strays.isdisjoint(turn) and heads[turn[0]].isdisjoint(tails[turn[1]])}
    if gaps:
        broken = (
            route for route, path in zip(routes.ids, routes.paths, strict=True) if not gaps.isdisjoint(pairwise(path))
        )
        warnings.append(
            f"Route {listing(broken, 5)} passes links that do not meet in the network, such as {' and '.join(min(gaps))}. "
            "A link that a route leaves out does not count its traffic."
        )
    return warnings
