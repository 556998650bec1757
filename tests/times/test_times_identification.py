"""Small networks, whose answers are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtomo
from jtomo.times import TimeProblem, estimate, route_distribution
from jtomo.times.identifiability import Identification
from jtomo.times.mixture import panels


def routes_of(*specs):
    """Routes from text such as 'AC 1 2'."""
    parts = [spec.split() for spec in specs]
    return jtomo.Routes(specs, [p[0][0] for p in parts], [p[0][1] for p in parts], [p[1:] for p in parts])


def problem_of(routes, durations, unknown=()):
    route = np.arange(len(durations)).repeat([len(some) for some in durations])
    shown = np.where(np.isin(route, unknown), -1, route)
    return TimeProblem.from_arrays(routes, np.concatenate(durations), shown, routes.pair_of[route])


CHAIN = routes_of("AB 1", "BD 2 3", "AD 1 2 3", "DE 4", "EF 5")


def test_a_link_alone_gets_students_interval_and_inseparable_links_get_their_sum(tmp_path):
    rng = np.random.default_rng(0)
    alone, together = rng.normal(60, 9, 12), rng.normal(100, 12, 30)
    estimate(problem_of(CHAIN, [alone, together, [], rng.normal(30, 3, 9)])).save(tmp_path)
    result = jtomo.Result.load(tmp_path)
    links = result["link_times"].set_index("link")
    (total,) = result["link_sums"].itertuples()
    assert links["identified"].tolist() == [True, False, False, True, False]
    assert links.loc[["2", "3", "5"], "estimate":"spread"].isna().all(axis=None)
    interval = stats.ttest_1samp(alone, 0).confidence_interval()
    np.testing.assert_allclose(
        links.loc["1", ["lower", "upper", "spread"]].astype(float), [*interval, alone.std()], rtol=1e-4
    )
    assert (total.links, total.estimate) == ("2 3", pytest.approx(together.mean()))
    assert result["route_times"]["identified"].tolist() == [True, True, True, True, False]
    whole = stats.norm(alone.mean() + together.mean(), np.hypot(alone.std(), together.std()))
    assert route_distribution(result, "1 2 3").ppf(0.95) == pytest.approx(whole.ppf(0.95), rel=1e-4)
    assert result["route_times"]["p95"][2] == pytest.approx(whole.ppf(0.95), rel=1e-4)
    for links, cause in (("1 2", "do not determine the time of link 2"), ("9", "no link 9")):
        with pytest.raises(jtomo.InputError, match=cause):
            route_distribution(result, links)


@pytest.mark.parametrize("durations", [[[60.0] * 9, [], [], [30.0], [20, 25, 33]], [[60.0]], [[0.0, 0.0], [5.0]]])
def test_no_spread_collapses(durations):
    result = estimate(problem_of(CHAIN, durations))
    links = result["link_times"].query("identified")
    assert result.converged and (links[["spread", "sd"]] > 0).all(axis=None)
    assert links["estimate"].iloc[0] == pytest.approx(durations[0][0], abs=1e-4)
    assert any("held at its floor" in text for text in result.warnings)


def test_a_mean_that_would_be_negative_is_held_at_zero():
    rng = np.random.default_rng(1)
    result = estimate(problem_of(routes_of("AB 1", "AC 1 2", "CE 3 4 5"), [rng.normal(m, 5, 40) for m in (60, 50)]))
    assert result.converged and 0 <= result["link_times"]["estimate"][1] < 1e-3
    assert any("link 2 is held at zero" in text for text in result.warnings)


@pytest.mark.parametrize(("scatter", "parameter", "least"), [(False, "misfit", 10), (True, "scatter", 3)])
def test_routes_that_do_not_add_up_widen_the_intervals(scatter, parameter, least):
    rng = np.random.default_rng(2)
    result = estimate(problem_of(CHAIN, [rng.normal(mean, 10, 200) for mean in (60, 100, 170)]), scatter=scatter)
    assert result["parameters"].set_index("parameter")["estimate"][parameter] > least
    assert any("not sums" in text for text in result.warnings)
    assert result["link_times"]["sd"][0] > 3 * 10 / np.sqrt(200)


@pytest.mark.parametrize(
    ("specs", "unknown", "identified"),
    [
        (("AB 1", "AB 2"), [0, 1], ""),
        (("AB 1", "AB 2"), [1], "12"),
        (("AB 1", "AB 2", "BC 3", "AC 1 3", "AC 2 3"), [0, 1, 3, 4], "3"),
        (("AB 1", "AB 2", "BC 3", "AC 1 3"), [0, 1], "123"),
    ],
)
def test_links_that_could_exchange_their_times_are_not_identified(specs, unknown, identified):
    problem = problem_of(routes_of(*specs), [np.ones(20)] * len(specs), unknown)
    known = Identification.of(problem, np.full(len(specs), True))
    assert "".join(np.array(problem.routes.links)[known.links]) == identified


@pytest.mark.parametrize("seed", range(40))
def test_a_link_is_identified_when_it_adds_nothing_to_the_rank(seed):
    rng = np.random.default_rng(seed)
    incidence = np.c_[rng.random((8, rng.integers(2, 10))) < 0.3, np.ones(8)].astype(int)
    incidence = incidence[:, incidence.any(axis=0)]
    problem = TimeProblem.from_arrays(incidence, np.ones(incidence.shape[1]), np.arange(incidence.shape[1]))
    known = Identification.of(problem, np.full(incidence.shape[1], True))
    rows = problem.crossings.toarray()
    rank = np.linalg.matrix_rank(rows)
    sums = known.known_sums(problem.crossings).toarray()
    assert known.links.tolist() == [np.linalg.matrix_rank(np.r_[rows, [unit]]) == rank for unit in np.eye(8)]
    assert np.linalg.matrix_rank(np.r_[rows, sums]) == rank == known.links.sum() + len(sums)


def test_separate_panels_find_a_link_that_only_trips_of_unknown_route_cross(monkeypatch):
    monkeypatch.setattr(panels, "_MOST_PADDING", 0)
    rng = np.random.default_rng(3)
    known = rng.normal(50, 2, 30)
    fast = rng.normal(50, 2, 60)
    slow = rng.normal(300, 3, 40)
    routes = routes_of("AB 1", "AB 2")
    result = estimate(TimeProblem.from_arrays(routes, np.r_[known, fast, slow], [0] * 30 + [-1] * 100, [0] * 130))
    expected = [[np.r_[known, fast].mean(), np.r_[known, fast].std(), 0.6], [slow.mean(), slow.std(), 0.4]]
    np.testing.assert_allclose(result["route_times"][["estimate", "spread", "share"]], expected, rtol=1e-4)


def test_a_route_that_nobody_takes_does_not_measure_its_link():
    routes, found = routes_of("AB 1", "AB 2", "BE 3 4 5"), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        for slow in (60, 100):
            durations = np.r_[rng.normal(60, 8, 150), rng.normal(slow, 8, 50)]
            result = estimate(TimeProblem.from_arrays(routes, durations, [0] * 50 + [-1] * 150, [0] * 200))
            found.append(result["link_times"]["identified"][1])
    assert sum(found[::2]) <= 1 and all(found[1::2])


def test_tollgates(shared_data):
    folder = shared_data("public/tollgates")
    result = estimate(jtomo.read_times(folder / "routes.csv", folder / "trips.csv"))
    links = result["link_times"].merge(pd.read_csv(folder / "truth.csv", dtype={"link": str}), on="link")
    assert sorted(links.query("not identified")["link"]) == ["100", "102", "105", "110", "115", "123"]
    assert len(result["link_sums"]) == 3
    links = links.query("identified")
    assert result.converged and (links["estimate"] - links["mean"]).abs().sum() < 0.08 * links["mean"].sum()
    assert links.eval("lower <= mean <= upper").mean() >= 0.9
