import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jtomo
from jtomo.cli import app
from jtomo.times import TimeProblem

ROUTES = jtomo.Routes(["a", "b", "007"], ["A", "A", "B"], ["B", "B", "C"], [["1"], ["2"], ["3"]])
HEADER = "origin,destination,route,entry,exit\n"
GOOD = "A,B,a,2025-03-14 08:00:00,2025-03-14 08:01:00\n"


def read(write, text, skip_invalid=False, **reading):
    return jtomo.read_times(
        ROUTES, write("trips.csv", text), skip_invalid=skip_invalid, reading=jtomo.Reading(**reading)
    )


@pytest.mark.parametrize(
    ("entry", "exit_", "reading", "seconds"),
    [
        ("2024-12-31 23:59:30.25", "2025-01-01T00:00:45", {}, 74.75),
        ("23:59:30", "00:00:45", {}, 75),
        ("2025-03-30T00:55:00Z", "2025-03-30T02:05:00+01:00", {}, 600),
        ("2025-10-26 02:55:00 CEST", "2025-10-26 02:05:00 CET", {}, 600),
        ("2025-03-30 00:55", "2025-03-30 02:05", {"timezone": "Europe/London"}, 600),
        ("2025-10-26 01:55", "2025-10-26 01:05", {"timezone": "Europe/London"}, 600),
        ("2025-10-26 01:55", "2025-10-26 02:05", {"timezone": "Europe/London"}, 600),
        ("2025-10-26 00:55", "2025-10-26 01:05", {"timezone": "Europe/London"}, 600),
        ("2025-10-26 01:05", "2025-10-26 01:15", {"timezone": "Europe/London"}, 600),
        ("01/02/2025 08:00", "01/02/2025 08:10", {}, 600),
        ("01/02/2025 23:55", "02/02/2025 00:05", {"date_order": "day-first"}, 600),
        ("1/31/2025 11:55 PM", "2/1/2025 12:05 AM", {}, 600),
        ("1741939200", "1741939260.5", {}, 60.5),
        ("1741939200000", "1741939260500", {}, 60.5),
        ("45730.5", "45730.50694444444", {}, 600),
        ("30000", "30075", {}, 75),
        ("20250314085930", "20250314090045", {}, 75),
    ],
)
def test_stamps_give_the_right_duration(write, entry, exit_, reading, seconds):
    assert read(write, f"{HEADER}A,B,,{entry},{exit_}\n", **reading).durations.tolist() == [seconds]


def test_a_doubtful_date_is_asked_about_where_it_matters(write):
    text = f"{HEADER}A,B,,01/02/2025 08:00,01/02/2025 08:10\nA,B,,01/02/2025 23:55,02/02/2025 00:05\n"
    with pytest.raises(jtomo.InputError, match=r"row 3: .*date_order"):
        read(write, text, skip_invalid=True)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("A,B,a,2025-03-14 08:01:00,2025-03-14 08:00:00", "the exit '2025-03-14 08:00:00' is before its entry"),
        ("A,B,a,08:01:00,08:00:00", "the exit '08:00:00' is before its entry"),
        ("B,C,7,2025-03-14 08:00:00,2025-03-14 08:01:00", "route '7' is not among the routes"),
        ("A,B,007,2025-03-14 08:00:00,2025-03-14 08:01:00", "route '007' does not join 'A' to 'B'"),
        ("A,Z,a,2025-03-14 08:00:00,2025-03-14 08:01:00", "route 'a' does not join 'A' to 'Z'"),
        ("C,A,,2025-03-14 08:00:00,2025-03-14 08:01:00", "no route joins 'C' to 'A'"),
        (",B,,2025-03-14 08:00:00,2025-03-14 08:01:00", "the origin is empty"),
        ("A,B,a,2025-02-30 08:00:00,2025-03-14 08:01:00", "the entry '2025-02-30 08:00:00' cannot be read"),
        ("A,B,a,2025-03-14 08:00:00,", "the exit '' cannot be read"),
        ("A,B,a,2025-03-14 08:00:00,08:01:00", "only one of the entry and the exit '08:01:00' has a date"),
    ],
)
def test_an_invalid_trip_is_refused_with_its_rows_or_skipped(write, row, cause):
    text = f"{HEADER}{GOOD}{row}\n{GOOD}{row}\n"
    with pytest.raises(jtomo.InputError, match=rf"trips.csv, rows 3, 5: {cause}.*skip_invalid"):
        read(write, text)
    problem = read(write, text, skip_invalid=True)
    assert (problem.rows.tolist(), problem.durations.tolist(), problem.skipped) == ([2, 4], [60, 60], 2)
    assert "skipped 2 invalid of 4 rows" in problem.notes[0]
    with pytest.raises(jtomo.InputError, match="No row is valid"):
        read(write, f"{HEADER}{row}\n", skip_invalid=True)


def test_durations_may_be_numbers_or_spans(write):
    text = "origin;destination;duration\nA;B;61,5\nA;B;0:01:30\nB;C;-3\nB;C;soon\nB;C;inf\nB;C;\nB;C;1 200\n"
    problem = read(write, text, skip_invalid=True)
    assert (problem.durations.tolist(), problem.skipped, problem.hours) == ([61.5, 90, 1200], 4, None)
    assert problem.route_of.tolist() == [-1] * 3 and problem.certain_route.tolist() == [-1, -1, 2]


def test_a_duration_stands_in_for_missing_stamps(write):
    problem = read(write, f"{HEADER[:-1]},duration\n{GOOD[:-1]},\nA,B,b,,,45\n")
    assert problem.durations.tolist() == [60, 45] and "as seconds" in problem.notes[0]


def test_frames_may_hold_zoned_stamps_and_time_spans():
    entry = pd.Series(pd.to_datetime(["2025-03-30 00:55"]).tz_localize("Europe/London"))
    ends = pd.DataFrame({"origin": ["A"], "destination": ["B"], "route": [None]})
    span = pd.Timedelta(minutes=10)
    for trips in (ends.assign(entry=entry, exit=entry + span), ends.assign(entry=entry, duration=span)):
        problem = jtomo.read_times(ROUTES, trips)
        assert (problem.durations.tolist(), problem.hours.tolist()) == ([600], [55 / 60])


def test_dates_without_times_are_refused(write):
    with pytest.raises(jtomo.InputError, match="no time of day"):
        read(write, f"{HEADER}A,B,a,2025-03-14,2025-03-14\n")


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        (([1, np.nan], [0, 0]), {}, "row 1: give a duration"),
        (([1, 2], [0]), {}, "one length"),
        (([1, 2], [0, 3]), {}, "no such route"),
        (([1, 2], [0, -1]), {}, "no such pair"),
        (([1, 2], [0, 2], [0, 0]), {}, "does not join"),
        (([], []), {}, "no trips"),
        (([1, 0], [0, 0]), {"distribution": "lognormal"}, "row 1: a log-normal trip cannot take no time"),
        (([1, 2], [0, 0]), {"time_of_day": [7]}, "needs each trip's `entry`"),
        (([1, 2], [0, 0]), {"time_of_day": [25]}, "hours from 0 to 24"),
        (([1, 2], [0, 0]), {"method": "soft"}, "mixture, hard, split"),
    ],
)
def test_bad_arrays_and_options_are_refused(arrays, options, cause):
    with pytest.raises(jtomo.InputError, match=cause):
        jtomo.times.estimate(TimeProblem.from_arrays(ROUTES, *arrays), **options)


def test_the_demo_says_that_it_is_simulated_and_writes_the_interfaces_tables(tmp_path, monkeypatch):
    monkeypatch.setattr("jtomo.cli.runtime.use_all_cores", lambda factorises: None)
    monkeypatch.setattr("jtomo.cli.runtime.use_compilation_cache", lambda: None)
    run = CliRunner().invoke(app, ["demo", "times", "--out", str(tmp_path)], catch_exceptions=False)
    assert run.exit_code == 0 and "Simulated" in run.output
    links, routes = (pd.read_csv(tmp_path / f"{name}_times.csv") for name in ("link", "route"))
    assert list(links)[:7] == ["link", "estimate", "sd", "lower", "upper", "spread", "identified"]
    assert list(routes)[:7] == ["route", "estimate", "sd", "lower", "upper", "spread", "share"]
    assert json.loads((tmp_path / "summary.json").read_text())["method"] == "mixture"
