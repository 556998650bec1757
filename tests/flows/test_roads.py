from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.assignment import LinkCosts, assign
from jtomo.chains import Task
from jtomo.flows.roads.model import RoadModel
from jtomo.flows.roads.posterior import Unknowns
from jtomo.flows.roads.posterior_linearisation import find_posterior
from tests.assignment.networks import grid, network, trips


def study(seed, otherwise=0.0):
    """A prior that is out by origin and by cell, and noisy counts on half of the links."""
    roads, truth = grid(seed, side=4, pairs=150, load=3000)
    generator = np.random.default_rng(seed)
    factors = generator.lognormal(0, otherwise, (2, len(roads.links)))
    driven = replace(
        roads,
        times=roads.times * factors[0],
        delays=replace(roads.delays, capacities=roads.delays.capacities * factors[1]),
    )
    flows = assign(driven, truth)["link_flows"]["estimate"].to_numpy()
    stale = generator.normal(0, 0.2, 16)[truth["origin"].astype(int)] + generator.normal(0, 0.3, len(truth))
    counted = generator.permutation(len(flows)) < len(flows) // 2
    counts = pd.DataFrame({"link": roads.links, "count": (flows * generator.normal(1, 0.04, len(flows))).round()})
    problem = jtomo.read_flows(
        counts=counts[counted], prior=truth.assign(flow=0.8 * truth["flow"] * np.exp(stale)), network=roads
    )
    return problem, truth["flow"].to_numpy(), flows, counted


def test_the_posterior_is_the_dense_gaussians():
    """Its linear model is built column by column, and conditioned in the space of the unknowns."""
    problem, *_ = study(0)
    task = Task.begin("flows", 0, None, level=0.95)
    model = RoadModel.of(problem, LinkCosts.of(problem.network), "learn", task.clock)
    posterior = find_posterior(model, task).posterior
    links, scales = len(problem.network.links), posterior.scales
    sizes = np.cumsum([model.growth.design.shape[1], 150, 2 * links, links])
    effects, cells, factors, residual = np.split(np.eye(sizes[-1]), sizes[:-1])
    each = Unknowns(effects, cells, factors.reshape(2, links, -1), residual)
    to_flows, to_growth = posterior.flow_change(each), each.log_growth(model)
    prior = np.diag(
        np.r_[
            model.effect_variance(scales),
            model.cell_variance(scales),
            [scales.route_choice_error**2] * 2 * links,
            np.zeros(links),
        ]
    )
    shared = posterior.response.residuals @ posterior.response.residuals.T / 2
    prior[-links:, -links:] = posterior._residual_scale**2 * (shared + np.diag(posterior._own_residual))
    seen, noise = model.counting @ to_flows, np.diag(posterior._noise_parts[:2].sum(axis=0))
    covariance, misfit = seen @ prior @ seen.T + noise, posterior._linear.misfit
    gain = np.linalg.solve(covariance, seen @ prior).T
    after = prior - gain @ seen @ prior
    np.testing.assert_allclose(posterior.mean.log_growth(model)[:, 0], to_growth @ gain @ misfit, atol=1e-7)
    np.testing.assert_allclose(posterior.log_variance, np.diag(to_growth @ after @ to_growth.T), rtol=1e-6)
    drawn = posterior.flow_change(posterior.deviations([np.random.default_rng(n) for n in range(2000)]))
    np.testing.assert_allclose(
        drawn.std(axis=1), np.sqrt(np.diag(to_flows @ after @ to_flows.T)), rtol=4.5 / np.sqrt(2 * 2000)
    )
    others = np.arange(1, len(misfit))
    predicted = covariance[0, others] @ np.linalg.solve(covariance[np.ix_(others, others)], misfit[others])
    assert posterior.left_out[0][0] == pytest.approx(model.observed[0] - misfit[0] + predicted)


def test_the_response_is_the_equilibriums_derivative_where_that_is_linear():
    """Of each further trip, 2/3 takes the road whose time rises half as fast. Shares at 400 trips are 3/4 and 1/4."""
    roads = network([(1, 2), (1, 2)], [10, 20], [1000, 1000], 1, 1.0, links=["a", "b"])
    problem = jtomo.read_flows(
        counts=pd.DataFrame({"link": ["a"], "count": [3000]}), prior=trips((1, 2, 4000)), network=roads
    )
    task = Task.begin("flows", 0, None, level=0.95)
    response = find_posterior(RoadModel.of(problem, LinkCosts.of(roads), 0.02, task.clock), task).posterior.response
    np.testing.assert_allclose(response.change(np.ones((1, 1)), np.zeros((2, 2, 1)))[:, 0], [2 / 3, 1 / 3], atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("otherwise", [0, 0.15])
def test_counts_improve_the_matrix_with_intervals_that_hold(otherwise):
    scores = []
    for seed in range(1, 6):
        problem, truth, flows, counted = study(seed, otherwise)
        result = jtomo.flows.estimate(problem, seed)
        pairs, links = result["od_means"], result["link_flows"][~counted]
        assert result.converged and len(result["link_flows"]) == len(flows)
        error = np.linalg.norm(pairs["estimate"] - truth) / np.linalg.norm(pairs["prior"] - truth)
        covered = [
            ((t["lower"] <= x) & (x <= t["upper"])).mean() for t, x in ((pairs, truth), (links, flows[~counted]))
        ]
        scores.append([error, *covered, result["parameters"].set_index("parameter")["estimate"]["route_choice_error"]])
    error, pairs, links, route_choice = np.mean(scores, axis=0)
    # Three binomial standard errors, taking 5 × 24 links, and the pairs as worth as many since they err together.
    assert error < 0.9 and min(pairs, links) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 120)
    assert (route_choice > 0.08) == (otherwise > 0)


def test_a_dead_detector_is_named_and_discounted():
    problem, *_ = study(1)
    clean = jtomo.flows.estimate(problem)["od_means"]
    values, busiest = problem.counts.values.copy(), problem.counts.values[0].argmax()
    values[0, busiest] = 0
    result = jtomo.flows.estimate(replace(problem, counts=replace(problem.counts, values=values)))
    assert any(f"check them: {problem.counts.links[busiest]} " in warning for warning in result.warnings)
    assert np.sqrt(np.mean(((result["od_means"]["estimate"] - clean["estimate"]) / clean["sd"]) ** 2)) < 0.5


def test_zero_intrazonal_and_stray_rows_and_several_periods():
    roads = network([(1, 2), (2, 1)], [10, 10], [1000, 1000])
    counts = pd.DataFrame({"period": [1, 2, 1], "link": ["1-2", "1-2", "x"], "count": [590, 610, 5]})
    problem = jtomo.read_flows(counts=counts, prior=trips((2, 1, 0), (1, 1, 50), (1, 2, 500)), network=roads)
    result = jtomo.flows.estimate(problem, count_error=0)
    pairs = result["od_means"]
    assert pairs["estimate"][0] == 0 and 50 < pairs["estimate"][1] < 65
    # Two Poisson counts give their mean with the variance 600 / 2.
    np.testing.assert_allclose(pairs.loc[2, ["estimate", "sd"]].astype(float), [600, np.sqrt(300)], rtol=0.03)
    assert any("no link x" in warning for warning in result.warnings) and len(result["link_flows"]) == 4


@pytest.mark.long
def test_a_sampled_prior_is_smoothed_so_that_its_empty_pairs_get_trips():
    problem, truth, *_ = study(2)
    seen = np.random.default_rng(0).poisson(truth / truth.mean())
    result = jtomo.flows.estimate(replace(problem, prior=problem.prior.assign(flow=truth.mean().round() * seen)))
    pairs = result["od_means"][: len(truth)]
    assert "taken for a sample" in " ".join(result.warnings) and (pairs["estimate"][seen == 0] > 0).all()
    assert np.linalg.norm(pairs["estimate"] - truth) < 0.7 * np.linalg.norm(truth.mean() * seen - truth)
