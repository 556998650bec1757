import numpy as np

from jtomo import Routes
from jtomo.network import Network
from jtomo.network.matching import mismatches

# Link b is two-way.
NETWORK = Network(links=list("abbc"), tails=list("1233"), heads=list("2324"), times=np.ones(4))


def routes_of(*paths):
    ids = [f"r{number}" for number in range(len(paths))]
    return Routes(ids, ids, ids, [path.split() for path in paths])


def test_routes_that_follow_the_network_get_no_warning():
    assert mismatches(NETWORK, routes_of("a b c", "b b c", "c")) == []


def test_a_gap_and_a_stray_link_are_each_named_once():
    stray, gap = mismatches(NETWORK, routes_of("a b", "a c", "a q c"))
    assert stray.endswith("not in the network: q.")
    assert gap.startswith("Route r1 passes links that do not meet in the network, such as a and c.")
