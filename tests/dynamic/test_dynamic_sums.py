"""Turns, zone totals and counts of several periods in a series, against a dense Gaussian."""

import numpy as np
import pytest

import jtomo
from jtomo.base.counts import Counts
from jtomo.base.routes import Routes
from jtomo.dynamic.data.calendar import Calendar
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.problem import ALWAYS, NO_LAGS, DynamicProblem, Lags

ROUTES = Routes(["ab", "ac"], ["A", "A"], ["B", "C"], ["a b", "a c"])
ROWS = [("a>b", t, t + 1, 70 + 3 * (t % 3)) for t in range(6)] + [("from:A", 0, 3, 310), ("from:A", 3, 6, 340)]


def problem_of(rows, lags=NO_LAGS):
    counts = Counts.from_spans(*zip(*rows, strict=True))
    periods = len(counts.periods)
    return DynamicProblem(
        ROUTES, counts, Calendar(counts.periods, np.arange(periods)), np.full((periods, 2), np.nan), lags
    )


def test_a_turn_and_a_trips_end_follow_their_links_lags():
    lags = Lags(*np.array([[0], [1], [1], [ALWAYS]]))
    rows = [(name, t, t + 1, 5) for t in range(3) for name in ("a>b", "to:B", "from:A", "b+c")]
    series = Series.of(problem_of(rows, lags), None, 0.1, 0)
    flows = 2.0 ** np.arange(series.survey.size).reshape(-1, 2)
    counted = dict(zip(series.links, (series.crossings @ flows.ravel()).reshape(len(flows), -1)[2], strict=True))
    assert counted["a>b"] == counted["to:B"] == flows[1, 0]
    assert counted["from:A"] == flows[2].sum()
    assert counted["b+c"] == flows[1, 0] + flows[2, 1]


@pytest.mark.long
def test_totals_match_a_dense_gaussian():
    """With a flat history the paper's model is a random walk from a known law."""
    from dataclasses import replace

    from jtomo.dynamic.preparation import prepare

    survey = np.full((6, 2), np.nan)
    survey[0] = 70, 30
    problem, options = replace(problem_of(ROWS), survey=survey), ("paper", "historical", 9.0, 1, 0.0, 0)
    assert (prepare(problem, *options, sampled=False)[0].growth == 1).all()
    result = jtomo.dynamic.estimate(problem, model="paper", transition="historical", noise=9.0, season=1, forecast=0)

    mean, covariance = np.tile(survey[0], 6), np.kron(9.0 * np.minimum.outer(range(6), range(6)), np.eye(2))
    times, on_routes = np.arange(6), {"a>b": [1, 0], "from:A": [1, 1]}
    matrix = np.array([np.kron((start <= times) & (times < end), on_routes[name]) for name, start, end, _ in ROWS[1:]])
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T)
    expected = mean + gain @ ([row[3] for row in ROWS[1:]] - matrix @ mean)
    np.testing.assert_allclose(result["route_flows"]["estimate"], expected, atol=0.01)
    np.testing.assert_allclose(
        result["route_flows"]["sd"] ** 2, (covariance - gain @ matrix @ covariance).diagonal(), atol=0.01
    )
    assert result["count_totals"]["estimate"].tolist() == pytest.approx([310, 340])


@pytest.mark.long
def test_a_turn_can_be_held_out_beside_totals_with_errors():
    result = jtomo.dynamic.estimate(problem_of(ROWS), holdout=["a>b"], count_error="learn")
    held = result["link_flows"].query("held_out")
    assert held["count"].tolist() == [row[3] for row in ROWS[:6]]
    assert held["estimate"].tolist() == pytest.approx(result["route_flows"].query("route == 'ab'")["estimate"].tolist())


def test_a_short_last_period_is_scaled_up_with_its_sampling_error():
    from jtomo.dynamic.data.short_periods import in_whole_periods

    counts = in_whole_periods(problem_of([("a", 0, 4, 400), ("a", 4, 5, 100)]), 0.0).counts
    assert counts.values.ravel().tolist() == [400, 400]
    assert counts.sd[1, 0] == pytest.approx(4 * 75**0.5)
