"""Detectors with biases and outages, and a survey in place of a prior."""

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.base.counts import Counts
from jtomo.flows import FlowProblem, estimate
from jtomo.flows.estimators.empirical_bayes import fit_hyper
from jtomo.flows.model import FlowModel
from tests.flows.test_learning import corridor


def days(seed, biases=(), periods=12):
    generator = np.random.default_rng(seed)
    routes, means = corridor(7, generator, 150)
    readings = generator.poisson(means, (periods, len(means))) @ routes.incidence().T
    readings = readings * generator.normal(1, 0.02, readings.shape)
    for link, bias in biases:
        readings[:, routes.links.index(link)] *= bias
    prior = means * generator.lognormal(0, 0.25, len(means))
    return FlowProblem(routes, Counts(routes.links, list(range(periods)), readings.round()), prior), means


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_planted_biases_outages_and_stuck_values_are_found_and_clean_detectors_are_not_flagged(seed):
    # A segment's count is in two balances. A gate's is in one, which cannot say which of its counts is wrong.
    problem, means = days(seed, [("s2", 0.7), ("s0", 1.3)])
    values, links = problem.counts.values, problem.counts.links
    values[3:6, links.index("out3")] = 0
    values[5:, links.index("s4")] = values[5, links.index("s4")]
    result = estimate(problem, method="map", count_error="learn")
    found = result["detectors"].set_index("link")
    assert result.converged
    assert (abs(found["bias"] - pd.Series({"s2": 0.7, "s0": 1.3}))[["s2", "s0"]] < 4 * found["sd"][["s2", "s0"]]).all()
    assert found.loc["s2", "upper"] < 1 < found.loc["s0", "lower"]
    assert found["discounted"]["out3"] == 3 and found["discounted"]["s4"] >= 6
    clean = found.drop(["s2", "s0", "out3", "s4"])
    assert (abs(clean["bias"] - 1) < 4 * clean["sd"]).all() and clean["discounted"].sum() <= 1
    links = result["link_flows"].query("link == 's2'")
    assert links["estimate"].mean() == pytest.approx((problem.routes.incidence(["s2"]) @ means)[0], rel=0.05)
    assert (result["link_flows"].query("link == 'out3'")["count"] == 0).sum() == 3


def test_a_bias_that_nothing_can_tell_stays_at_1():
    counts = np.random.default_rng(0).poisson(300, (10, 1))
    found = estimate(FlowProblem.from_arrays([[1]], counts, [100]), method="map", count_error="learn")["detectors"]
    assert found["bias"][0] == pytest.approx(1, abs=0.01)


def test_exact_zeros_are_kept_with_a_warning():
    counts = np.random.default_rng(0).poisson(200, (12, 3))
    counts[4:8, 1] = 0
    result = estimate(FlowProblem.from_arrays(np.eye(3), counts, [200] * 3), method="map")
    np.testing.assert_allclose(result["link_flows"]["estimate"], counts.ravel(), atol=1e-3)
    assert any("exact" in warning for warning in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", "mcmc", "nuts"])
def test_the_biases_uncertainty_is_a_dense_gaussians(method, monkeypatch):
    """Flows of thousands are all but normal. The scales are held, as on a large problem, so that the oracle can know them."""
    monkeypatch.setattr("jtomo.flows.model._MOST_FLOWS_FOR_SAMPLED_SCALES", 0)
    incidence, prior, generator = (
        np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]]),
        np.array([2000.0, 3000, 2500]),
        np.random.default_rng(0),
    )
    counts = generator.poisson(prior, (4, 3)) @ incidence.T * [1.03, 0.97, 1] * generator.normal(1, 0.01, (4, 3))
    counts[1, 0] = np.nan
    problem, options = FlowProblem.from_arrays(incidence, counts, prior), {"prior_weight": 0.1, "count_error": "learn"}
    fit = fit_hyper(FlowModel.of(problem, **options))
    seen, model = ~np.isnan(counts.ravel()), fit.around.model
    to_counts = np.tile(incidence * prior / 0.1, (4, 1))[seen]
    covariance = np.kron(np.ones((4, 4)), incidence * prior / 0.1 @ incidence.T + np.diag(fit.around.bias_variance))
    covariance += np.kron(np.eye(4), incidence * prior @ incidence.T) + np.diag(
        model.sd(fit.scales.count_error).ravel() ** 2
    )
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], to_counts).T
    mean, sd = (
        prior + gain @ (counts - incidence @ prior).ravel()[seen],
        np.sqrt(prior / 0.1 - np.diag(gain @ to_counts)),
    )
    result = estimate(problem, method=method, **options)
    assert result.converged
    # Four standard errors at the least effective sample size of a converged run, 400.
    assert (abs(result["route_means"]["estimate"] - mean) < 4 * sd / 20).all()
    np.testing.assert_allclose(result["route_means"]["sd"], sd, rtol=4 / np.sqrt(2 * 400))


def surveyed_line(seed):
    generator = np.random.default_rng(seed)
    routes, _ = corridor(10, generator)
    start, end = (np.array(zones, int) for zones in (routes.origins, routes.destinations))
    sizes = generator.lognormal(0, 0.5, (2, 10))
    means = (
        150 * sizes[0, start] * sizes[1, end] * np.exp(-0.4 * (end - start)) * generator.gamma(20, 1 / 20, len(start))
    )
    flows = generator.poisson(means)
    riders = routes.pairs.loc[routes.pairs.index.repeat(generator.poisson(0.05 * means))]
    counts = pd.DataFrame({"link": routes.links, "count": routes.incidence() @ flows})
    return routes, counts, riders, routes.pairs.assign(cost=end - start), flows


def test_a_survey_with_a_row_a_trip_beats_the_same_trips_as_a_prior_and_its_intervals_hold():
    errors, scores = [], []
    for seed in range(6):
        routes, counts, riders, costs, truth = surveyed_line(seed)
        smoothed = estimate(jtomo.read_flows(routes, counts, survey=riders, costs=costs), method="map")["route_flows"]
        raw = estimate(
            jtomo.read_flows(routes, counts, riders.value_counts().rename("flow").reset_index()), method="map"
        )
        errors.append([np.sum((table["estimate"] - truth) ** 2) for table in (smoothed, raw["route_flows"])])
        scores += ((smoothed["estimate"] - truth) / smoothed["sd"])[smoothed["sd"] > 0.5].tolist()
    assert np.divide(*np.sum(errors, axis=0)) < 0.8
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=4 / np.sqrt(2 * 6 * 28))


@pytest.mark.long
@pytest.mark.parametrize("method", ["mcmc", "nuts"])
def test_the_samplers_carry_a_surveys_uncertainty_as_the_normal_approximation_does(method):
    routes, counts, riders, costs, _ = surveyed_line(0)
    problem = jtomo.read_flows(routes, counts[counts["link"].str.startswith("s")], survey=riders, costs=costs)
    sampled, approximate = (estimate(problem, method=name)["route_flows"] for name in (method, "map"))
    busy = approximate["estimate"] > 30
    assert (abs(sampled["estimate"] - approximate["estimate"]) < 0.5 * approximate["sd"])[busy].all()
    assert (sampled["sd"] / approximate["sd"])[busy].mean() == pytest.approx(1, abs=0.15)


def test_costs_need_a_survey_and_every_pair():
    routes, counts, riders, costs, _ = surveyed_line(0)
    with pytest.raises(jtomo.InputError, match="only to smooth a survey"):
        jtomo.read_flows(routes, counts, costs=costs)
    with pytest.raises(jtomo.InputError, match="no finite cost from 0 to 1"):
        jtomo.read_flows(routes, counts, survey=riders, costs=costs[1:])
