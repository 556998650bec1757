"""Turns, sums and spans in the files that agencies keep, each with the result that its counts imply."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo.io.exports import write_sumo_routes
from jtomo.report.validation import period_minutes

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def files(case, names="routes.csv counts.csv"):
    return [INPUTS / case / name for name in names.split()]


def flows(result, route):
    return result["route_flows"].query("route == @route")["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("case", "names", "error", "expected"),
    [
        ("sumo_turn_counts", "routes.rou.xml counts.xml", 0.0, [90, 10, 10, 90]),
        ("synchro_turn_sheet", "routes.csv counts.csv", 0.0, [12, 80, 15, 90]),
        ("two_way_count", "routes.csv counts.csv", 0.02, [300, 200]),
        ("gmns_zone_totals", "routes.csv counts.csv", 0.0, [70, 30]),
    ],
)
def test_turns_and_sums(case, names, error, expected):
    result = jtomo.flows.estimate(jtomo.read_flows(*files(case, names)), method="map", count_error=error)
    assert result["route_flows"]["estimate"].tolist() == pytest.approx(expected, rel=0.01)


def test_a_total_of_vehicles_puts_them_all_on_the_through_route():
    routes, counts = files("sumo_total_vehicles", "routes.rou.xml counts.xml")
    links = jtomo.read_flows(routes, counts).counts
    table = pd.DataFrame({"link": [*links.links, "all"], "count": [*links.values[0], 1000]})
    result = jtomo.flows.estimate(jtomo.read_flows(routes, table), method="map")
    assert flows(result, "r05") == pytest.approx(1000, rel=1e-3)


def test_a_daily_total_beside_hourly_counts():
    result = jtomo.flows.estimate(jtomo.read_flows(*files("daily_with_hourly")), method="map")
    assert result["route_means"]["estimate"].tolist() == pytest.approx([75, 25], rel=0.01)
    assert flows(result, "ac") == pytest.approx([25] * 24)
    assert result.summary["period_minutes"] == 60


def test_hours_beside_quarter_hours():
    result = jtomo.dynamic.estimate(jtomo.read_dynamic(*files("mixed_15_and_60_minutes")))
    assert flows(result, "ac").reshape(-1, 4).sum(axis=1) == pytest.approx(np.arange(407, 413) - 298)
    assert flows(result, "ac") == pytest.approx([28] * 24, abs=2)
    assert result.summary["period_minutes"] == 15


def test_a_short_last_interval_is_part_of_a_period():
    problem = jtomo.read_flows(*files("sumo_short_interval", "routes.csv e.xml prior.csv"))
    result = jtomo.flows.estimate(problem, method="map")
    assert result["route_means"]["estimate"][0] == pytest.approx(600, rel=0.005)
    assert flows(result, "r") == pytest.approx([600, 10])


@pytest.mark.parametrize("stamp", ["06/02/2025 07:{}", "7:{} AM", "2025-06-02 07:{} BST"])
def test_the_periods_length_reaches_the_report(stamp):
    routes, counts, prior = files("period_length_lost", "routes.csv counts.csv prior.csv")
    table = pd.read_csv(counts).assign(period=[stamp.format(minutes) for minutes in ("00", "15")])
    assert period_minutes(jtomo.flows.estimate(jtomo.read_flows(routes, table, prior), method="map")) == 15


def test_a_sumo_draw_keeps_the_counts_clock(tmp_path):
    problem = jtomo.read_flows(*files("sumo_draw_clock", "routes.rou.xml counts.xml"))
    result = jtomo.flows.estimate(problem, sampling=jtomo.Sampling(chains=8, draws=4))
    write_sumo_routes(result, problem.routes, tmp_path / "draw.xml")
    written = pd.DataFrame(flow.attrib for flow in ElementTree.parse(tmp_path / "draw.xml").iter("flow"))
    written = written[["begin", "end", "number"]].astype(float)
    assert written.groupby("end")["number"].sum().to_dict() == {29700: 100, 30600: 120}
    assert (written["end"] - written["begin"]).between(870, 900).all()
