from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jtomo
from jtomo.assignment import LinkCosts, assign, route_set, solve
from tests.assignment.networks import beckmann_flows, braess, grid, link_times, network, trips


def flows_of(result):
    return result["link_flows"].set_index("link")["estimate"]


def test_braess_by_hand():
    result = assign(braess(), trips((1, 4, 6)), gap=1e-9)
    assert result.converged
    np.testing.assert_allclose(flows_of(result), [4, 2, 2, 4, 2], atol=1e-5)
    np.testing.assert_allclose(result["link_flows"]["time"], [40, 52, 52, 40, 12], atol=1e-4)
    np.testing.assert_allclose(result["routes"][["time", "share"]], [[92, 1 / 3]] * 3, atol=1e-4)
    assert result["costs"].set_index(["origin", "destination"])["cost"]["1", "4"] == pytest.approx(92)


def test_closing_braesss_link_saves_time():
    result = assign(braess(), trips((1, 4, 6)), change=pd.DataFrame({"link": ["2-3"], "closed": [True]}), gap=1e-9)
    np.testing.assert_allclose(result["link_changes"]["estimate"], [-1, 1, 1, -1, -2], atol=1e-5)
    np.testing.assert_allclose(result["parameters"]["estimate"], [6 * 83, 6 * (83 - 92)], atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_random_grids_match_a_general_optimiser(seed):
    """Odd seeds list their turns, which takes the search by links."""
    roads, demand = grid(seed)
    expected = beckmann_flows(roads, demand)
    roads = replace(roads, turns=roads.allowed_turns) if seed % 2 else roads
    result = assign(roads, demand, gap=1e-10)
    assert result.summary["gap"] <= 1e-10
    np.testing.assert_allclose(flows_of(result), expected, atol=0.05)
    routes = jtomo.read_flows(result["routes"], pd.DataFrame({"link": roads.links, "count": 0}), result["prior"])
    np.testing.assert_allclose(routes.routes.incidence(roads.links) @ routes.prior, flows_of(result), atol=1e-6)
    assert jtomo.network.matching.mismatches(roads, routes.routes) == []


def test_parallel_links_closed_nodes_zones_of_two_nodes_and_banned_turns():
    ends = [(1, 2), (1, 2), (1, 3), (3, 2), (2, 4), (5, 4)]
    more = {
        "links": list("abcdef"),
        "closed": frozenset("3"),
        "zones": {"A": ["1"], "B": ["2"], "C": ["3"], "D": ["2", "5"], "E": ["4"]},
    }
    roads = network(ends, [10, 20, 1, 1, 5, 4], [100, 100, 1, 1, 1, 1], [1, 1, 0, 0, 0, 0], 1.0, **more)
    demand = trips(("A", "B", 400), ("A", "C", 7), ("D", "E", 9), ("E", "A", 2), ("A", "A", 3), ("Z", "A", 1))
    result = assign(roads, demand, gap=1e-9)
    np.testing.assert_allclose(flows_of(result), [300, 100, 7, 0, 0, 9], atol=1e-4)
    assert result["unrouted"]["reason"].tolist() == ["unreachable", "intrazonal", "unknown zone"]
    assert result["costs"].set_index(["origin", "destination"])["cost"]["A", "A"] == pytest.approx(0.5)
    only_b_onward = replace(roads, turns=np.array([[1, 4]]))
    np.testing.assert_allclose(flows_of(assign(only_b_onward, trips(("A", "E", 5)))), [0, 5, 0, 0, 5, 0])


def test_tolls_distance_and_the_periods_length():
    roads = network([(1, 2), (1, 2)], [10, 10], [100, 100], 1, 1.0, links=["a", "b"])
    roads = replace(roads, delays=replace(roads.delays, tolls=np.array([4.0, 0]), lengths=np.array([1.0, 3])))
    demand = trips((1, 2, 100))
    assert "tolls are not counted" in " ".join(assign(roads, demand).summary["findings"])
    for options, on_a in (
        ({"toll_weight": 0.5}, 40),
        ({"distance_weight": 2}, 70),
        ({"toll_weight": 0.5, "period_minutes": 30}, 45),
    ):
        assert flows_of(assign(roads, demand, **options))["a"] == pytest.approx(on_a, abs=0.01)


@pytest.fixture
def town():
    roads, demand = grid(3)
    return roads, route_set(roads, demand), LinkCosts.of(roads)


def test_logit_shares_are_those_of_their_own_times(town, x64):
    roads, routes, costs = town
    incidence, pair_of = routes.routes.incidence(roads.links), routes.routes.pair_of
    for dispersion in (0.05, 2.0, 200.0):
        found = solve(routes, routes.demand, costs, dispersion)
        times = incidence.T @ link_times(roads, incidence @ found.route_flows)
        weights = np.exp(-dispersion * (times - pd.Series(times).groupby(pair_of).transform("min").to_numpy()))
        assert found.converged
        np.testing.assert_allclose(
            found.route_flows, (routes.demand / np.bincount(pair_of, weights))[pair_of] * weights, atol=1e-3
        )


def test_the_logit_job_matches_a_closed_form():
    roads = network([(1, 2), (1, 3), (3, 2)], [10, 5, 7], np.ones(3), 0)
    assert flows_of(assign(roads, trips((1, 2, 100)), dispersion=0.5))["1-2"] == pytest.approx(100 / (1 + np.exp(-1)))


@pytest.mark.long
@pytest.mark.parametrize("dispersion", [None, 1.5])
def test_gradients_match_finite_differences(town, x64, dispersion):
    _, routes, costs = town
    generator = np.random.default_rng(0)
    inputs = routes.demand, replace(costs, toll=costs.toll + 0.1), dispersion
    weights = generator.normal(size=len(costs.b))

    def score(inputs):
        found = solve(routes, *inputs, gap=1e-13)
        return weights @ (found.link_flows + 20 * found.link_times)

    gradient, tree = jax.tree.flatten(jax.jit(jax.grad(score))(inputs))
    leaves = jax.tree.leaves(inputs)
    for place, leaf in enumerate(leaves):
        direction = leaf * generator.normal(size=np.shape(leaf))
        up, down = (
            score(tree.unflatten([*leaves[:place], leaf + h * direction, *leaves[place + 1 :]])) for h in (1e-5, -1e-5)
        )
        assert np.sum(gradient[place] * direction) == pytest.approx(float(up - down) / 2e-5, rel=2e-4)


def test_vmap_over_demands_and_costs_matches_fresh_assignments_and_lowers_for_cuda(town):
    roads, routes, costs = town
    factors = np.array([[1.0, 1.0], [1.05, 0.95], [0.95, 1.02]])

    @jax.jit
    @jax.vmap
    def flows(factor):
        return solve(routes, factor[0] * routes.demand, replace(costs, capacity=factor[1] * costs.capacity))

    found = flows(factors)
    assert found.converged.all() and found.link_flows.dtype == jnp.float32
    for (more, wider), row in zip(factors, found.link_flows, strict=True):
        changed = replace(roads, delays=replace(roads.delays, capacities=wider * roads.delays.capacities))
        np.testing.assert_allclose(
            row, beckmann_flows(changed, routes.routes.pairs.assign(flow=more * routes.demand)), atol=0.5
        )
    assert flows.trace(factors).lower(lowering_platforms=("cuda",)).as_text()
    assert not solve(routes, 3 * routes.demand, costs, gap=1e-12, steps=1).converged


@pytest.mark.long
def test_calibrate_recovers_capacity_and_dispersion(town, x64):
    roads, routes, costs = town
    truth = solve(routes, routes.demand, replace(costs, capacity=0.8 * costs.capacity), 1.0).link_flows
    counts = pd.DataFrame({"link": roads.links, "count": np.asarray(truth), "sd": 0.1})
    likelihood = jtomo.flows.NormalLikelihood(jtomo.read_flows(routes.routes, counts[counts["count"] > 1]))

    def start(key):
        return jtomo.flows.EquilibriumFlows(routes, costs, {"capacity": 1.0, "dispersion": 1.0}, 2.0)

    fit = jtomo.flows.calibrate(
        start, likelihood, optax.adam(optax.cosine_decay_schedule(0.1, 200)), starts=1, steps=200
    )
    # The likelihood expects Poisson scatter, which these counts lack, so its optimum is near the truth and not at it.
    assert fit.model.factors["capacity"] == pytest.approx(0.8, rel=0.1)
    assert fit.model.factors["dispersion"] == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize(
    ("name", "distance"),
    [("SiouxFalls", 0), ("Anaheim", 0), pytest.param("ChicagoSketch", 0.04, marks=pytest.mark.long)],
)
def test_published_flows(shared_data, name, distance):
    folder = shared_data("formats/tntp")
    roads = jtomo.read_network(folder / f"{name}_net.tntp")
    result = assign(roads, jtomo.read_demand(folder / f"{name}_trips.tntp"), distance_weight=distance)
    published = jtomo.read_flows(result["routes"], folder / f"{name}_flow.tntp").counts.on(roads.links)[0]
    rises = roads.times > 0
    assert result.converged
    assert np.sqrt(np.mean((flows_of(result) - published)[rises] ** 2)) < 0.01 * published[rises].mean()
