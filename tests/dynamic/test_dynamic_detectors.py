"""Biased, dead and wild detectors, and a prior matrix."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.dynamic import DynamicProblem, estimate
from jtomo.dynamic.data.bias import fit_bias, shared_error
from jtomo.dynamic.data.profile import fit_profile
from jtomo.dynamic.data.series import Series
from tests.oracles import DATA

ROUTES = jtomo.Routes(["ab", "ac", "db", "dc"], list("AADD"), list("BCBC"), ["a b", "a c", "d b", "d c"])
INCIDENCE, MEANS = ROUTES.incidence().toarray(), np.array([270, 30, 30, 270])
BIAS, ONE_START = np.array([1.3, 1, 0.7, 1]), jtomo.Sampling(chains=1)


def simulate(seed, bias=BIAS, periods=48):
    generator = np.random.default_rng(seed)
    flows = 1.0 * generator.poisson(MEANS * (1 + 0.3 * np.sin(np.arange(periods) / 5))[:, None])
    return flows, np.rint(flows @ INCIDENCE.T * bias * generator.normal(1, 0.03, (periods, 4)))


def series_of(counts, survey=None, incidence=INCIDENCE, **more):
    return Series.of(DynamicProblem.from_arrays(incidence, counts, survey, **more), None, "learn", 0)


def grid(result, column="estimate", name="route_flows"):
    return result[name][column].to_numpy().reshape(-1, 4)


@pytest.mark.parametrize("bias", [BIAS, np.ones(4)], ids=["biased", "sound"])
def test_a_survey_tells_each_bias_with_errors_of_the_stated_size(bias):
    scores = []
    for seed in range(25):
        flows, counts = simulate(seed, bias)
        found = fit_bias(series_of(counts, flows[:12]))
        scores.append((found.log - np.log(bias)) / np.sqrt(np.diag(found.covariance)))
        assert np.abs(found.log - np.log(bias)).max() < 0.04
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_conservation_tells_a_bias_and_a_lone_detector_keeps_its_prior():
    generator, incidence = np.random.default_rng(0), [[1, 0]] * 4 + [[0, 1]]
    counts = generator.poisson(500, (40, 2)) @ np.transpose(incidence) * generator.normal(1, 0.03, (40, 5))
    counts *= [1, 1, 1, 0.6, 1.5]
    found = fit_bias(series_of(counts, incidence=incidence)).estimates(0.95)
    np.testing.assert_allclose(found.estimate, [1, 1, 1, 0.6, 1], rtol=0.07)
    assert found.sd[4] > 0.05 and (found.upper < 1).tolist() == [False, False, False, True, False]
    anchored = fit_bias(series_of(counts, incidence=incidence, sd=[0, *[np.nan] * 4])).estimates(0.95)
    assert (anchored.estimate[0], anchored.sd[0]) == (1, 0) and anchored.estimate[3] == pytest.approx(0.6, rel=0.03)


def test_changing_shares_tell_a_junctions_detectors_apart_and_noise_does_not():
    generator, incidence = np.random.default_rng(0), np.array([[1, 1], [1, 0], [0, 1]])
    for swing in (0.7, 0):
        flows = generator.poisson(400 * (1 + swing * np.sin(np.arange(200) / 9)[:, None] * [1, -1]))
        counts = flows @ incidence.T * [1, 1.3, 1] * generator.normal(1, 0.05, (200, 3))
        found, contrast = fit_bias(series_of(counts, incidence=incidence)), np.array([0, 1, -1])
        sd = np.sqrt(contrast @ found.covariance @ contrast)
        assert abs(contrast @ found.log - np.log(1.3)) < 3 * sd and (sd < 0.03) == bool(swing)


def test_a_shared_error_is_told_from_separate_ones():
    flows, counts = simulate(0, 1, 400)
    shared = np.random.default_rng(1).normal(1, 0.1, (400, 1))
    assert shared_error(series_of(counts, flows)).max() < 0.01
    assert shared_error(series_of(counts * shared, flows))[0] == pytest.approx(0.1, rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("method", ["map", "gibbs"])
def test_planted_faults_are_found_and_the_flows_recovered(method, tmp_path):
    flows, counts = simulate(0)
    counts[20:26, 1], counts[30:37, 2] = 0, counts[30, 2]
    counts[42, 3] *= 3
    sampling = ONE_START if method == "map" else jtomo.Sampling(chains=4, draws=100)
    problem = DynamicProblem.from_arrays(INCIDENCE, counts, flows[:12])
    result = estimate(problem, method=method, count_error="learn", sampling=sampling)
    found = result["detectors"].set_index("link").sort_index()
    assert (np.abs(found["bias"] - BIAS) < 3.5 * found["sd"]).all() and found["sd"].max() < 0.02
    assert found["cause"].tolist() == ["", "outage", "stuck", "outlier"]
    assert found["periods"].tolist() == ["", "21;22;23;24;25;26", "31;32;33;34;35;36;37", "43"]
    errors = (grid(result) - flows)[12:]
    assert np.abs(errors).max() < 40 and 0.6 < np.sqrt(np.mean((errors / grid(result, "sd")[12:]) ** 2)) < 1.3
    np.testing.assert_array_equal(np.sort(grid(result, "count", "link_flows")), np.sort(counts))
    result.save(tmp_path / "out")
    jtomo.report.write_report(jtomo.Result.load(tmp_path / "out"), tmp_path / "report.html")
    assert "<td>outage</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
@pytest.mark.parametrize("links", [[0, 1, 2, 3], [0, 2]], ids=["conserved", "unchecked"])
def test_a_surge_that_all_detectors_see_is_no_outlier(links):
    flows, counts = simulate(0, 1)
    flows[30:33], counts[30:33] = 8 * flows[30:33], 8 * counts[30:33]
    problem = DynamicProblem.from_arrays(INCIDENCE[links], counts[:, links], flows[:12])
    result = estimate(problem, count_error="learn", sampling=ONE_START)
    assert not result["detectors"]["discounted"].any()
    np.testing.assert_allclose(grid(result)[30:33].sum(axis=1), flows[30:33].sum(axis=1), rtol=0.1)


def table_of(counts):
    frame = pd.DataFrame(counts, columns=ROUTES.links).rename_axis("period").reset_index()
    return frame.melt("period", var_name="link", value_name="count")


@pytest.mark.long
def test_zeros_are_discounted_unless_they_are_exact_and_unknown_biases_widen_the_intervals():
    flows = simulate(0)[0]
    counts = flows @ INCIDENCE.T
    counts[20:26, 1] = 0
    problem = jtomo.read_dynamic(ROUTES, table_of(counts).query("link in ['a', 'b']"))
    exact, stated, learned = (estimate(problem, count_error=error, sampling=ONE_START) for error in (0, 0.03, "learn"))
    for result, fate in ((exact, "left as they are"), (stated, "were discounted")):
        assert "Link b reads 0 in 6 periods (20 to 25)" in result.warnings[0] and fate in result.warnings[0]
    assert not grid(exact, name="link_flows")[20:26, 1].any() and "detectors" not in exact.tables
    np.testing.assert_allclose(grid(stated, name="link_flows")[20:26, 1], (flows @ INCIDENCE[1])[20:26], rtol=0.2)
    relative = grid(learned, "sd", "link_flows")[:, 0] / counts[:, 0]
    assert (relative > 0.95 * learned["detectors"]["sd"][0]).all() and learned["detectors"]["sd"][0] > 0.05


@pytest.mark.long
def test_a_prior_steers_the_split_at_any_scale():
    flows = simulate(0)[0]
    counts, matrix = table_of(flows @ INCIDENCE.T), ROUTES.pairs.assign(flow=10 * MEANS)
    by_route = pd.DataFrame({"route": ROUTES.ids, "flow": MEANS / 1e4})
    first, *others = (
        estimate(jtomo.read_dynamic(ROUTES, counts, **given), sampling=ONE_START)
        for given in ({"prior": matrix}, {"prior": by_route}, {"survey": matrix})
    )
    assert np.abs(grid(first)[:, 0] / flows[:, :2].sum(axis=1) - 0.9).max() < 0.05
    for other in others:
        np.testing.assert_allclose(grid(other), grid(first), rtol=1e-3)
    assert "has no periods" in others[1].warnings[0]


def test_a_prior_fills_in_for_routes_that_the_survey_missed():
    survey = [[100, np.nan, np.nan]]
    profile = fit_profile(series_of([[200]] * 5, survey, [[1, 1, 1]], prior=[10, 9, 1]))
    np.testing.assert_allclose(profile.usual[-1], [100, 90, 10], rtol=0.02)


def test_bad_priors_are_refused():
    counts, matrix = table_of(simulate(0)[1]), ROUTES.pairs.assign(flow=MEANS)
    with pytest.raises(jtomo.InputError, match="there is a prior already"):
        jtomo.read_dynamic(ROUTES, counts, matrix, prior=matrix)
    with pytest.raises(jtomo.InputError, match="no pattern"):
        jtomo.read_dynamic(ROUTES, counts, prior=matrix.assign(flow=0))
    with pytest.raises(jtomo.InputError, match="route"):
        jtomo.read_dynamic(ROUTES, counts, matrix.assign(period=1))


@pytest.mark.long
def test_a_run_of_the_first_release_resumes_under_its_own_model(tmp_path):
    """`finished.csv` is what that release gave for the same run, unbroken."""
    saved = DATA / "format_1_learned/dynamic"
    checkpoint = shutil.copy(saved / "checkpoint.npz", tmp_path)
    counts = [[90, 70], [120, 80], [100, 0], [110, 0], [95, 72], [105, 77]]
    problem = DynamicProblem.from_arrays([[1, 1], [0, 1]], counts, [[20, 60]])
    sampling = jtomo.Sampling(chains=8, draws=16, checkpoint=checkpoint, resume=True)
    result = estimate(problem, method="gibbs", count_error="learn", sampling=sampling)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(result["route_flows"][columns], pd.read_csv(saved / "finished.csv")[columns], rtol=1e-3)
    assert "detectors" not in result.tables
