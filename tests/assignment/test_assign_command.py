import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jtomo
from jtomo.assignment import assign
from tests.assignment.networks import network, trips
from tests.oracles import DATA, EXAMPLES

TWO_ROADS = """<NUMBER OF ZONES> 2
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
1 2 {} 1 10 1 1 0 0 1 ;
1 3 100 1 20 1 1 0 0 1 ;
3 2 0 1 0 0 0 0 0 1 ;
"""


@pytest.fixture
def two_roads(write):
    """Times of 10 + x / 10 and 20 + x / 5, which 400 trips equalise at 300 and 100."""
    write("two_net.tntp", TWO_ROADS.format(100))
    write("demand.csv", "origin,destination,flow\n1,2,400\n")
    return "--network", "two_net.tntp", "--demand", "demand.csv"


def test_assign_writes_what_the_other_commands_read(command, two_roads, write, tmp_path):
    status, printed, _ = command("assign", *two_roads, "--out", "a")
    assert status == 0 and "hold for 60 minutes" in printed
    result = jtomo.Result.load(tmp_path / "a")
    assert result.summary["gap"] <= 1e-5 and (tmp_path / "a/report.html").exists()
    columns = result["link_flows"][["estimate", "time", "volume_over_capacity"]]
    np.testing.assert_allclose(columns, [[300, 40, 3], [100, 40, 1], [100, 0, np.nan]], atol=0.01)
    totals = write("totals.csv", "zone,departures,arrivals\n1,400,0\n2,0,400\n")
    assert jtomo.read_matrix(totals, tmp_path / "a/costs.csv").costs[0, 1] == pytest.approx(40, abs=0.01)
    counts = write("counts.csv", "link,count\n1-2,300\n")
    prior = jtomo.read_flows(tmp_path / "a/routes.csv", counts, tmp_path / "a/prior.csv").prior
    np.testing.assert_allclose(prior, [300, 100], atol=0.01)


def test_routes_are_at_equilibrium_unless_asked_otherwise(command, two_roads, tmp_path, write):
    def shares(*options):
        status, _, errors = command("routes", *two_roads, *options, "--out", "r")
        assert status == 0
        return pd.read_csv(tmp_path / "r/routes.csv")["share"].round(3).tolist(), errors

    assert shares()[0] == [0.75, 0.25]
    assert shares("--per-pair", 1)[0] == [1]
    assert shares("--dispersion", 3)[0] == [0.5, 0.5]
    free_flow = shares("--assignment", "free-flow", "--detour", 3)[0]
    assert free_flow[1] == round(1 / (1 + np.exp(5)), 3)
    write("two_net.tntp", TWO_ROADS.format(0))
    found, errors = shares("--detour", 3)
    assert found == free_flow and "free-flow routes" in errors


@pytest.mark.parametrize(
    ("capacity", "scheme", "cause"),
    [
        (0, "link,time\n1-2,5", "capacity"),
        (100, "link,capacity\n9-9,5", "no link '9-9'"),
        (100, "link,capacity\n1-2,-5", "capacity of 0 or less"),
        (100, "link,closed\n1-2,1\n3-2,yes", "leaves no route for 400 trips: 1 to 2"),
    ],
)
def test_bad_input_gets_its_cause(command, two_roads, write, tmp_path, capacity, scheme, cause):
    write("two_net.tntp", TWO_ROADS.format(capacity))
    status, _, errors = command("assign", *two_roads, "--change", write("scheme.csv", scheme), "--out", "a")
    assert status == 2 and cause in errors and not (tmp_path / "a").exists()


def test_a_gap_that_is_missed_gives_exit_3(command, two_roads, tmp_path):
    status, _, errors = command("assign", *two_roads, "--gap", 1e-30, "--out", "a")
    assert status == 3 and "relative gap stopped" in errors
    assert not json.loads((tmp_path / "a/summary.json").read_text())["converged"]


def test_a_schemes_intervals_are_those_of_the_draws():
    roads = network([(1, 2), (1, 2)], [10, 20], [100, 100], 1, 1.0, links=["a", "b"])
    demand = np.random.default_rng(0).normal(400, 30, 150)
    table = trips((1, 2, demand.mean())).rename(columns={"flow": "estimate"}).assign(sd=30.0)
    draws = xr.Dataset({"od_mean": (("chain", "draw", "pair"), demand.reshape(3, 50, 1))})
    summary = {"job": "flows", "options": {}, "converged": True}
    widening = pd.DataFrame({"link": ["b"], "capacity": [200.0]})
    result = assign(roads, jtomo.Result({"od_means": table}, summary, draws), change=widening, gap=1e-9)
    before, after = (demand - 100) / 3, (demand - 100) / 2
    change = np.sort(after - before)
    row = result["link_changes"].iloc[1]
    np.testing.assert_allclose(
        row[["estimate", "sd", "lower", "upper"]].astype(float),
        [change.mean(), change.std(ddof=1), change[3], change[-4]],
        rtol=1e-5,
    )
    assert row["clear"]
    saved = demand * (after / 10 - before / 5)
    assert result["parameters"]["estimate"][1] == pytest.approx(saved.mean(), rel=1e-5)

    without_draws = assign(roads, jtomo.Result({"od_means": table}, summary))
    assert "drawn on its own" in without_draws.warnings[0]
    assert without_draws["link_flows"]["sd"][1] == pytest.approx(10, rel=4 / np.sqrt(2 * 200))


def test_the_draws_of_a_saved_matrix_are_assigned():
    saved = jtomo.Result.load(DATA / "format_1/matrix")
    ends = [(0, 1), (0, 2), (1, 0), (1, 2)]
    result = assign(network(ends, np.ones(4), np.ones(4), 0), saved)
    drawn = [saved.draws["trips"].sel(origin=str(o), destination=str(d)).mean() for o, d in ends]
    np.testing.assert_allclose(result["link_flows"]["estimate"], drawn)
    with pytest.raises(jtomo.InputError, match="no single matrix"):
        assign(network(ends, np.ones(4), np.ones(4)), jtomo.Result.load(DATA / "format_1/dynamic"))


@pytest.mark.long
def test_from_counts_to_a_schemes_effect(command, write, tmp_path):
    shutil.copytree(EXAMPLES / "network", tmp_path, dirs_exist_ok=True)
    inputs = "--network", "town_net.tntp", "--prior", "town_trips.tntp", "--counts", "town_flow.tntp"
    assert command("flows", *inputs, "--holdout", 0.2, "--sumo-draw", 0, "--omx", "--out", "fit")[0] == 0
    assert {"draw_0.rou.xml", "matrix.omx", "report.html"} <= {path.name for path in (tmp_path / "fit").iterdir()}
    scheme = write("scheme.csv", "link,time\n5-6,20\n")
    assert command("assign", *inputs[:2], "--demand", "fit", "--change", scheme, "--draws", 40, "--out", "a")[0] == 0
    slowed = pd.read_csv(tmp_path / "a/link_changes.csv", index_col="link").loc["5-6"]
    assert slowed["lower"] < slowed["estimate"] < slowed["upper"] < 0 and slowed["clear"]
    status, _, errors = command("flows", *inputs, "--method", "mcmc")
    assert status == 2 and "--method mcmc needs routes" in errors
