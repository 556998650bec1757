"""Scatter, delays, averages and rounding, against a dense Gaussian and known truths."""

import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import jtomo
from experiments.yin_cases import nine_links
from jtomo.times import TimeProblem, estimate, route_distribution
from jtomo.times.mixed_model import MixedModel

# Out along one of 8 arms, through a hub, and on along one of 8 others: no link is identified alone.
PAIRS = [(i, j) for i in range(8) for j in range(8)]
STAR = jtomo.Routes(
    [f"{i}_{j}" for i, j in PAIRS],
    [f"o{i}" for i, _ in PAIRS],
    [f"d{j}" for _, j in PAIRS],
    [[f"in{i}", f"out{j}"] for i, j in PAIRS],
)
SPANS = list(combinations(range(13), 2))
LINE = jtomo.Routes(
    [f"{i}_{j}" for i, j in SPANS],
    [str(i) for i, _ in SPANS],
    [str(j) for _, j in SPANS],
    [[f"l{k}" for k in range(*span)] for span in SPANS],
)


def trips(routes, means, seen, rng):
    route = np.flatnonzero(seen).repeat(100)
    return TimeProblem.from_arrays(routes, rng.normal(means[route], 5), route)


def learned(result, name):
    return result["parameters"].set_index("parameter")["estimate"][name]


@pytest.mark.parametrize("seed", range(4))
def test_the_mixed_model_matches_a_dense_gaussian(seed):
    rng = np.random.default_rng(seed)
    fixed, random, noise = rng.random((60, 3)), 1.0 * (rng.random((60, 12)) < 0.3), rng.uniform(0.2, 2, 60)
    values = fixed @ [5, 1, 2] + random @ rng.normal(0, 2, 12) + rng.normal(0, np.sqrt(noise + 1))

    def dense(variances):
        inverse = np.linalg.inv(np.diag(noise + variances[0]) + variances[1] * random @ random.T)
        precision = fixed.T @ inverse @ fixed
        means = np.linalg.solve(precision, fixed.T @ inverse @ values)
        left = values - fixed @ means
        value = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(precision)[1] - left @ inverse @ left) / 2
        return value, np.r_[means, variances[1] * random.T @ inverse @ left], np.linalg.inv(precision)

    design = sparse.csr_array(np.c_[fixed, random])
    model = MixedModel(design, values, noise, np.ones((1, 60)), np.arange(15)[None] >= 3, np.zeros((3, 0)))
    found, converged = model.learn(np.array([0.05, 50]), lambda: False)
    value, effects, covariance = dense(found.variances)
    np.testing.assert_allclose([found.value, *found.effects], [value, *effects], atol=1e-6)
    np.testing.assert_allclose(found.covariance()[:3, :3], covariance, atol=1e-8)
    assert converged and value > -optimize.minimize(lambda logs: -dense(np.exp(logs))[0], [0, 0]).fun - 0.02


def test_the_papers_simulation_has_no_scatter():
    problem = nine_links().simulate(np.random.default_rng(0))
    result = estimate(problem)
    assert learned(result, "scatter") == 0
    pd.testing.assert_frame_equal(result["route_times"], estimate(problem, scatter=False)["route_times"])


@pytest.mark.long
def test_intervals_hold_for_routes_seen_and_unseen_whose_links_are_unknown():
    rng, seen = np.random.default_rng(0), np.array([(i + j) % 4 > 0 or i == 0 for i, j in PAIRS])
    covered, scatters = [], []
    for _ in range(20):
        means = STAR.incidence().T @ rng.uniform(40, 70, 16) + rng.normal(0, 4, 64)
        result = estimate(trips(STAR, means, seen, rng))
        assert result.converged and not result["link_times"]["identified"].any()
        covered.append(result["route_times"].assign(mean=means).eval("lower <= mean <= upper"))
        scatters.append(learned(result, "scatter"))
    for part in (np.array(covered)[:, seen], np.array(covered)[:, ~seen]):
        assert abs(part.mean() - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / part.size)
    assert abs(np.mean(scatters) - 4) < 4 * np.std(scatters) / np.sqrt(20)
    np.testing.assert_allclose(result["route_times"]["spread"][seen], 5, rtol=0.15)


def test_delays_are_found_and_reach_an_unseen_route(tmp_path):
    seen = np.array([span != (2, 9) for span in SPANS])
    means = np.array([50.0 * (j - i) + 30 * (i < 6 < j) + 20 * (i == 2) for i, j in SPANS])
    estimate(trips(LINE, means, seen, np.random.default_rng(0)), delays="ends,turns").save(tmp_path)
    result = jtomo.Result.load(tmp_path)
    unseen = result["route_times"][~seen].iloc[0]
    assert result.converged and abs(unseen["estimate"] - 400) < 4 * unseen["sd"] < 4
    turns = result["delays"].query("kind == 'turn'")
    assert turns.iloc[0][["from", "to"]].tolist() == ["l5", "l6"]
    along = route_distribution(result, [f"l{k}" for k in range(2, 9)], origin="2", destination="9")
    assert along.mean() == pytest.approx(unseen["estimate"])


def test_averages_weigh_as_their_vehicles():
    routes, rng = jtomo.Routes(["r"], ["A"], ["B"], [["x"]]), np.random.default_rng(0)
    vehicles = rng.integers(1, 50, 400).astype(float)
    durations = rng.normal(100, 10 / np.sqrt(vehicles))
    problem = replace(TimeProblem.from_arrays(routes, durations, np.zeros(400)), vehicles=vehicles)
    link = estimate(problem)["link_times"].iloc[0]
    mean = np.average(durations, weights=vehicles)
    spread = np.sqrt(vehicles @ (durations - mean) ** 2 / 399)
    expected = [mean, spread, spread / np.sqrt(vehicles.sum()), vehicles.sum()]
    assert link[["estimate", "spread", "sd", "trips"]].tolist() == pytest.approx(expected)
    with pytest.raises(jtomo.InputError, match="averages"):
        estimate(problem, robust=True)


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_rounding_to_the_minute_is_no_part_of_the_spread(distribution):
    routes, rng = jtomo.Routes(["r"], ["A"], ["B"], [["x"]]), np.random.default_rng(0)
    entry = rng.uniform(0, 7200, 4000)
    stamps = {"entry": entry // 60 * 60, "exit": (entry + rng.gamma(9, 10, 4000)) // 60 * 60}
    problem = jtomo.read_times(routes, pd.DataFrame(stamps).assign(origin="A", destination="B"), allow_zero=False)
    link = estimate(problem, distribution=distribution)["link_times"].iloc[0]
    assert (problem.durations == 0).any() and link["estimate"] == pytest.approx(problem.durations.mean())
    assert abs(link["spread"] ** 2 - 900) < 4 * 1500 * np.sqrt(2.5 / 4000)


def test_each_period_has_its_own_delays():
    means = np.array([50.0 * (j - i) for i, j in SPANS])
    problem = trips(LINE, means, np.ones(len(SPANS)), np.random.default_rng(0))
    late = np.arange(len(problem)) % 2
    problem = replace(problem, durations=problem.durations + 20 * late, hours=8.0 + 8 * late)
    result = estimate(problem, delays="ends", time_of_day=[0, 12])
    shared = result["delays_by_period"].query("kind == 'trip'")
    assert (np.abs(shared["estimate"] - [0, 20]) < 4 * shared["sd"]).all() and (shared["sd"] < 1).all()


@pytest.mark.parametrize("scatter", [0, 4])
def test_skipping_the_papers_fit_changes_no_answer(monkeypatch, scatter):
    rng = np.random.default_rng(0)
    means = STAR.incidence().T @ rng.uniform(40, 70, 16) + rng.normal(0, scatter, 64)
    problem = trips(STAR, means, np.array([(i + j) % 4 > 0 or i == 0 for i, j in PAIRS]), rng)
    climbed = estimate(problem)["route_times"]
    monkeypatch.setattr(sys.modules[estimate.__module__], "_MANY_LEGS", 0)
    result = estimate(problem)
    assert result.converged and (len(result["iterations"]) == 1) == (scatter > 0)
    assert ((result["route_times"]["estimate"] - climbed["estimate"]).abs() <= 0.05 * climbed["sd"]).all()
