"""The whole job, on real and simulated series."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jtomo
from benchmarks.dynamic_scoring import furness_rmse, read_case, score
from experiments import cho_freeway
from jtomo.dynamic import DynamicProblem, estimate
from tests.oracles import DATA, EXAMPLES, run_command

TAIPEI, TRUTH = EXAMPLES / "dynamic", pd.read_csv(DATA / "taipei_mrt/truth.csv")
ONE_START = jtomo.Sampling(chains=1)


@pytest.fixture(scope="module")
def metro():
    problem = jtomo.read_dynamic(*(TAIPEI / f"{name}.csv" for name in ("routes", "counts", "survey")))
    return problem, estimate(problem, forecast=3)


def grid(result, column="estimate", name="route_flows"):
    return result[name][column].to_numpy().reshape(result[name].iloc[:, 0].nunique(), -1)


def assert_sound(result):
    for name in ("route_flows", "od_flows", "link_flows", "forecast"):
        assert result[name].eval("0 <= lower <= estimate <= upper and sd >= 0").all()
    counted = result["link_flows"].dropna(subset="count")
    np.testing.assert_allclose(counted["estimate"], counted["count"], rtol=1e-7, atol=1e-5)
    assert result.converged


@pytest.mark.long
def test_two_counters_and_a_survey_recover_the_metro_flows(metro):
    problem, result = metro
    assert_sound(result)
    assert score(result, TRUTH)["MAE"] < 3.5
    np.testing.assert_array_equal(grid(result)[:3], problem.survey[:3])
    np.testing.assert_allclose(grid(result) @ problem.routes.incidence(["b", "c"]).T, problem.counts.values)
    assert not grid(result, "sd")[:3].any() and grid(result, "sd")[3:].all()
    assert (grid(result, "sd", "forecast") > grid(result, "sd")[3:].min(axis=0)).all()
    assert result["forecast"]["period"].unique().tolist() == [24, 25, 26]


def test_the_units_of_flow_do_not_matter_and_new_data_do_not_compile_again(metro, caplog):
    problem, result = metro
    counts = dataclasses.replace(problem.counts, values=1e7 * problem.counts.values)
    with jax.log_compiles():
        large = estimate(dataclasses.replace(problem, counts=counts, survey=1e7 * problem.survey), forecast=3)
    assert "Compiling" not in caplog.text
    assert_sound(large)
    for column in ("estimate", "sd"):
        np.testing.assert_allclose(grid(large, column) / 1e7, grid(result, column), rtol=0.01)


def test_running_out_of_time_is_not_convergence(metro):
    result = estimate(metro[0], forecast=3, sampling=jtomo.Sampling(max_seconds=1e-3))
    assert not result.converged and "ran out of time" in result.warnings[-1]


def test_without_a_survey_routes_past_the_same_counter_come_out_alike():
    result = estimate(jtomo.read_dynamic(TAIPEI / "routes.csv", TAIPEI / "counts.csv"), sampling=ONE_START)
    assert_sound(result)
    assert np.ptp(grid(result)[:, 2:], axis=1).max() < 1e-3 and "(x3, x4, x5, x6, x7, x8)" in result.warnings[0]
    assert score(result, TRUTH)["coverage"] > 0.85


@pytest.mark.long
def test_the_command_samples_a_full_transition_from_all_links(tmp_path):
    inputs = "--routes", TAIPEI / "routes.csv", "--counts", DATA / "taipei_mrt/counts_all.csv"
    done = run_command("dynamic", *inputs, "--method", "gibbs", "--transition", "full", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["max_rhat"] < 1.01
    assert np.abs(pd.read_csv(tmp_path / "route_flows.csv").merge(TRUTH).eval("estimate - flow")).max() < 0.01
    with xr.open_dataset(tmp_path / "draws.nc", group="posterior") as draws:
        assert draws["route_flow"].dims == ("chain", "draw", "period", "route")
        assert draws["transition"].shape[2:] == (8, 8)


@pytest.mark.long
def test_nuts_finds_a_known_transition_in_the_papers_model():
    generator = np.random.default_rng(0)
    flows = [np.array([900.0])]
    for _ in range(19):
        flows.append(0.9 * flows[-1] + generator.normal(0, 4, 1))
    problem = DynamicProblem.from_arrays([[1]], flows)
    before, after = np.hstack([flows[:-1], flows[1:]]).T
    sampling = jtomo.Sampling(chains=2, draws=400)
    draws = estimate(problem, method="nuts", model="paper", noise=16.0, sampling=sampling).draws["transition"].values
    least_squares = before @ after / (before @ before)
    sd = 4 / np.sqrt(before @ before)
    assert abs(draws.mean() - least_squares) < 0.3 * sd and draws.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.long
def test_lags_recover_the_freeway_flows_better():
    counts, truth = cho_freeway.simulate(0, season=12)
    lagged, unlagged = (
        estimate(
            jtomo.read_dynamic(cho_freeway.ROUTES, counts, truth.query("period <= 12"), lags),
            season=12,
            count_error=0 if lags is not None else "learn",
            sampling=ONE_START,
        )
        for lags in (cho_freeway.LAGS, None)
    )
    assert_sound(lagged)
    assert score(lagged, truth)["RMSE"] < 0.8 * score(unlagged, truth)["RMSE"]
    assert grid(lagged, name="od_flows").sum(axis=1) == pytest.approx(grid(lagged).sum(axis=1))


@pytest.mark.long
@pytest.mark.parametrize(("case", "season", "share"), [("bengaluru_dynamic", 17, 0.9), ("bell_labs", 1, 1.0)])
def test_real_series_beat_fitting_each_period_alone(shared_data, case, season, share):
    problem, truth = read_case(shared_data(f"public/{case}"))
    result = estimate(problem, sampling=ONE_START)
    assert_sound(result)
    scores = score(result, truth)
    assert scores["RMSE"] < share * furness_rmse(problem, truth, season) and 0.85 < scores["coverage"] < 0.99
