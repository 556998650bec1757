"""Other programs' files as their users really keep them, each with the result that its specification implies."""

import shutil
import subprocess
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import jtomo
from jtomo import InputError, Reading
from jtomo.io.counts import COUNTS
from jtomo.io.formats import omx
from jtomo.io.formats.detect import read_any

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def network(case, name="net", **settings):
    return jtomo.read_network(INPUTS / case / name, reading=Reading(**settings))


def found(roads, demand=None):
    return jtomo.network.find_routes(roads, demand)["routes"]["links"].tolist()


def demand(path):
    return jtomo.read_demand(path).to_numpy().tolist()


def counts(path, *columns, **settings):
    table = read_any(path, COUNTS, Reading(**settings))
    return table.cells.assign(count=table.numbers("count", optional=True))[["link", "count", *columns]].values.tolist()


@pytest.fixture
def square(tmp_path):
    """From zone 1 to zone 3 by `a b`, or by the longer `a c d`."""
    shutil.copytree(INPUTS / "gmns_use_group/net", tmp_path / "net")
    return tmp_path / "net"


@pytest.mark.parametrize(
    ("case", "files", "means"),
    [
        ("sumo_e1_output", "routes.rou.xml e1.xml", [70, 30]),
        ("sumo_turn_counts", "routes.rou.xml counts.xml", [90, 10, 10, 90]),
        ("sumo_tazrelation_prior", "routes.csv counts.csv od.xml", [90, 10, 10, 90]),
        ("sumo_vehroute_replaced", "routes.rou.xml counts.xml routes.rou.xml", [100]),
        ("gmns_zone_totals", "routes.csv counts.csv", [70, 30]),
        ("matsim_counts", "routes.csv counts.xml", [300, 100]),
        ("cadyts_counts", "routes.csv counts.xml", [70, 30]),
        ("dfrouter_flows", "routes.csv counts.csv", [75, 35]),
        ("visum_o_format", "routes.csv counts.csv od.fma", [90, 10, 10, 90]),
        ("path4gmns_routes", "route_assignment.csv counts.csv route_assignment.csv", [70, 30, 50]),
    ],
)
def test_the_files_give_route_flows_that_meet_the_counts(case, files, means):
    problem = jtomo.read_flows(*(INPUTS / case / name for name in files.split()))
    assert problem.routes.incidence().shape[1] == len(means)
    if len(files.split()) == 3:
        assert problem.prior.tolist() == {1: [5], 3: [60, 40, 50], 4: means}[len(means)]
    crossed = [
        [_crossings(link, route, problem.routes) for route in range(len(means))] for link in problem.counts.links
    ]
    assert (np.array(crossed) @ means).tolist() == problem.counts.values[0].tolist()


def _crossings(link, route, routes):
    return link == f"from:{routes.origins[route]}" or f">{link}>" in f">{'>'.join(routes.paths[route])}>"


@pytest.mark.parametrize(
    ("file", "rows"),
    [
        ("sumo_depart_edge/x.rou.xml", [["b", "c", 10]]),
        ("sumo_include/x.rou.xml", [["a", "b", 510]]),
        ("sumo_junction/x.rou.xml", [["1", "3", 1]]),
        ("sumo_taz_vehicles/routes.rou.xml", [["west", "east", 5], ["west", "south", 5]]),
        ("gmns_demand_taz/demand.csv", [["1", "3", 7], ["3", "1", 2]]),
    ],
)
def test_demand(file, rows):
    assert demand(INPUTS / file) == rows


@pytest.mark.parametrize(
    ("file", "rows"),
    [
        ("sumo_short_interval/e.xml", [["a", 600, 0, 3600], ["a", 10, 3600, 3660]]),
        ("sumo_draw_clock/counts.xml", [["a", 100, 28800, 29700], ["b", 70, 28800, 29700]]),
        ("sumo_total_vehicles/counts.xml", [["e0", 1000, 28800, 32400], ["e1", 1000, 28800, 32400]]),
        ("matsim_counts/counts.xml", [["a", 400, 25200, 28800], ["b", 300, 25200, 28800]]),
    ],
)
def test_counts_keep_their_spans(file, rows):
    assert counts(INPUTS / file, "start", "end")[:2] == rows


def test_gmns_time_periods_are_two_periods(write):
    by_day = write("c.csv", "link_id,time_day,count\na,01111100_0700_0800,9")
    assert counts(by_day, "start", "end") == [["a", 9, 25200, 28800]]
    problem = jtomo.read_flows(*(INPUTS / "gmns_time_period" / name for name in ("routes.csv", "counts.csv")))
    np.testing.assert_array_equal(problem.counts.values, [[100, np.nan], [np.nan, 30]])


def test_sumo_repeats_scales_and_what_is_not_read(write):
    case = INPUTS / "sumo_repeat"
    assert jtomo.read_flows(case / "x.rou.xml", case / "c.csv").routes.paths == [tuple("abcabcabc")]
    file = write(
        "r.xml",
        """<routes><vType id="t" scale="3"/><vTypeDistribution id="d" vTypes="t DEFAULT_VEHTYPE"/><person id="p"/>
        <flow id="f" type="t" number="10" arrivalEdge="1"><route edges="a b c"/></flow>
        <flow id="g" type="d" number="10" from="x" to="y" via="z"/></routes>""",
    )
    assert demand(file) == [["a", "b", 30], ["x", "y", 20]]
    assert all(name in str(jtomo.read_demand(file).attrs["notes"]) for name in ("<person>", "`via`"))


def test_zones_that_share_a_route_keep_their_own_prior(write):
    flows = "".join(f'<flow id="{z}" route="r" fromTaz="{z}" toTaz="E" number="{n}"/>' for z, n in ("A3", "B7"))
    file = write("r.xml", f'<routes><route id="r" edges="a b"/>{flows}</routes>')
    problem = jtomo.read_flows(file, write("c.csv", "link,count\na,5"), file)
    assert (problem.routes.origins, problem.prior.tolist()) == (["A", "B"], [3, 7])


@pytest.mark.parametrize(
    ("href", "cause"), [("../up.xml", "beside or under"), ("r.xml", "again"), ("no.xml", "no file")]
)
def test_an_include_stays_in_its_folder_and_does_not_loop(write, href, cause):
    write("up.xml", '<routes><trip from="a" to="b"/></routes>')
    with pytest.raises(InputError, match=cause):
        jtomo.read_demand(write("in/r.xml", f'<routes><include href="{href}"/></routes>'))


@pytest.mark.parametrize("assignment", ["free-flow", "equilibrium"])
def test_od2trips_trips_are_routed_on_their_edges(command, assignment):
    case = INPUTS / "sumo_od2trips_routes"
    files = "--network", case / "town.net.xml", "--demand", case / "trips.xml"
    assert command("routes", *files, "--assignment", assignment, "--out", "out")[0] == 0
    routes = pd.read_csv("out/routes.csv").merge(pd.read_csv("out/prior.csv"))
    assert routes[["origin", "destination", "links", "flow"]].values.tolist() == [
        ["west", "east", "a b", 5],
        ["west", "south", "d c", 5],
    ]


def test_trips_between_zones_and_between_junctions_are_routed(write):
    zones = write("z.xml", '<tazs><taz id="W" edges="d"/><taz id="a"><tazSink id="c" weight="1"/></taz></tazs>')
    trips = write("t.xml", '<routes><trip fromTaz="W" toTaz="a"/><trip fromJunction="n1" toJunction="n4"/></routes>')
    assert found(network("sumo_od2trips_routes", "town.net.xml", zones=zones), jtomo.read_demand(trips)) == [
        "d c",
        "a b",
    ]


def test_loops_on_one_lane_are_averaged_and_need_their_definitions(write):
    lanes = {"p": "e_1_0", "q": "e_1_0", "r": "e_1_1"}
    loops = "".join(f'<inductionLoop id="{name}" lane="{lane}"/>' for name, lane in lanes.items())
    rows = "".join(f'<interval begin="0" end="60" id="{i}" nVehContrib="{n}"/>' for i, n in ("p4", "q6", "r2"))
    output, definitions = write("o/e1.xml", f"<detector>{rows}</detector>"), write("d.xml", f"<add>{loops}</add>")
    assert counts(output, detectors=definitions) == [["e_1", 7]]
    flows = write("f.csv", "Detector;Time;qPKW;qLKW\np;0;4;1\nr;0;2;0\np;15;6;0\nr;15;1;1")
    assert counts(flows, "start", "end") == [["e_1", 7, 0, 900], ["e_1", 8, 900, 1800]]
    with pytest.raises(InputError, match="detectors"):
        counts(output)


def test_cadyts_hourly_flows_become_counts(write):
    row = '<singlelink link="a" start="0" end="900" value="400" stddev="8" type="FLOW_VEH_H"/>'
    assert counts(write("c.xml", f"<measurements>{row}</measurements>"), "sd") == [["a", 100, 2]]


def test_visum_square_matrices_have_a_mode_a_factor_and_wrapped_rows(write):
    text = '$VMR\n* mode\n4\n7.00 8.00\n2.00\n2\n10\n20\n* zone 10\n1 2\n3\n4\n$NAMES\n10 "Old Town"\n'
    assert demand(write("m.mtx", text)) == [["10", "10", 2], ["10", "20", 4], ["20", "10", 6], ["20", "20", 8]]


@pytest.mark.parametrize(
    ("case", "best", "others"),
    [("bus_only", "a c d", 0), ("movement", "a c d", 0), ("partial_times", "a c d", 0), ("use_group", "a b", 1)],
)
def test_gmns_routes(case, best, others):
    routes = found(network(f"gmns_{case}"))
    assert (routes[0], len(routes) - 1) == (best, others)


def test_banned_turns_hold_at_equilibrium():
    roads, trips = network("gmns_movement"), pd.DataFrame({"origin": ["1"], "destination": ["3"], "flow": [5000.0]})
    for result in (jtomo.assignment.assign(roads, trips), jtomo.assignment.equilibrium_routes(roads, trips)):
        assert result["routes"]["links"].tolist() == ["a c d"]


def test_gmns_files_values_and_shapes(write):
    assert list(network("gmns_backup").zones) == ["1", "3"]
    assert (network("gmns_nan").zones, network("gmns_nan").links) == ({"1": ["1"], "3": ["3"]}, list("abcd"))
    assert found(network("gmns_id_space")) == ["1_2 2_3"]
    assert counts(write("c.csv", "link_id,count\n1 2,5")) == [["1_2", 5]]
    roads = network("gmns_no_length")
    assert roads.delays.lengths == pytest.approx([1, 1])
    assert "from the coordinates" in roads.notes[0]
    shapes = network("gmns_geometry").shapes
    assert (shapes["a"].tolist(), len(shapes["b"])) == ([[10, 50], [10.1, 50]], 3)


@pytest.mark.parametrize(
    ("when", "best"),
    [(None, "a b"), ("08:00", "a c d"), ("09:00", "a b"), ("sun-08:00", "a b"), ("sat-01:00", "a c d")],
)
def test_gmns_times_of_day(square, when, best):
    rows = "b,01111100_0700_0900,bus,,\nb,00000100_2200_0200,,0,\na,11111111_0000_2400,,,77"
    (square / "link_tod.csv").write_text(f"link_id,time_day,allowed_uses,lanes,capacity\n{rows}")
    roads = jtomo.read_network(square, reading=Reading(network_time=when))
    assert found(roads)[0] == best
    assert ("link_tod.csv is not used" in str(roads.notes)) == (when is None) == (roads.delays.capacities[0] != 77)


def test_tntp_variants():
    assert counts(INPUTS / "tntp_flow_metadata/x_flow.tntp") == [["1-3", 40], ["3-2", 40]]
    with pytest.raises(InputError, match="holds no counts"):
        counts(INPUTS / "tntp_munich/y_net.tntp")
    assert list(network("tntp_munich", "y_net.tntp").zones) == ["703", "901", "902"]
    assert network("tntp_munich", "x_net.tntp").links == ["901-703", "703-902"]
    assert len(network("tntp_nodes_name", "x_Net.tntp").shapes) == 2
    assert "degrees" in network("tntp_plane_coordinates", "x_net.tntp").notes[0]


def test_omx_na_in_single_precision(tmp_path):
    with h5py.File(tmp_path / "m.omx", "w") as file:
        file["data/t"] = np.array([[0, 1e20], [2, 0]], "f4")
        file["data/t"].attrs["NA"] = 1e20
    assert demand(tmp_path / "m.omx") == [["1", "1", 0], ["2", "1", 2], ["2", "2", 0]]


def test_omx_takes_the_priors_zones_and_intrazonal_trips():
    prior = jtomo.read_demand(INPUTS / "omx_zone_order/prior.csv")
    estimate = np.array([[0, 100, 0], [80, 0, 50], [0, 0, 0.0]])
    matrices, zones = omx.like_prior({"estimate": estimate, "sd": estimate / 10}, ["1", "3", "2"], prior)
    assert zones == ["1", "2", "3", "4"]
    assert matrices["estimate"].tolist() == [[40, 0, 100, 0], [0] * 4, [80, 50, 0, 0], [0] * 4]
    assert matrices["sd"][0].tolist() == [0, 0, 10, 0]


def test_omx_is_refused_before_it_unpacks_too_far(tmp_path):
    with h5py.File(tmp_path / "m.omx", "w") as file:
        file.create_dataset("data/empty", (5000, 5000), "f8", compression="gzip")
        file.create_dataset("data/chunk", (2, 2), "f8", maxshape=(None, None), chunks=(9000, 9000))
        false = file.create_dataset("data/false", (2, 2), "f8", compression="gzip")
        false.id.write_direct_chunk((0, 0), zlib.compress(bytes(10**6)))
    for name in ("empty", "chunk", "false"):
        with pytest.raises(InputError, match="unpacks to more"):
            jtomo.read_demand(f"{tmp_path}/m.omx#{name}")


@pytest.mark.long
def test_san_jose_goes_from_its_own_files_to_a_report_and_to_sumo(shared_data, command):
    case = shared_data("formats/sumo_san_jose")
    status, _, errors = command(
        *("flows", "--network", case / "net.xml", "--zones", case / "taz.xml"),
        *("--routes", case / "routes_multiple.csv", "--counts", case / "counts.csv"),
        *("--column", "route=fromTaz+toTaz+route_idx", "--column", "links=route_edges"),
        *("--column", "origin=fromTaz", "--column", "destination=toTaz"),
        *("--column", "count=interval_nVehContrib", "--count-error", "0.05", "--sumo-draw", "0", "--out", "out"),
    )
    assert status == 0, errors
    assert Path("out/report.html").exists()
    assert pd.read_csv("out/od_means.csv")["origin"].str.startswith("taz_").all()
    if shutil.which("sumo") is None:
        pytest.skip("SUMO is not installed")
    # A route's errors show as it is loaded, so all are loaded at once and the first seconds suffice.
    settings = ["--route-steps", "0", "--end", "30", "--duration-log.statistics", "--xml-validation", "never"]
    run = ["sumo", "-n", case / "net.xml", "-r", "out/draw_0.rou.xml", *settings]
    assert "Inserted" in subprocess.run(run, capture_output=True, text=True, check=True).stdout
