"""Delay curves from each network format, and schemes, on small files whose values are worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jtomo.base.errors import InputError
from jtomo.io.formats.detect import read_network
from jtomo.io.scheme import read_scheme


def tntp(folder, *rows, metadata=""):
    path = folder / "town_net.tntp"
    path.write_text(f"<NUMBER OF LINKS> {len(rows)}\n{metadata}<END OF METADATA>\n" + " ;\n".join(rows) + " ;\n")
    return read_network(path)


def gmns(folder, columns, *rows, nodes="node_id\n1\n2\n3\n", config=None):
    (folder / "link.csv").write_text("\n".join([f"link_id,from_node_id,to_node_id,{columns}", *rows]))
    (folder / "node.csv").write_text(nodes)
    if config:
        (folder / "config.csv").write_text(config)
    return read_network(folder)


def said(delays, *words):
    return any(all(word in sentence for word in words) for sentence in delays.assumed)


def test_tntp_fields_and_factors(tmp_path):
    rows = "1 2 900 3 5 0.5 2 60 25 1", "2 3 0 4 6 0 4 60 0 1", "3 1 -1 7 8 0.15 0 60 0 1"
    delays = tntp(tmp_path, *rows, metadata="<TOLL FACTOR> .02\n<DISTANCE FACTOR> 4e-2\n").delays
    assert_array_equal(
        [delays.capacities, delays.lengths, delays.b, delays.power, delays.tolls],
        [[900, 0, -1], [3, 4, 7], [0.5, 0, 0.15], [2, 4, 0], [25, 0, 0]],
    )
    assert (delays.toll_weight, delays.distance_weight, delays.minutes) == (0.02, 0.04, 60)
    assert (delays.fault, delays.assumed, delays.guessed) == (None, (), False)


def test_tntp_rows_that_stop_early_get_stated_defaults(tmp_path):
    delays = tntp(tmp_path, "1 2 900 3 5", "2 3 800 4 6", "3 1 700 4 6 1 2").delays
    assert_array_equal([delays.b, delays.power], [[0.15, 0.15, 1], [4, 4, 2]])
    assert delays.tolls is None
    assert said(delays, "0.15", "2 links")
    assert said(delays, "power", "2 links")


def test_a_link_of_no_time_needs_no_capacity(tmp_path):
    delays = tntp(tmp_path, "1 2 0 3 0 0.15 4").delays
    assert (delays.fault, delays.b[0]) == (None, 0)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2 3 0 1 6 0.15 4", "capacity '0' is not above 0"),
        ("2 3 -5 1 6", "capacity '-5' is not above 0"),
        ("2 3 nan 1 6", "capacity 'nan' is not above 0"),
        ("2 3 wide 1 6 0.15 4", "capacity 'wide' is not a number"),
        ("2 3 900 1 6 -1 4", "B '-1' is negative"),
        ("2 3 900 1 6 0.15 inf", "power 'inf' is not finite"),
        ("2 3 900 1 6 0.15 4 0 free", "toll 'free' is not a number"),
    ],
)
def test_tntp_faults_wait_for_an_assignment(tmp_path, row, cause):
    network = tntp(tmp_path, "1 2 900 3 5 0.15 4", row)
    assert_array_equal(network.times, [5, 6])
    assert not network.notes
    assert f"town_net.tntp, row 4: link 2-3's {cause}" in network.delays.fault


def test_a_bad_tntp_factor_is_a_fault(tmp_path):
    assert "row 2: <TOLL FACTOR> is '-1'" in tntp(tmp_path, "1 2 9 3 5", metadata="<TOLL FACTOR> -1\n").delays.fault


def test_gmns_capacity_is_per_lane_and_direction(tmp_path):
    columns = "directed,free_flow_time,capacity,lanes,vdf_alpha,vdf_beta,toll,allowed_uses"
    rows = "w,1,3,true,9,junk,1,,,,walk", "a,1,2,false,2,900,2,0.5,3,1.5,auto", "b,2,3,true,4,700,,,,,auto"
    network = gmns(tmp_path, columns, *rows)
    delays = network.delays
    assert list(network.links) == ["a", "b", "a"]
    assert_array_equal(
        [delays.capacities, delays.b, delays.power, delays.tolls],
        [[1800, 700, 1800], [0.5, 0.15, 0.5], [3, 4, 3], [1.5, 0, 1.5]],
    )
    assert (delays.minutes, delays.time_scale, delays.time_unit, delays.fault) == (60, 1, "minutes", None)
    assert said(delays, "lanes", "1 link ")
    assert not delays.guessed


def test_gmns_vdf_capacity_is_the_whole_links_for_the_demands_period(tmp_path):
    columns = "VDF_fftt1,capacity,lanes,VDF_cap1,VDF_alpha1,VDF_beta1"
    delays = gmns(tmp_path, columns, "a,1,2,2,900,2,5000,1,2", "b,2,3,4,700,3,,1,2").delays
    assert_array_equal([delays.capacities, delays.b, delays.power], [[5000, 2100], [1, 1], [2, 2]])
    assert delays.minutes is None
    assert said(delays, "VDF_cap1", "1 link ")


def test_gmns_without_capacities_guesses_them_but_not_for_connectors(tmp_path):
    rows = "a,1,2,1,60,2,motorway", "b,2,3,1,30,1,street", "c,3,1,1,30,1,Centroid Connector"
    delays = gmns(tmp_path, "length,free_speed,lanes,facility_type", *rows, config="long_length,speed\nmi,mph").delays
    # 60 mph is 97 km/h, and 30 mph is 48.
    assert_array_equal([delays.capacities, delays.b], [[4000, 900, np.inf], [0.15, 0.15, 0]])
    assert delays.guessed
    assert said(delays, "capacity of 2 links")
    assert said(delays, "constant on 1 link ")


# Nodes 1 and 2 are 0.01 degrees of latitude apart, which is 1,112 m.
DEGREES = "node_id,x_coord,y_coord\n1,10,50\n2,10,50.01\n"


@pytest.mark.parametrize(
    ("length", "speed", "nodes", "config", "minutes", "guess"),
    [
        (1500, 45, None, "dataset_name,long_length,speed\nt,meter,kph", 2, None),
        (2, 30, None, "crs,long_length,speed\n4326,mile,mph", 4, None),
        (1609.344, 30, None, "long_length,speed\nm,mph", 2, None),
        (600, 10, None, "long_length,speed\nm,m/s", 1, None),
        (1200, 36, DEGREES, None, 2, "metres, from the coordinates"),
        (1.2, 36, DEGREES, "crs\n4326", 2, "kilometres, from the coordinates"),
        (0.7, 21, DEGREES, None, 2, "miles, from the coordinates"),
        (3696, 21, DEGREES, None, 2, "feet, from the coordinates"),
        (2, 40, "node_id,x_coord,y_coord\n1,0,0\n2,10560,0\n", None, 3, "miles, from the coordinates"),
        (2, 40, "node_id,x_coord,y_coord\n1,0,0\n2,2,0\n", None, 3, "kilometres, from their size"),
        (500, 30, None, None, 1, "metres, from their size"),
        (2500, "", None, None, 3, "50 km/h"),
    ],
)
def test_gmns_times_come_out_in_minutes(tmp_path, length, speed, nodes, config, minutes, guess):
    row = f"a,1,2,{length},{speed},900"
    network = gmns(tmp_path, "length,free_speed,capacity", row, nodes=nodes or "node_id\n1\n2\n", config=config)
    assert_allclose(network.times, length / (speed or 1))
    assert_allclose(network.times * network.delays.time_scale, minutes)
    assert said(network.delays, guess) if guess else not said(network.delays, "config.csv")


@pytest.mark.parametrize(
    ("columns", "good", "bad", "cause"),
    [
        ("capacity,lanes", "900,1", "0,1", "row 3: link b's capacity '0'"),
        ("capacity,lanes", "900,1", "900,0", "row 3: link b's lanes '0'"),
        ("capacity,lanes", "900,1", "900,two", "row 3: link b's lanes 'two' is not a number"),
        ("VDF_cap1,VDF_beta1", "900,4", "-1,4", "row 3: link b's VDF_cap '-1'"),
        ("VDF_cap1,VDF_beta1", "900,4", "900,-4", "row 3: link b's VDF_beta '-4' is negative"),
        ("capacity,Capacity", "900,1", "900,1", "could each be the capacity"),
    ],
)
def test_gmns_faults_wait_for_an_assignment(tmp_path, columns, good, bad, cause):
    network = gmns(tmp_path, f"free_flow_time,{columns}", f"a,1,2,5,{good}", f"b,2,3,6,{bad}")
    assert_array_equal(network.times, [5, 6])
    assert not network.notes
    assert cause in network.delays.fault


def test_sumo_capacity_sums_the_lanes_open_to_cars(tmp_path):
    (path := tmp_path / "town.net.xml").write_text(
        """<net><edge id="a" from="1" to="2"><lane allow="bicycle" speed="5" length="100"/>
        <lane speed="13.89" length="100"/><lane speed="13.89" length="100"/></edge>
        <edge id="b" from="2" to="3"><lane speed="30" length="600"/></edge>
        <edge id="c" from="3" to="4" function="connector"><lane speed="5" length="10"/></edge></net>"""
    )
    network = read_network(path)
    delays = network.delays
    assert_array_equal(
        [delays.capacities, delays.b, delays.lengths], [[1800, 2000, 600], [0.15, 0.15, 0], [100, 600, 10]]
    )
    assert_allclose(network.times * delays.time_scale, [100 / 13.89, 20, 2])
    assert delays.time_unit == "seconds"
    assert said(delays, "2 links", "900 up to 65 km/h")


@pytest.fixture
def scheme(tmp_path):
    """Reads a scheme's text for a network in which 3-1 has a constant time, and two links run from 1 to 3."""
    network = tntp(tmp_path, "1 2 900 1 5", "2 3 800 1 6", "3 1 1 1 7 0 4", "1 3 500 1 8", "1 3 500 1 9")

    def read(text):
        (tmp_path / "scheme.csv").write_text(text)
        return read_scheme(tmp_path / "scheme.csv", network)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "link,capacity,time,closed\n1-2,1200,,no\n2-3,,2.5,\n3-1,0,,X\n",
        "From;To;New capacity (veh/h);Free-flow time;Closed;Comment\n1;2;1200;;0;widen\n2;3;;2,5;;\n3;1;;;TRUE;\n",
    ],
)
def test_scheme_values(scheme, text):
    expected = {
        "link": ["1-2", "2-3", "3-1"],
        "capacity": [1200, np.nan, np.nan],
        "time": [np.nan, 2.5, np.nan],
        "closed": [False, False, True],
    }
    pd.testing.assert_frame_equal(read := scheme(text), pd.DataFrame(expected))
    assert read.attrs["notes"] == []


def test_a_scheme_that_was_read_reads_again(scheme, tmp_path):
    read = scheme("link,capacity,closed\n1-2,1200,\n2-3,,1\n")
    pd.testing.assert_frame_equal(read_scheme(read, tmp_path / "town_net.tntp"), read)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link,time\n1-2,1\n9-9,1", "row 3: the network has no link '9-9'"),
        ("from_node,to_node,time\n2,1,1", "row 2: the network has no link from node '2' to node '1'"),
        ("from_node,to_node,time\n1,3,1", "row 2: several links"),
        ("link,from_node,to_node,time\n1-2,2,3,1", "row 2: link '1-2' does not run"),
        ("link,time\n1-2,1\n1-2,2", "rows 2, 3: link '1-2' is given twice"),
        ("link,lanes\n1-2,3", "row 1: there is no column `capacity`.*cannot change `lanes`"),
        ("link,capacity,closed\n1-2,,no", "row 2: the scheme changes nothing"),
        ("link,time\n1-2,-1", "row 2: the time '-1' is negative"),
        ("link,capacity\n1-2,0", "row 2: link '1-2' is given a capacity of 0 or less.*`closed`"),
        ("link,closed\n1-2,perhaps", "row 2: closed is 'perhaps'"),
    ],
)
def test_scheme_refusals(scheme, text, message):
    with pytest.raises(InputError, match=f"scheme.csv, {message}"):
        scheme(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("link,time,Lanes,toll\n1-2,1,3,2", "did not read `lanes`, `toll`"),
        ("link,capacity\n3-1,0", "row 2: link '3-1' has a constant time"),
        ("link,time\n1-2,1\n1-2,1", "row 3: link '1-2' is repeated"),
        ("link,capacity\n1-2,900", "the network has already"),
        ("link,capacity,new_capacity\n1-2,900,1000", "read from `new_capacity`"),
    ],
)
def test_scheme_warnings(scheme, text, warning):
    read = scheme(text)
    (note,) = read.attrs["notes"]
    assert warning in note
    assert len(read) == 1


def test_a_row_with_no_change_is_pointed_out(scheme):
    (note,) = scheme("link,time\n1-2,1\n2-3,").attrs["notes"]
    assert "row 3: link '2-3' is listed with no change" in note


def test_one_direction_of_a_two_way_link_cannot_change_alone(tmp_path):
    network = gmns(tmp_path, "directed,free_flow_time,capacity", "a,1,2,false,5,900")
    both = pd.DataFrame({"from_node": [1, 2], "to_node": [2, 1], "closed": True})
    read = read_scheme(both, network)
    assert (read["link"].tolist(), read.attrs["notes"]) == (["a"], [])
    with pytest.raises(InputError, match="two-way"):
        read_scheme(both[:1], network)
