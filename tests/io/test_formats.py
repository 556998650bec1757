"""TNTP, GMNS, SUMO, OMX and GeoJSON, on small files written to their specifications and on real ones."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import openmatrix
import pandas as pd
import pytest
import xarray as xr

import jtomo
from jtomo import InputError, Reading, Result
from jtomo.io.counts import read_counts

TNTP = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 4
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 5
<END OF METADATA>
~ init term capacity length time ;
\t1\t2\t9\t9\t1\t;
\t2\t3\t9\t9\t1\t;
1 4 9 9 0 ;
4 3 9 9 5 ; ~ a comment
4 3 9 9 6;
"""
SUMO = """<?xml version="1.0"?>
<net><location netOffset="-500000,0" projParameter="+proj=utm +zone=33 +ellps=WGS84"/>
<edge id=":j" function="internal"><lane id=":j_0" index="0" speed="1" length="1"/></edge>
<edge id="in" from="0" to="1"><lane index="0" speed="10" length="10" shape="0,0 10,0"/></edge>
<edge id="banned" from="1" to="2"><lane index="0" speed="10" length="10"/></edge>
<edge id="path" from="1" to="2"><lane index="0" allow="pedestrian" speed="10" length="1"/></edge>
<edge id="-long#1" from="1" to="2"><lane index="0" disallow="tram" speed="10" length="90"/></edge>
<edge id="out" from="2" to="3"><lane index="0" speed="10" length="10"/></edge>
<connection from="in" to="path" fromLane="0" toLane="0"/><connection from="path" to="out" fromLane="0" toLane="0"/>
<connection from="in" to="-long#1" fromLane="0" toLane="0"/><connection from="-long#1" to="out" fromLane="0" toLane="0"/>
<connection from="banned" to="out" fromLane="0" toLane="0"/>
</net>"""


@pytest.fixture
def gmns(write):
    write("gmns/node.csv", "node_id,zone_id,x_coord,y_coord\n1,A,0,50\n2,,1,50\n3,B,2,50\n")
    links = "link_id,from_node_id,to_node_id,directed,length,free_speed\nx,1,2,false,1,50\ny,2,3,true,2,50\nz,3,2,TRUE,2,25\n"
    return write("gmns/link.csv", links).parent


def test_tntp_honours_the_first_through_node_parallel_links_and_zero_times(write):
    trips = write(
        "t_trips.tntp",
        "<NUMBER OF ZONES> 3\n<END OF METADATA>\nOrigin 1\n 1 : 4.0; 3 : 100;\nOrigin 3\n1 : 7; 2 : 0.0;",
    )
    result = jtomo.network.find_routes(jtomo.read_network(write("t_net.tntp", TNTP)), jtomo.read_demand(trips))
    assert result["routes"]["links"].tolist() == ["1-4 4-3", "1-4 4-3_2"]
    assert result["prior"]["flow"].tolist() == pytest.approx(
        100 * np.array([1, np.exp(-1)]) / (1 + np.exp(-1)), rel=1e-5
    )
    assert result["unrouted"].to_numpy().tolist() == [["1", "1", 4, "intrazonal"], ["3", "1", 7, "unreachable"]]
    counts, _ = read_counts(
        write("t_flow.tntp", "From \tTo \tVolume \tCost \n4 \t3 \t1.500 \t2 \n4 \t3 \t2 \t2 \n"), Reading()
    )
    assert (counts.links, counts.values.tolist()) == (["4-3", "4-3_2"], [[1.5, 2]])
    with pytest.raises(InputError, match="4 links, where the header says 5"):
        jtomo.read_network(write("cut_net.tntp", TNTP.removesuffix("4 3 9 9 6;\n")))


def test_gmns_two_way_links_and_counts_by_nodes(gmns, write):
    network = jtomo.read_network(gmns)
    assert jtomo.network.find_routes(network)["routes"][["origin", "links"]].to_numpy().tolist() == [
        ["A", "x y"],
        ["B", "z x"],
    ]
    header = "measurement_type,link_id,from_node_id,to_node_id,count\n"
    measurements = write("m.csv", header + "link,76,2,3,5\nproduction,,,,9\nlink,76,1,2,10\nlink,76,2,1,20\n")
    counts, _ = read_counts(measurements, Reading(), network=network)
    assert (counts.links, counts.values.tolist()) == (["y", "x"], [[5, 30]])
    with pytest.raises(InputError, match="Give `network`"):
        read_counts(measurements, Reading())
    for row, message in (("link,,1,2,5", "two-way"), ("link,,1,3,5", "no link from node '1'")):
        with pytest.raises(InputError, match=message):
            read_counts(write("m.csv", header + row), Reading(), network=network)


def test_sumo_honours_connections_and_vehicle_classes(write):
    demand = jtomo.read_demand(write("t.rou.xml", '<routes><trip id="t" depart="0" from="in" to="out"/></routes>'))
    assert jtomo.network.find_routes(jtomo.read_network(write("n.net.xml", SUMO)), demand)["routes"][
        "links"
    ].tolist() == ["in -long#1 out"]


def test_sumo_routes_give_routes_and_a_prior_and_edge_data_gives_counts(write):
    routes = write(
        "r.rou.xml",
        """<routes><route id="r1" edges="a b"/><vehicle id="1" route="r1"/><vehicle id="2"><route edges="a  c"/></vehicle>
        <routeDistribution id="d"><route refId="r1" probability="3"/>
        <route id="x" edges="c" probability="1"/></routeDistribution>
        <flow id="f" route="d" begin="0" end="0:30:00" vehsPerHour="200"/><flow id="g" route="x" number="5"/>
        <interval begin="0" end="100"><flow id="h" route="r1" period="10"/></interval></routes>""",
    )
    data = '<data><interval begin="0"><edge id="a" {0}="4"/></interval>'
    data += '<interval begin="900.0"><edge id="a" {0}="6"/></interval></data>'
    for attribute in ("entered", "count"):
        problem = jtomo.read_flows(routes, write("e.xml", data.format(attribute)), routes)
        assert dict(zip(problem.routes.ids, problem.prior, strict=True)) == {"r1": 86, "r2": 1, "x": 30}
        assert (problem.counts.periods, problem.counts.values.tolist()) == ([0, 900], [[4], [6]])
    own = write("own.xml", '<meandata><interval><edge id="a" entered="1" departed="9"/></interval></meandata>')
    assert "entered+departed" in jtomo.read_flows(routes, own).notes[0]
    assert jtomo.read_flows(routes, own, reading=Reading(count_attribute="entered+departed")).counts.values.item() == 10
    with pytest.raises(InputError, match="count_attribute"):
        jtomo.read_flows(routes, write("e.xml", data.format("left")))


@pytest.mark.parametrize("entity", ['"aaaaaaaaaa"', 'SYSTEM "other.txt"'])
def test_xml_entities_are_refused(write, entity):
    with pytest.raises(InputError, match="entities"):
        jtomo.read_demand(
            write("r.xml", f'<?xml version="1.0"?><!DOCTYPE routes [<!ENTITY a {entity}>]><routes>&a;</routes>')
        )


@pytest.mark.parametrize("zones", [["4071", "12", "7"], ["007", "7", "Zürich"]])
def test_a_matrix_comes_back_unchanged_from_omx(tmp_path, zones):
    values = np.random.default_rng(0).random((3, 3))
    table = pd.MultiIndex.from_product([zones, zones], names=["origin", "destination"]).to_frame(index=False)
    jtomo.write_omx(
        Result({"od_flows": table.assign(estimate=values.ravel(), sd=1.0, lower=np.nan, upper=np.nan)}, {}),
        tmp_path / "m.omx",
    )
    with openmatrix.open_file(str(tmp_path / "m.omx")) as file:
        assert (file.list_matrices(), tuple(file.shape()), len(file.mapping("zone"))) == (["estimate", "sd"], (3, 3), 3)
        assert np.array_equal(file["estimate"][:], values)
    assert (
        jtomo.read_demand(tmp_path / "m.omx").to_numpy().tolist()
        == table.assign(flow=values.ravel()).to_numpy().tolist()
    )


def test_omx_from_the_reference_package(tmp_path):
    with openmatrix.open_file(str(tmp_path / "m.omx"), "w") as file:
        file["am"], file["pm"] = np.array([[0.0, 1], [2, 3]]), np.array([[4.0, 5], [6, 7]])
        file.create_mapping("taz", [20, 10])
    with pytest.raises(InputError, match=r"am, pm\. Choose one with `sheet`"):
        jtomo.read_demand(tmp_path / "m.omx")
    assert jtomo.read_demand(f"{tmp_path}/m.omx#pm").to_numpy().tolist()[1] == ["20", "10", 5]


def one_draw(flows):
    return Result(
        {}, {}, xr.Dataset({"route_flow": (("chain", "draw", "period", "route"), np.array(flows)[None, None])})
    )


def test_a_draw_comes_back_from_its_sumo_file(tmp_path):
    routes = jtomo.Routes(['<a> & "b"', "=c", "unused"], ["x"] * 3, ["y"] * 3, [["e", "-f#1"], ["g"], ["h"]])
    jtomo.write_sumo_routes(one_draw([[3, 0, 0], [4, 9, 0]]), routes, tmp_path / "d.rou.xml", period_seconds=900)
    assert jtomo.read_demand(tmp_path / "d.rou.xml").to_numpy().tolist() == [["e", "-f#1", 7], ["g", "g", 9]]
    root = ElementTree.parse(tmp_path / "d.rou.xml").getroot()
    begins = [float(flow.get("begin")) for flow in root.iter("flow")]
    assert begins == sorted(begins)
    assert root.find("route/param").get("value") == routes.ids[0]


def test_geojson_is_in_longitude_and_latitude(write, tmp_path):
    result = Result({"link_flows": pd.DataFrame({"link": ["in", "out"], "estimate": [5.0, 6], "count": np.nan})}, {})
    jtomo.write_geojson(result, jtomo.read_network(write("n.net.xml", SUMO)), tmp_path / "l.geojson")
    first, second = json.loads((tmp_path / "l.geojson").read_text())["features"]
    # An easting of 500 km on the equator is the central meridian of UTM zone 33.
    assert first["geometry"]["coordinates"][0] == [15, 0]
    assert (first["properties"], second["geometry"]) == ({"link": "in", "estimate": 5, "count": None}, None)
    with pytest.raises(InputError, match="longitudes"):
        jtomo.write_geojson(result, jtomo.read_network(write("t_net.tntp", TNTP)), tmp_path / "l.geojson")


def test_real_files(shared_data):
    folder = shared_data("formats")
    anaheim = jtomo.network.find_routes(
        jtomo.read_network(folder / "tntp/Anaheim_net.tntp"), jtomo.read_demand(folder / "tntp/Anaheim_trips.tntp")
    )
    assert anaheim["prior"]["flow"].sum() == pytest.approx(104_694.4)
    assert min(int(link.split("-")[0]) for links in anaheim["routes"]["links"] for link in links.split()[1:]) >= 39
    counts, _ = read_counts(
        folder / "gmns_chicago/measurement.csv", Reading(), network=jtomo.read_network(folder / "gmns_chicago")
    )
    assert len(counts.links) == 374
    with openmatrix.open_file(str(folder / "omx/example.omx")) as file:
        assert np.array_equal(jtomo.read_demand(folder / "omx/example.omx#FARE")["flow"], file["FARE"][:].ravel())


@pytest.mark.skipif(shutil.which("sumo") is None, reason="SUMO is not installed")
def test_sumo_loads_a_draw_on_routes_that_were_found(shared_data, tmp_path):
    net = shared_data("formats/sumo_wildau") / "net.net.xml.gz"
    found = jtomo.network.find_routes(jtomo.read_network(net), jtomo.read_demand(net.parent / "routes.rou.xml"))
    routes = jtomo.read_flows(found["routes"], net.parent / "edgedata.xml").routes
    jtomo.write_sumo_routes(one_draw([[1] * len(routes)]), routes, tmp_path / "d.rou.xml")
    command = [
        "sumo",
        "-n",
        net,
        "-r",
        tmp_path / "d.rou.xml",
        "--end",
        "3600",
        "--step-length",
        "2",
        "--duration-log.statistics",
        "--xml-validation",
        "never",
    ]
    assert (
        f"{len(routes)}"
        in subprocess.run(command, capture_output=True, text=True, check=True).stdout.partition("Vehicles")[2]
    )
