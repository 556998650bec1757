"""Periods, gaps, surveys and lags: everything that is settled before a filter runs."""

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.dynamic import DynamicProblem
from jtomo.dynamic.balancing import balance, reconcile
from jtomo.dynamic.data.profile import fit_profile
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.identifiability import identify

ROUTES = jtomo.Routes(["p", "q"], ["A", "B"], ["C", "C"], [("a", "b"), ("b",)])
COUNTS = "period,link,count\n1,a,3\n1,b,9\n2,a,4\n2,b,8\n3,a,5\n3,b,7\n"


def timeline(periods, season=None, forecast=2):
    problem = jtomo.read_dynamic(ROUTES, pd.DataFrame({"period": periods, "link": "b", "count": 5}))
    return Series.of(problem, season, 0, forecast).timeline


def hours(days, first=6, last=22):
    return [f"2025-08-{day:02} {hour:02}:00" for day in days for hour in range(first, last + 1)]


@pytest.mark.parametrize(
    ("periods", "missing", "coming"),
    [
        ([10, 9, 2, 3, 4, 5, 8], [6, 7], [11, 12]),
        ([0, 15, 45], [30], [60, 75]),
        (
            ["2025-01-01T08:00+01:00", "2025-01-01T08:05+01:00", "2025-01-01T08:15+01:00"],
            ["2025-01-01T08:10+01:00"],
            ["2025-01-01T08:20+01:00", "2025-01-01T08:25+01:00"],
        ),
        (["2025-01-01", "2025-02-01", "2025-04-01"], ["2025-03-01"], ["2025-05-01", "2025-06-01"]),
        (["08:00", "08:15", "08:45"], ["08:30"], ["09:00", "09:15"]),
    ],
)
def test_a_gap_is_missing_data(periods, missing, coming):
    line = timeline(periods)
    assert line.labels(line.shown) == sorted(periods + missing) and line.labels(line.coming) == coming
    assert len(line.notes) == 1 and f"missing data: {missing[0]}" in line.notes[0]


@pytest.mark.parametrize("season", [None, 17, 24])
@pytest.mark.parametrize("days", [(11, 12), (11, 12, 13)])
def test_nights_are_a_regular_gap(days, season):
    line = timeline(hours(days), season)
    assert line.labels(line.shown) == hours(days) and line.labels(line.coming) == hours([days[-1] + 1], 6, 7)
    assert (line.season, line.periods_a_season) == (24, 17)
    assert len(line.notes) == 1 and "regular gap of 7 periods every day" in line.notes[0]


def test_an_outage_among_nights_keeps_its_place():
    given = hours([11, 12, 14])
    line = timeline(given[:20] + given[21:], 17)
    assert line.labels(line.shown) == hours([11, 12, 13, 14]) and "2025-08-12 09:00" in line.notes[1]


def test_one_missing_hour_of_an_unbroken_series_is_not_a_night():
    given = hours([11, 12], 0, 23)[:30]
    line = timeline(given[:12] + given[13:])
    assert line.labels(line.shown) == given


def test_weekends_and_numbered_nights_are_regular_gaps():
    line = timeline(hours([4, 5, 6, 7, 8, 11, 12, 13, 14, 15], 7, 9), season=15)
    assert len(line.shown) == 30 and line.season == 168 and line.labels(line.coming)[0] == "2025-08-18 07:00"
    line = timeline([day * 24 + hour for day in range(3) for hour in range(6, 23)], season=17)
    assert len(line.shown) == 51 and line.season == 24 and line.labels(line.coming) == [78, 79]
    with pytest.raises(jtomo.InputError, match="17 periods of every 24"):
        timeline(hours([11, 12]), season=10)


def test_a_very_long_gap_is_bridged_with_a_warning():
    line = timeline([1, 2, 3, 10**12, 10**12 + 1])
    assert len(line.shown) == 5 and len(line) < 100 and "too long to fill" in line.notes[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("counts", COUNTS + "3,b,7\n", "row 8: this period is repeated"),
        ("counts", COUNTS + "soon,b,7\n", "row 8: the period 'soon' cannot be read"),
        (
            "counts",
            "period,link,count\n" + "".join(f"{h},b,1\n" for h in [*hours([11]), "2025-08-11 09:07"]),
            "row 19: .* out of step",
        ),
        ("survey", "period,route,flow\n1,p,3\n1,p,3\n", "rows 2, 3: this period is repeated"),
        ("survey", "period,route,flow\n1,p,3\n1,r,3\n", "row 3: route 'r' is not in the routes"),
        ("survey", "period,route,flow\n1,p,-3\n", "row 2: the flow '-3' is negative"),
        ("survey", "period,route,flow\n2025-01-01,p,3\n", "row 2: .* not like the counts' periods"),
        ("lags", "route,link,lag\np,a,0\np,b,-1\n", "row 3: the lag '-1' is negative"),
        ("lags", "route,link,lag\np,b,0.5\n", "row 2: .* not a whole number"),
        ("lags", "route,link,lag\nq,a,1\n", "row 2: this route does not pass link 'a'"),
        ("lags", "route,link,lag\np,b,300\n", "row 2: .* as long as the whole series"),
        ("lags", "route,link,lag\np,b,1\np,b,2\n", "rows 2, 3: the lag of route p at link b is given twice"),
    ],
)
def test_bad_input_is_refused_by_row(write, name, text, message):
    files = {role: write(f"{role}.csv", content) for role, content in ({"counts": COUNTS} | {name: text}).items()}
    with pytest.raises(jtomo.InputError, match=f"{name}.csv, {message}"):
        jtomo.read_dynamic(ROUTES, **files)


@pytest.mark.parametrize(
    "options",
    [{"season": 0}, {"forecast": -1}, {"count_error": 5}, {"noise": 0}, {"transition": "historical"}, {"method": "em"}],
)
def test_bad_options_are_refused(write, options):
    with pytest.raises(jtomo.InputError, match=next(iter(options))):
        jtomo.dynamic.estimate(jtomo.read_dynamic(ROUTES, write("counts.csv", COUNTS)), **options)


def test_a_lag_for_one_period_of_departure_overrides_the_usual_one(write):
    lags = write("lags.csv", "route,link,lag,period\np,b,1,\np,b,2,1\n")
    series = Series.of(jtomo.read_dynamic(ROUTES, write("counts.csv", COUNTS), lags=lags), None, 0, 0)
    flows = np.c_[10.0 ** np.arange(5), np.zeros(5)]
    assert (series.crossings @ flows.ravel()).reshape(5, 2)[2:].tolist() == [[100, 10], [1000, 0], [10000, 1100]]


def test_exact_counts_that_no_flows_can_give_are_refused_by_row(write):
    problem = jtomo.read_dynamic(ROUTES, write("counts.csv", COUNTS.replace("2,a,4", "2,a,11")))
    with pytest.raises(jtomo.InputError, match=r"rows 4, 5: .* period 2: they disagree by 3\. .*count_error=0.05"):
        reconcile(Series.of(problem, None, 0, 0))
    assert not reconcile(Series.of(problem, None, 0.1, 0)).warnings


def test_a_survey_gives_way_to_exact_counts_with_a_warning():
    series = reconcile(Series.of(DynamicProblem.from_arrays([[1, 1]], [[8], [9]], [[1, 3]]), None, 0, 0))
    assert series.survey[0] == pytest.approx([2, 6]) and "by up to 3 on a route, in period 1" in series.warnings[0]


@pytest.mark.parametrize("seed", range(8))
def test_balanced_flows_meet_the_counts_at_any_scale(seed):
    generator = np.random.default_rng(seed)
    unit = 10.0 ** (3 * (seed % 4) - 1)
    incidence = np.r_[np.ones((1, 7)), generator.random((4, 7)) < 0.5]
    truth = unit * generator.poisson(generator.gamma(0.5, 8, 7), (6, 7))
    problem = DynamicProblem.from_arrays(
        incidence, truth @ incidence.T, np.where(truth[:1] > 2 * unit, truth[:1], np.nan)
    )
    series = reconcile(Series.of(problem, None, 0, 0))
    flows = balance(series, fit_profile(series).first)
    assert (flows >= 0).all() and not series.warnings
    np.testing.assert_allclose(flows @ incidence.T, problem.counts.values, atol=1e-7 * unit)


def test_the_profile_borrows_from_neighbouring_periods_and_has_no_units():
    generator = np.random.default_rng(0)
    time = np.arange(48) * 2 * np.pi / 24
    means = 12 * np.exp(0.5 * np.sin(time[:, None] + generator.uniform(0, 7, 20)))
    flows = generator.poisson(means)
    small, large = (
        fit_profile(
            Series.of(
                DynamicProblem.from_arrays(np.ones((1, 20)), unit * flows.sum(1, keepdims=True), unit * flows[:24]),
                24,
                0,
                0,
            )
        ).usual[24:]
        for unit in (1, 1e7)
    )
    rivals = flows[:24], flows[:24].mean(axis=0)
    assert np.std(small - means[24:]) < 0.7 * min(np.std(rival - means[24:]) for rival in rivals)
    np.testing.assert_allclose(large / 1e7, small, rtol=1e-3)


def test_routes_that_the_counts_cannot_tell_apart_are_named():
    incidence = np.array([[1, 0, 0, 0, 0, 0], [0, 1, 1, 1, 0, 0], [0, 0, 0, 1, 1, 0]])
    table, warnings = identify(Series.of(DynamicProblem.from_arrays(incidence, [[1, 5, 4]]), None, 0, 0))
    assert table["identified"].tolist() == [True] + [False] * 5 and table["group"].tolist() == [1, 2, 2, 3, 4, 0]
    for warning, words in zip(warnings, ["No counter sees route 5", "(1, 2)", "sums of routes 3, 4"], strict=True):
        assert words in warning
