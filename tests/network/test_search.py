import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csgraph

from jtomo import InputError
from jtomo.network import Network, find_routes


def network(tails, heads, times, **more):
    nodes = {str(node): [str(node)] for node in {*tails, *heads}}
    ends = {"tails": list(map(str, tails)), "heads": list(map(str, heads))}
    return Network(
        links=[f"l{number}" for number in range(len(tails))], **ends, times=np.array(times, float), zones=nodes, **more
    )


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_routes_are_connected_loop_free_distinct_and_begin_with_the_shortest(seed):
    generator = np.random.default_rng(seed)
    tails = generator.integers(8, size=24)
    heads = (tails + generator.integers(1, 8, 24)) % 8
    times = generator.integers(5, size=24)
    direct = np.full((8, 8), np.inf)
    np.minimum.at(direct, (tails, heads), times)
    shortest = csgraph.floyd_warshall(csgraph.csgraph_from_dense(direct, null_value=np.inf))
    routes = find_routes(network(tails, heads, times), per_pair=4)["routes"]
    assert routes.groupby(["origin", "destination"]).ngroups == np.isfinite(shortest).sum() - 8
    for (origin, destination), pair in routes.groupby(["origin", "destination"]):
        assert len(pair) == pair["links"].nunique() <= 4
        assert pair["time"].iloc[0] == shortest[int(origin), int(destination)]
        assert pair["share"].sum() == pytest.approx(1)
        for text in pair["links"]:
            links = [int(link[1:]) for link in text.split()]
            assert [*tails[links], int(destination)] == [int(origin), *heads[links]]
            assert len({int(origin), *heads[links]}) == len(links) + 1


def test_overlapping_routes_share_less():
    """Three routes take 10, and two of them share 6 of it, so their sizes are 0.7."""
    demand = pd.DataFrame({"origin": ["0"], "destination": ["2"], "flow": [240.0]})
    result = find_routes(network([0, 0, 1, 1], [2, 1, 2, 2], [10, 6, 4, 4]), demand)
    assert dict(zip(result["routes"]["links"], result["prior"]["flow"], strict=True)) == pytest.approx(
        {"l0": 100, "l1 l2": 70, "l1 l3": 70}, rel=1e-5
    )


def test_demand_on_other_zones_is_refused():
    with pytest.raises(InputError, match="network's zones"):
        find_routes(network([0], [1], [1]), pd.DataFrame({"origin": ["A"], "destination": ["B"], "flow": [1.0]}))
