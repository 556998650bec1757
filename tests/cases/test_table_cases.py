"""Tables shaped like agencies' own, each with its right result."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo import Reading

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def flows_of(case, **settings):
    return jtomo.read_flows(INPUTS / case / "routes.csv", INPUTS / case / "counts.csv", reading=Reading(**settings))


@pytest.mark.parametrize(
    ("case", "counts", "note"),
    [
        ("class_rows", {"a": [110], "b": [75]}, "by class (car, hgv) were summed"),
        ("lane_rows", {"a": [100], "b": [70]}, "by lane (1, 2) were summed"),
        ("count_thousands_points", {"a": [980, 1031, 1116]}, "1.031 as 1031"),
        ("date_and_hour_columns", {"a": [400, 500], "b": [300, 350]}, ""),
        ("dft_raw_counts", {"9001N": [400, 500], "9002N": [300, 350]}, "site and direction"),
        ("link_by_hour_grid", {"a": [400, 500], "b": [300, 350]}, ""),
        ("gmns_zone_totals", {"b": [70], "from:A": [100]}, ""),
        ("synchro_turn_sheet", {"NBL": [12, 15], "NBT": [80, 90], "NBR": [np.nan, np.nan]}, ""),
    ],
)
def test_counts_are_read(case, counts, note):
    problem = flows_of(case)
    np.testing.assert_equal(dict(zip(problem.counts.links, problem.counts.values.T.tolist(), strict=True)), counts)
    assert note in " ".join(problem.notes) if note else not problem.notes


def test_one_class_and_other_columns_can_be_chosen():
    assert flows_of("class_rows", where="class=hgv").counts.values.tolist() == [[10, 5]]
    columns = ["link=count_point_id+direction_of_travel", "count=cars_and_taxis+all_hgvs", "period=count_date+hour"]
    counts = flows_of("dft_raw_counts", column=columns).counts
    assert (counts.links, counts.values.tolist()) == (["9001N", "9002N"], [[400, 300], [500, 350]])
    assert counts.periods == ["2023-05-16 07:00", "2023-05-16 08:00"]


@pytest.mark.parametrize(
    ("case", "minutes", "first", "periods"),
    [("daily_with_hourly", 60, 2400, 24), ("mixed_15_and_60_minutes", 15, 407, 4)],
)
def test_a_longer_step_is_a_longer_span(case, minutes, first, periods):
    problem = flows_of(case)
    totals = problem.counts.totals
    assert problem.counts.period_minutes == minutes
    assert (set(totals.links), totals.values[0], set(totals.end - totals.first)) == ({"a"}, first, {periods})
    assert "different steps" in problem.notes[0]


def test_stamps_give_the_step():
    assert flows_of("period_length_lost").counts.period_minutes == 15
    calendar = jtomo.read_dynamic(
        *(INPUTS / "period_yyyymmdd" / name for name in ("routes.csv", "counts.csv"))
    ).calendar
    assert (calendar.slots.tolist(), calendar.step) == ([0, 1, 2, 3], 86_400e6)


def test_a_margin_is_no_zone_and_riders_are_summed():
    problem = jtomo.read_matrix(INPUTS / "totals_all_row/totals.csv")
    assert list(problem.origins) == ["A", "B"]
    assert "'All' was left out" in problem.notes[0]
    case = INPUTS / "survey_one_row_a_rider"
    assert jtomo.read_matrix(case / "totals.csv", survey=case / "survey.csv").survey.tolist() == [[9, 1], [1, 9]]


def test_taxi_trips_are_read_by_their_own_headers():
    files = INPUTS / "taxi_columns/routes.csv", INPUTS / "taxi_columns/trips.csv"
    with pytest.raises(jtomo.InputError, match=r"'DOLocationID'.*column='origin=HEADER'"):
        jtomo.read_times(*files)
    ends = {"origin": "PULocationID", "destination": "DOLocationID"}
    stamps = {"entry": "tpep_pickup_datetime", "exit": "tpep_dropoff_datetime"}
    problem = jtomo.read_times(*files, reading=Reading(column=ends | stamps))
    assert problem.durations[:3].tolist() == [234, 373, 604]
    assert not problem.notes


def test_the_command_takes_the_options_and_writes_in_a_code_page(command, monkeypatch, write):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252", write_through=True))
    case = INPUTS / "windows_stdout"
    counts = write("counts.csv", "Road,Year,Cars,Vans\na,2024,9,9\na,2025,1,1\na,2025,2,1\n")
    files = "--routes", case / "routes.csv", "--counts", counts, "--prior", case / "prior.csv"
    choices = "--column=link=Road", "--column=count=Cars+Vans", "--where=Year=2025", "--where=Yaer=1", "--sum-rows"
    status, _, errors = command("flows", *files, *choices, "--method=map", "--out=out")
    assert status == 0, errors
    assert errors.count("matches no table") == errors.count("--where Yaer=1 matches no table") == 1
    assert "Kraków" in written.getvalue().decode("cp1252")
    assert pd.read_csv("out/link_flows.csv")["count"].tolist() == [5]
