"""Journey times as agencies hold them, each with its right result."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.network import Network

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
ROUTES = INPUTS / "anpr_reads/routes.csv"
TAXI = "origin=PULocationID", "destination=DOLocationID", "entry=tpep_pickup_datetime", "exit=tpep_dropoff_datetime"


def sightings(*journeys):
    rows = [(vehicle, place, time) for vehicle, *seen in journeys for place, time in seen]
    return pd.DataFrame(rows, columns=["vehicle", "place", "time"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("case", "flag", "file", "columns", "means"),
    [
        ("anpr_reads", "--reads", "reads.csv", (), [240, 360]),
        ("anpr_reads", "--trips", "reads.csv", (), [240, 360]),
        ("journey_time_averages", "--trips", "trips.csv", (), [240.5, 368.5]),
        ("taxi_columns", "--trips", "trips.csv", TAXI, [240, 360]),
    ],
)
def test_the_cases_give_their_link_times(command, tmp_path, case, flag, file, columns, means):
    inputs = ["--routes", str(INPUTS / case / "routes.csv"), flag, str(INPUTS / case / file)]
    command("times", *inputs, *(f"--column={column}" for column in columns), "--out", str(tmp_path / "out"))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/link_times.csv")["estimate"], means, rtol=0.02)


def test_sightings_are_matched_and_what_is_set_aside_is_counted():
    usual = [(f"v{i}", ("1", 100 * i), ("2", 100 * i + 240 + i)) for i in range(10)]
    reads = sightings(
        *usual,
        ("repeats", ("1", 0), ("1", 5), ("9", 100), ("2", 250), ("2", 255)),
        ("missed", ("1", 0), ("3", 601)),
        ("stops", ("1", 0), ("2", 2000), ("3", 2361)),
        ("backwards", ("2", 0), ("1", 240)),
        ("tomorrow", ("1", 0), ("2", 80_000)),
        ("UNKNOWN", ("1", 0), ("2", 7)),
    )
    problem = jtomo.read_times(ROUTES, reads=reads)
    assert sorted(problem.durations) == [*range(240, 251), 361, 601]
    counts = {"stops": 1, "repeated_reads": 2, "unrouted_legs": 1, "reads_elsewhere": 1, "reads_without_vehicle": 2}
    assert counts.items() <= problem.matching.items() and "1 trip with a stop" in problem.notes[0]
    only_whole = jtomo.Routes(["p", "q"], ["1", "2"], ["3", "4"], [["x", "y"], ["z"]])
    passing = sightings(("v", ("1", 0), ("2", 200), ("3", 500)))
    assert jtomo.read_times(only_whole, reads=passing).durations.tolist() == [500]


def test_a_queue_is_no_stop():
    journeys = [(f"v{i}", ("1", 61 * i), ("2", 61 * i + (900 if 40 <= i < 60 else 240) + i % 7)) for i in range(100)]
    assert len(jtomo.read_times(ROUTES, reads=sightings(*journeys))) == 100


def test_a_network_gives_routes_to_pairs_seen_and_unseen():
    network = Network(links=["x", "y"], tails=["1", "2"], heads=["2", "3"], times=np.ones(2), zones={"1": ["1"]})
    problem = jtomo.read_times(network, reads=INPUTS / "anpr_reads/reads.csv")
    times = jtomo.times.estimate(problem)["route_times"]["estimate"]
    np.testing.assert_allclose(sorted(times), [240, 360, 600], rtol=0.02)
    trips = pd.DataFrame({"origin": ["1", "3"], "destination": ["3", "1"], "duration": [600, 600]})
    with pytest.raises(jtomo.InputError, match="no route joins '3' to '1'"):
        jtomo.read_times(network, trips)


@pytest.mark.parametrize("flag", ["--reads", "--trips"])
def test_no_id_reaches_a_result_a_warning_or_a_report(command, tmp_path, capsys, flag):
    if flag == "--reads":
        table = pd.read_csv(INPUTS / "anpr_reads/reads.csv").assign(vehicle=lambda reads: "SECRET" + reads["vehicle"])
        table.loc[1, "timestamp"], table.loc[5, "timestamp"] = "SECRETv0", "2025-03-04 09:00:00"
    else:
        durations = [*(240 + np.arange(60) % 9), 5000, -1]
        table = pd.DataFrame(
            {"origin": 1, "destination": 2, "duration": durations, "card": "SECRET", "vehicle": "SECRET"}
        )
    table.to_csv(file := tmp_path / "input.csv", index=False)
    out = tmp_path / "out"
    run = command(
        "times", "--routes", str(ROUTES), flag, str(file), "--skip-invalid", "--delays=turns", "--out", str(out)
    )
    summary = json.loads((out / "summary.json").read_text())
    assert summary["skipped"] == 1 and summary["stops" if flag == "--reads" else "outliers"] == 1
    assert (out / "report.html").exists() and not any(b"SECRET" in path.read_bytes() for path in out.iterdir())
    assert "SECRET" not in f"{getattr(run, 'output', run)}{capsys.readouterr()}"
