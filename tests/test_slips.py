"""What users do without reading the manual gives the right answer, or a message."""

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo import InputError
from jtomo.flows import FlowProblem
from jtomo.matrix import MatrixProblem

LINE = [[1, 1, 0], [0, 1, 1]]
PROBLEM = FlowProblem.from_arrays(LINE, [30, 20], [15, 10, 12])
ROUTES = pd.DataFrame({"route": ["x", "y"], "origin": "A", "destination": ["B", "C"], "links": ["a", "a b"]})
TOTALS = pd.DataFrame({"zone": ["A", "B"], "departures": [30, 10], "arrivals": [15, 25]})
ROAD = jtomo.network.Network(links=["a"], tails=["1"], heads=["2"], times=np.ones(1))


def test_a_result_given_as_input_is_read_by_its_estimate_and_not_its_prior(tmp_path):
    survey = pd.DataFrame([[1, 2], [3, 4]], ["A", "B"], ["A", "B"])
    result = jtomo.matrix.estimate(jtomo.read_matrix(TOTALS, survey=survey), method="furness")
    result.save(tmp_path)
    flows = result["od_flows"]
    assert flows["prior"].tolist() == pytest.approx([4, 8, 12, 16])
    assert jtomo.read_demand(tmp_path / "od_flows.csv")["flow"].tolist() == pytest.approx(flows["estimate"].tolist())
    counts, means = pd.DataFrame({"link": ["a"], "count": [5]}), pd.DataFrame({"route": ["x", "y"], "prior": [1, 2]})
    assert jtomo.read_flows(ROUTES, counts, means).prior.tolist() == [1, 2]
    assert jtomo.read_flows(ROUTES, counts, means.assign(estimate=[7, 8])).prior.tolist() == [7, 8]
    assert ("od_flows" in result, "forecast" in result) == (True, False)


def test_a_dataframes_index_of_stamps_gives_the_periods():
    counts = pd.DataFrame({"a": [5, 6], "b": [2, 3]}, pd.to_datetime(["2025-03-17 09:00", "2025-03-17 08:00"]))
    read = jtomo.read_flows(ROUTES, counts).counts
    assert (pd.to_datetime(read.periods).hour.tolist(), read.values.tolist()) == ([8, 9], [[6, 3], [5, 2]])


def test_one_text_is_not_split_into_letters():
    assert jtomo.Routes(["r"], ["A"], ["B"], ["ab cd"]).links == ["ab", "cd"]
    with pytest.raises(InputError, match="No route uses link 01"):
        jtomo.flows.check(PROBLEM, links="01")
    assert jtomo.flows.estimate(PROBLEM, method="map", holdout=[1]).summary["held_out"] == ["1"]


@pytest.mark.parametrize(
    ("periods", "warned"), [([730, 745, 800, 815], True), ([1, 2, 4], False), ([100, 200, 300], False)]
)
def test_times_of_day_without_a_colon_are_pointed_out(periods, warned):
    problem = jtomo.read_dynamic(ROUTES, pd.DataFrame({"period": periods, "a": 5}))
    assert any("times of day" in note for note in problem.notes) == warned


def test_a_negative_beta_is_pointed_out():
    problem = MatrixProblem.from_arrays([3, 4], [5, 2], [[1, 2], [2, 1]])
    assert "favours costly" in jtomo.matrix.estimate(problem, method="furness", beta=-0.1).warnings[0]
    assert not jtomo.matrix.estimate(problem, method="furness", beta=0.1).warnings


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: jtomo.flows.estimate(PROBLEM, "map"), "options by name"),
        (lambda: jtomo.flows.estimate(PROBLEM, sampling={"chains": 2}), "jtomo.Sampling"),
        (lambda: jtomo.flows.estimate(PROBLEM, forecast=1.5), "whole number"),
        (lambda: jtomo.dynamic.estimate(PROBLEM), "read_dynamic"),
        (lambda: jtomo.matrix.estimate(PROBLEM), "read_matrix"),
        (
            lambda: jtomo.times.estimate(jtomo.times.TimeProblem.from_arrays(LINE, [1], [0]), time_of_day="7,9"),
            "hourly",
        ),
        (lambda: jtomo.network.find_routes(ROAD, "demand.csv"), "read_demand"),
        (lambda: jtomo.network.find_routes(ROAD, detour=0.5), "detour is 0.5"),
        (lambda: FlowProblem.from_arrays(pd.DataFrame(LINE, ["a", "b"]), pd.Series({"b": 2, "a": 3})), "two orders"),
        (lambda: MatrixProblem.from_arrays(pd.Series({"A": 1, "B": 2}), pd.Series({"B": 1, "A": 2})), "two orders"),
    ],
)
def test_a_slip_gets_its_remedy(slip, message):
    with pytest.raises(InputError, match=message):
        slip()
