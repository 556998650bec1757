from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jtomo
from experiments.yin_cases import nine_links
from jtomo.chains import Task
from jtomo.times import estimate, log_likelihood, route_distribution, route_probabilities, trip_splitting
from jtomo.times.mixture import em, multistart
from jtomo.times.model import TimeDistribution
from tests.times import oracle

CASE = nine_links()


def sample(seed, distribution="normal"):
    return CASE.simulate(np.random.default_rng(seed), distribution)


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_the_estimate_is_a_general_optimisers_maximum(distribution):
    problem = sample(1, distribution)
    result = estimate(problem, distribution=distribution)
    value, *expected = oracle.maximise(problem, CASE.means, CASE.spreads, distribution)
    assert result.converged and not result.warnings
    assert result.summary["log_likelihood"] == pytest.approx(value, abs=1e-4)
    for ours, theirs in zip(oracle.fitted(result), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_sd_is_from_the_observed_information(distribution, x64):
    problem = sample(2, distribution)
    result = estimate(problem, distribution=distribution)
    means, spreads, shares = oracle.fitted(result)
    # The largest share of each pair is its reference, and shares of zero stay there.
    largest = result["route_times"].groupby(problem.routes.pair_of)["share"].transform("max").to_numpy()
    free = np.flatnonzero((shares > 1e-6) & (shares < largest))

    def value(x):
        moved = jax.numpy.asarray(shares).at[free].set(x[18:])
        return log_likelihood(problem, x[:9], x[9:18], moved, distribution=distribution)

    point = np.r_[means, spreads, shares[free]]
    assert jax.jit(value)(point) == pytest.approx(oracle.equation_11(problem, means, spreads, shares, distribution))
    covariance = np.linalg.inv(-jax.jit(jax.hessian(value))(point))[:9, :9]
    incidence = problem.routes.incidence().toarray()
    np.testing.assert_allclose(
        result["route_times"]["sd"] ** 2, np.diag(incidence.T @ covariance @ incidence), rtol=1e-3
    )


def test_the_first_step_is_the_papers_em_step(x64):
    problem = sample(3)
    task = multistart.Fitter(Task.begin("times", 0, None, level=0.95), [problem], TimeDistribution()).exact
    routes = task.panels[0].routes[0]
    links = np.c_[CASE.means, CASE.spreads**2]
    weights = (routes >= 0) / np.maximum((routes >= 0).sum(axis=1, keepdims=True), 1)
    start = em.Start(em.Parameters(links, (weights,)), *map(np.array, (0, -1, -1, 1.0, 2)))
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 16), start)
    point = multistart.pick(multistart.devices.map_starts(em.climb, task, starts).point, 0)
    chances = np.exp(oracle.densities(problem, CASE.means, CASE.spreads)) * oracle.priors(problem, np.ones(17))
    chances /= chances.sum(axis=1, keepdims=True)
    incidence = problem.routes.incidence().toarray()
    scaled = incidence / (CASE.spreads**2 @ incidence)
    means = np.linalg.solve((scaled * chances.sum(axis=0)) @ incidence.T, scaled @ (problem.durations @ chances))
    # The equations are solved only roughly, and a falling weight is held back from zero.
    assert np.linalg.norm(point.links[:, 0] - means) < 0.25 * np.linalg.norm(CASE.means - means)
    group = np.flatnonzero((routes >= 0).sum(axis=1) == 3)[0]
    shares = chances[(problem.route_of < 0) & (problem.pair_of == problem.routes.pair_of[routes[group, 0]])].mean(
        axis=0
    )
    rising = shares[routes[group]] > 1 / 3
    np.testing.assert_allclose(point.weights[0][group][rising], shares[routes[group]][rising], rtol=1e-6)


@pytest.mark.long
def test_intervals_cover_and_the_likelihood_never_falls():
    covered = []
    for seed in range(100):
        result = estimate(sample(seed), seed)
        links = result["link_times"]
        covered.append((links["lower"] < CASE.means) & (CASE.means < links["upper"]))
        assert result.converged and (np.diff(result["iterations"]["log_likelihood"]) >= 0).all()
    assert abs(np.mean(covered) - 0.95) < 3 * stats.sem(np.mean(covered, axis=1))


def test_profile_limits_are_where_the_likelihood_ratio_reaches_chi_square():
    problem = sample(4)
    result = estimate(problem, interval="profile", level=0.9)
    means, spreads, _ = oracle.fitted(result)
    for link, side in ((0, "lower"), (4, "upper")):
        moved = np.where(np.arange(9) == link, result["link_times"][side], means)
        ratio = 2 * (result.summary["log_likelihood"] - oracle.maximise(problem, moved, spreads, pinned=link)[0])
        assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.01)


def test_hard_assignment_ends_where_no_trip_would_move():
    problem = sample(5)
    result = estimate(problem, method="hard")
    means, spreads, shares = oracle.fitted(result)
    logs = np.where(oracle.priors(problem, np.ones(17)) > 0, oracle.densities(problem, means, spreads), -np.inf)
    chosen = logs.argmax(axis=1)
    unknown = problem.route_of < 0
    _, expected, expected_spreads, _ = oracle.maximise(replace(problem, route_of=chosen), CASE.means, CASE.spreads)
    np.testing.assert_allclose(np.c_[means, spreads], np.c_[expected, expected_spreads], atol=5e-3)
    assert shares[9] == pytest.approx((chosen[unknown] == 9).sum() / 200)
    taken = route_probabilities(problem, result).query("probability == 1")["route"]
    assert taken.tolist() == [problem.routes.ids[route] for route in chosen]


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_splitting_reaches_the_papers_fixed_point(distribution):
    problem = nine_links(unknown=False).simulate(np.random.default_rng(6), distribution)
    result = estimate(problem, method="split", distribution=distribution)
    assert result.converged and not result.warnings
    assert (np.diff(result["iterations"]["log_likelihood"]) >= 0).all()
    ratios = result["split_ratios"].pivot(index="route", columns="link", values="ratio").reindex(problem.routes.ids)
    assert ratios.min().min() > 0
    np.testing.assert_allclose(ratios.dropna(how="all").sum(axis=1), 1)
    times = ratios.to_numpy()[problem.route_of] * problem.durations[:, None]
    values = np.log(times) if distribution == "lognormal" else times
    mu, sigma = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    law = stats.lognorm(sigma, scale=np.exp(mu)) if distribution == "lognormal" else stats.norm(mu, sigma)
    np.testing.assert_allclose(oracle.fitted(result)[:2], [law.mean(), law.std()], rtol=1e-5)
    assert result.summary["log_likelihood"] == pytest.approx(np.nansum(law.logpdf(times)))
    # At the best ratios, equation 27 has the same slope in each of a route's: the Lagrange multiplier.
    slopes = (law.logpdf(times + 1e-6 * problem.durations[:, None]) - law.logpdf(times)) / 1e-6
    for route in np.unique(problem.route_of):
        slope = slopes[problem.route_of == route].mean(axis=0)
        assert np.nanmax(slope) - np.nanmin(slope) < 2e-3


def test_splitting_shares_out_unknown_routes_and_survives_links_without_trips_of_their_own():
    case = replace(CASE, labelled=np.where(np.arange(17) == 3, 0, CASE.labelled))
    result = estimate(case.simulate(np.random.default_rng(7)), method="split")
    links = result["link_times"]
    assert result.converged and "rescaled" in result.warnings[0]
    assert (np.abs(links["estimate"] - CASE.means) < 4 * links["sd"]).all()


def test_stops_are_reported_and_a_robust_fit_ignores_them():
    clean, rng = sample(8), np.random.default_rng(0)
    stops = np.sort(rng.choice(len(clean), 40, replace=False))
    durations = clean.durations.copy()
    durations[stops] += rng.uniform(400, 3000, len(stops))
    expected = estimate(clean)["link_times"]
    plain, robust = (estimate(replace(clean, durations=durations), robust=flag) for flag in (False, True))
    assert robust["outliers"]["row"].tolist() == stops.tolist()
    assert set(stops[clean.route_of[stops] >= 0]) <= set(plain["outliers"]["row"]) <= set(stops)
    assert (np.abs(robust["link_times"]["estimate"] - expected["estimate"]) < expected["sd"]).all()
    assert np.abs(plain["link_times"]["estimate"] - expected["estimate"]).max() > 20
    assert robust.converged and any("stops or errors" in text for text in plain.warnings)


@pytest.mark.long
def test_periods_fitted_together_equal_periods_fitted_alone():
    day, night = sample(9), sample(10)
    night = replace(night, durations=0.7 * night.durations)
    arrays = [np.r_[getattr(day, name), getattr(night, name)] for name in ("durations", "route_of", "pair_of")]
    hours = np.r_[np.full(len(day), 7.5), np.resize([23, 2], len(night))]
    result = estimate(jtomo.times.TimeProblem.from_arrays(CASE.routes, *arrays, hours), time_of_day=[7.5, 12, 19])
    assert any("No trip began in the period 12:00-19:00" in text for text in result.warnings)
    for period, trips in (("07:30-12:00", day), ("19:00-07:30", night)):
        ours = result["link_times_by_period"].query("period == @period")
        alone = estimate(trips)["link_times"]
        np.testing.assert_allclose(ours[["estimate", "sd", "spread"]], alone[["estimate", "sd", "spread"]], rtol=1e-4)
        assert route_distribution(result, "1 2", period).mean() == pytest.approx(ours["estimate"].iloc[:2].sum())


@pytest.mark.long
def test_many_trips_start_on_bins_and_end_at_the_exact_maximum():
    case = replace(CASE, unlabelled=CASE.unlabelled * 50)
    problem = case.simulate(np.random.default_rng(11))
    result = estimate(problem, sampling=jtomo.Sampling(chains=2))
    means, spreads, shares = oracle.fitted(result)
    best = oracle.equation_11(problem, means, spreads, shares)
    assert result.converged and result.summary["log_likelihood"] == pytest.approx(best, abs=1e-3)
    for step in np.r_[np.eye(18), -np.eye(18)] * 0.005:
        assert oracle.equation_11(problem, means + step[:9], spreads + step[9:], shares) < best


def test_route_probabilities_are_equation_16():
    problem = sample(12)
    result = estimate(problem)
    means, spreads, shares = oracle.fitted(result)
    expected = np.exp(oracle.densities(problem, means, spreads)) * oracle.priors(problem, shares)
    ours = route_probabilities(problem, result).pivot(index="row", columns="route", values="probability")
    np.testing.assert_allclose(ours[problem.routes.ids].fillna(0), expected / expected.sum(axis=1)[:, None], atol=1e-9)


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(multistart, "STEPS_AT_ONCE", 2)
    result = estimate(sample(13), sampling=jtomo.Sampling(max_seconds=1e-6))
    assert not result.converged and "max_seconds" in result.warnings[-1]


def test_new_data_of_the_same_shape_is_not_traced_again(monkeypatch):
    estimate(sample(14), method="split")
    traces = []
    monkeypatch.setattr(em, "expand", lambda *args: traces.append("climb"))
    monkeypatch.setattr(trip_splitting, "_step", lambda *args: traces.append("split"))
    for method in ("mixture", "hard", "split"):
        estimate(sample(15), 1, method=method)
    assert not traces


def test_the_kernels_lower_for_cuda(x64):
    law = TimeDistribution("lognormal", robust=True)
    task = multistart.Fitter(Task.begin("times", 0, None, level=0.95), [sample(16)], law).exact
    point = em.Parameters(np.ones((9, 2)), (np.ones(task.panels[0].routes.shape[1:]),))
    start = em.Start(point, *map(np.array, (0, -1, -1, 1.0, 2)))
    ones = np.ones(4)
    index = np.arange(4)
    legs = trip_splitting.Legs(index, index, ones, ones, ones, ones, 1.0)
    state = trip_splitting.State(ones, ones, np.ones((4, 2)), np.zeros(()), ones, np.zeros(()), np.zeros(()))
    kernels = (
        lambda: em.climb(jax.device_put(task._replace(law=None))._replace(law=law), start).value,
        lambda: trip_splitting.iterate(legs, state, 3, True)[1],
    )
    for kernel in kernels:
        text = jax.export.export(jax.jit(kernel), platforms=["cuda"])().mlir_module()
        assert "stablehlo.while" in text and "callback" not in text
