"""Tiny uses of the pure functions of `flows` and `assignment`, for `test_every_function`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jtomo import assignment, flows
from tests.assignment.networks import grid

MATRIX, MEANS = np.array([[1, 1, 0], [0, 1, 1]]), np.array([30.0, 20, 45])
COUNTS = np.array([[52.0, 61], [47, 70]])


def problem():
    return flows.FlowProblem.from_arrays(MATRIX, COUNTS[0], MEANS)


def key_of(array):
    return jax.random.fold_in(jax.random.key(0), jnp.round(1000 * array.sum()).astype(int))


def sampling(function):
    def case():
        sampler, state = flows.init(problem(), chains=8, prior_weight=0.5)
        return lambda array: function(sampler, key_of(array), state), MEANS.copy(), False

    return case


def exact_gradient():
    gradient = flows.ExactGradient(problem(), chains=8, sweeps=8)
    return lambda means: gradient.estimate(key_of(means), means)[:3], MEANS.copy(), False


def town():
    roads, demand = grid(3)
    return assignment.route_set(roads, demand, variations=2), assignment.LinkCosts.of(roads)


def solve():
    routes, costs = town()
    return lambda demand: assignment.solve(routes, demand, costs, gap=1e-13)[:2], routes.demand.copy(), True


def equilibrium_flows():
    routes, costs = town()
    return lambda factor: flows.EquilibriumFlows(routes, costs, {"capacity": factor[0]}, 1.0)(), np.ones(1), True


def link_costs():
    costs = assignment.LinkCosts(np.array([1.0, 2]), np.array([40.0, 50]))
    return lambda capacity: replace(costs, capacity=capacity)(COUNTS[0]), MEANS[:2].copy(), True


CASES = {
    "flows.simulate": lambda: (lambda means: flows.simulate(key_of(means), MATRIX, means, 2), MEANS.copy(), False),
    "flows.log_likelihood": lambda: (lambda means: flows.log_likelihood(means, MATRIX, COUNTS), MEANS.copy(), True),
    "flows.fit_map": lambda: (lambda counts: flows.fit_map(MATRIX, counts, MEANS, 0.5, 2.0), COUNTS.copy(), True),
    "flows.li_estimates": lambda: (
        lambda counts: flows.li_estimates(MATRIX, counts, MEANS, 1.0)[:4],
        COUNTS[0].copy(),
        True,
    ),
    "flows.NormalLikelihood": lambda: (flows.NormalLikelihood(problem()), MEANS.copy(), True),
    "flows.LogitRouteChoice": lambda: (
        lambda costs: flows.LogitRouteChoice(problem().routes, costs, costs, 0.1)(),
        MEANS.copy(),
        True,
    ),
    "flows.ExactGradient": exact_gradient,
    "flows.step": sampling(flows.step),
    "flows.draw": sampling(flows.draw),
    "flows.EquilibriumFlows": equilibrium_flows,
    "assignment.solve": solve,
    "assignment.LinkCosts": link_costs,
}
