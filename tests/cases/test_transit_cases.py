"""Passenger counts as agencies hold them, each with its right result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.base.errors import InputError
from jtomo.report import write_report

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def furness(*files, line=None, **options):
    return jtomo.matrix.estimate(jtomo.read_matrix(*files, line=line), method="furness", **options)


def trips(result):
    return {
        (row.origin, row.destination): row.estimate for row in result["od_flows"].itertuples() if row.estimate > 1e-4
    }


def case(name, line):
    return [INPUTS / name / "totals.csv"] + [INPUTS / name / "costs.csv"] * (not line)


@pytest.mark.parametrize("line", [None, True])
def test_averages_are_kept(line):
    result = furness(*case("bus_line_averages", line), line=line)
    assert list(trips(result).values()) == pytest.approx([0.4, 1, 1, 0.2, 0.2, 0.4])


@pytest.mark.parametrize("line", [None, True])
def test_a_negative_load_is_refused_or_adjusted(line):
    files = case("bus_line_miscount", line)
    with pytest.raises(InputError, match=r"S2.*total_error"):
        furness(*files, line=line)
    for error in (0.1, "learn"):
        result = furness(*files, line=line, total_error=error)
        totals = result["adjusted_totals"]
        assert result.converged
        assert 0.5 < (totals["estimate"] - totals["count"]).abs().max() < 3
        # The least squares of the relative errors of 5 and 7.
        assert trips(result)["S1", "S2"] == pytest.approx((1 / 5 + 1 / 7) / (1 / 25 + 1 / 49), abs=0.1)


def test_gtfs_ride():
    result = furness(INPUTS / "gtfs_ride" / "board_alight.txt")
    assert trips(result) == pytest.approx({("S1", "S2"): 6, ("S1", "S3"): 14, ("S2", "S3"): 8}, abs=1e-3)
    assert result["loads"]["estimate"].tolist() == pytest.approx([20, 22], abs=1e-3)


def test_unknown_totals_are_left_free():
    folder = INPUTS / "totals_partly_unknown"
    result = furness(folder / "totals.csv", None, folder / "seed.csv")
    assert result["od_flows"]["estimate"].tolist() == pytest.approx([20, 80, 30, 20])


def test_tides_gives_each_direction_its_matrix(tmp_path):
    (tmp_path / "trips_performed.csv").write_text(
        "service_date,trip_id_performed,route_id,direction_id\n2025-01-01,a,7,0\n2025-01-01,b,7,1\n2025-01-01,c,7,0\n"
    )
    rows = (
        "a,3,C,0,0,5,1 a,1,A,4,1,0,0 a,2,B,3,,2,0 b,1,C,4,0,0,0 b,2,B,0,0,1,0 b,3,A,0,0,3,0 c,1,A,2,0,0,0 c,2,B,0,0,2,0"
    )
    (tmp_path / "stop_visits.csv").write_text(
        "service_date,trip_id_performed,trip_stop_sequence,stop_id,boarding_1,boarding_2,alighting_1,alighting_2\n"
        + "".join(f"2025-01-01,{row}\n" for row in rows.split())
    )
    result = furness(tmp_path / "stop_visits.csv")
    expected = {("A", "B"): 4, ("A", "C"): 3, ("B", "C"): 3, ("C", "B"): 1, ("C", "A"): 3}
    assert trips(result) == pytest.approx(expected, abs=1e-3)
    assert result["loads"]["direction"].tolist() == ["0", "0", "1", "1"]
    write_report(result, tmp_path / "report.html")
    assert "riders on board between" in (tmp_path / "report.html").read_text()


def test_a_loop_serves_its_first_stop_twice():
    counts = pd.DataFrame({"stop": list("ABA"), "boardings": [5, 2, np.nan], "alightings": [np.nan, 1, 6]})
    assert trips(furness(counts, line=True)) == pytest.approx({("A", "B"): 1, ("A", "A (2)"): 4, ("B", "A (2)"): 2})
