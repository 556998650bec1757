"""Which repeated rows of a survey are parts, and which are copies."""

import numpy as np
import pytest

import jtomo
from jtomo.io.reading import Reading
from jtomo.io.survey import read_costs, read_survey


@pytest.mark.parametrize(
    ("text", "trips", "note"),
    [
        ("origin,destination\na,b\nb,a\na,b\n", [2, 1], "one trip"),
        ("origin,destination,trips\na,b,1\nb,a,1\na,b,1\n", [2, 1], "one trip"),
        ("origin,destination,mode\na,b,bus\nb,a,bus\na,b,bus\n", [2, 1], "one trip"),
        ("trip_id,origin,destination\n1,a,b\n2,b,a\n3,a,b\n3,a,b\n", [2, 1], "row 5: the same as an earlier"),
        ("origin,destination,purpose,trips\na,b,work,4\na,b,shop,4\nb,a,work,2\n", [8, 2], "parts"),
        ("origin,destination,trips\na,b,4\na,b,4\nb,a,2\n", [4, 2], "read once"),
    ],
)
def test_repeated_pairs_are_read_with_a_note(write, text, trips, note):
    reading = Reading()
    survey = read_survey(write("survey.csv", text), reading)
    assert survey.to_numpy().tolist() == [["a", "b", trips[0]], ["b", "a", trips[1]]]
    assert note in reading.notes[0]


def test_trips_under_an_unknown_name_are_not_taken_as_one_a_row(write):
    with pytest.raises(jtomo.InputError, match="no column `trips`"):
        read_survey(write("survey.csv", "origin,destination,journeys\na,b,7\nb,a,3\n"), Reading())


def test_costs_may_be_a_grid(write):
    costs = read_costs(write("costs.csv", "from,a,b\na,1,inf\nb,2,\n"), Reading())
    assert costs.to_numpy().tolist() == [["a", "a", 1], ["a", "b", np.inf], ["b", "a", 2]]


def test_a_row_for_each_rider_seeds_the_matrix(write):
    pairs = ["1,1"] * 9 + ["1,2", "2,1"] + ["2,2"] * 9
    rows = "".join(f"p{rider},{pair},1\n" for rider, pair in enumerate(pairs))
    survey = write("survey.csv", "rider_id,origin,destination,trips\n" + rows)
    problem = jtomo.read_matrix(write("totals.csv", "zone,departures,arrivals\n1,100,100\n2,100,100\n"), survey=survey)
    result = jtomo.matrix.estimate(problem, method="furness")
    np.testing.assert_allclose(result["od_flows"]["estimate"], [90, 10, 10, 90])
    assert "20 trips on 4 pairs" in result.warnings[0]
