"""Other people's columns and layouts: the right counts, or a message that names the option."""

import gzip
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

import jtomo
from jtomo import InputError, Reading
from jtomo.io import reading as limits
from jtomo.io.counts import read_counts

HOURS = "2025-06-02 07:00", "2025-06-02 08:00"


@pytest.fixture
def read(write):
    def counts_and_notes(text, **settings):
        counts, _ = read_counts(write("counts.csv", text.replace(" / ", "\n")), reading := Reading(**settings))
        return counts, " ".join(reading.notes)

    return counts_and_notes


@pytest.mark.parametrize(
    ("text", "periods"),
    [
        ("link,date,hour,count / a,2025-06-02,7,1 / a,2025-06-02,8,2", HOURS),
        ("link,date,hour,count / a,2025-06-02,7.0,1 / a,2025-06-02,8.0,2", HOURS),
        ("link,date,time,count / a,20250602,700,1 / a,20250602,800,2", HOURS),
        ("link,day,date,time,count / a,Mon,2025-06-02 00:00:00,7 AM,1 / a,Mon,2025-06-02 00:00:00,8 AM,2", HOURS),
        ("site,year,month,day,hour,volume / a,2025,6,2,7,1 / a,2025,6,2,8,2", HOURS),
        ("link,period,count / a,202506020700,1 / a,202506020800,2", HOURS),
        ("link,period,count / a,2025060207,1 / a,2025060208,2", HOURS),
        ("link,period,count / a,20250602T0700,1 / a,20250602T0800,2", HOURS),
        ("link,date,h07,h08,Total / a,2025-06-02,1,2,3", HOURS),
        ("link,road,date,7:00-8:00AM,8:00-9:00AM / a,High St,2025-06-02,1,2", HOURS),
        ("date,hour,a,All / 2025-06-02,7,1,1 / 2025-06-02,8,2,2 / All,,3,3", HOURS),
        ("link,date,start,end,count / a,2025-06-02,07:00,08:00,1 / a,2025-06-02,08:00,09:00,2", HOURS),
        ("link,from,to,count / a,07:00,07:59,1 / a,08:00,08:59,2", ("07:00", "08:00")),
        ("link,start,end,count / a,0700,0800,1 / a,0800,0900,2", ("07:00", "08:00")),
        ("link,start,end,count / a,22:00,23:00,1 / a,23:00,00:00,2", ("22:00", "23:00")),
        ("link,start,end,count / a,0,3600,1 / a,3600,7200,2", (0, 3600)),
        ("link,period,count / a,07:00-08:00,1 / a,08:00-09:00,2", ("07:00", "08:00")),
        ("Counts / link,11:00-12:00PM,12:00-1:00PM / a,1,2", ("11:00", "12:00")),
    ],
)
def test_two_hours_in_any_layout(read, text, periods):
    counts, _ = read(text)
    assert (counts.links, tuple(counts.periods), counts.values.tolist()) == (["a"], periods, [[1], [2]])
    assert counts.period_minutes == 60


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("link,lane,count / a,1,50 / a,2,50", {}, {"a": 100}),
        ("link,lane,count / a,1,50 / a,2,50 / a,2,50", {}, {"a": 100}),
        ("link,lane,count / a,1,50 / a,2, / b,1,3", {}, {"a": np.nan, "b": 3}),
        ("link,class,count / a,car,50 / a,hgv,5 / a,All,55 / b,car,2", {}, {"a": 55, "b": 2}),
        ("link,lane,class,count / a,1,car,5 / a,2,car,5 / a,1,bus,1", {}, {"a": 11}),
        ("link,count / a,50 / a,50", {"sum_rows": True}, {"a": 100}),
        ("link,count / a,50 / All,57 / b,7 / all,60", {}, {"a": 50, "b": 7, "all": 60}),
        ("from_link,to_link,count / a,b,5 / a,c,6", {}, {"a>b": 5, "a>c": 6}),
        ("link,from_link,to_link,count / ,a,b,5 / c,,,6", {}, {"a>b": 5, "c": 6}),
        ("INTID,NBL,NBT,Total / 6,1,2,3 / 7,4,*,4", {}, {"6NBL": 1, "6NBT": 2, "7NBL": 4, "7NBT": np.nan}),
        ("junction,movement,count / 6,NBL,1 / 7,NBL,2", {}, {"6NBL": 1, "7NBL": 2}),
        ("measurement_type,d_zone_id,count / attraction,B,9", {}, {"to:B": 9}),
        ("Title / p,q,x,y / 1,2,3,4", {"column": ["counts.link=p+q", "count=x+y"]}, {"12": 7}),
        ("link,count,pcu / a,1,2", {"column": {"count": "PCU"}}, {"a": 2}),
        ("link,k,count / a,x,1 / b,y,2 / c,z,3", {"where": {"k": ["x", "z"]}}, {"a": 1, "c": 3}),
    ],
)
def test_what_each_row_counts(read, text, settings, expected):
    counts, _ = read(text, **settings)
    np.testing.assert_equal(dict(zip(counts.links, counts.values[0].tolist(), strict=True)), expected)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("link,dir,count / a,N,50 / a,S,50", {}, "differ in `direction`.*sum_rows=True.*where='direction=N'"),
        ("INTID,NBL,NBT / 6,1,2 / ,3,4", {}, "row 3: the junction is empty"),
        ("link,date,hour,count / a,2025-06-02,70,1 / a,2025-06-02,80,2", {}, "cannot be read"),
        ("link,loop,count / a,1,50 / a,2,50", {}, "differ in `loop`"),
        ("link,count / a,50 / a,51", {}, "given twice.*sum_rows=True"),
        ("link,class,count / a,car,5 / a,all_hgvs,2", {}, "may include the other rows"),
        ("link,cars / a,1", {}, "'link', 'cars'.*column='count=HEADER'"),
        ("link,cars / a,1", {"column": "count=car"}, "not there. The header has: 'link', 'cars'"),
        ("link,count / a,1", {"column": "counts.lnk=link"}, "names no column"),
        ("link,k,count / a,x,1", {"where": "k=y"}, "That column has: 'x'"),
        ("link,count / a,1", {"where": "k"}, "HEADER=VALUE"),
        ("link,period,count / a,2025-06-02,9 / b,2025-06-02 07:00,1", {}, "`start` and `end`"),
    ],
)
def test_doubts_are_refused_with_the_option(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


def test_one_stamp_on_the_hour_beside_quarters_is_not_taken_in_silence(read):
    counts, notes = read("link,period,count / a,07:00,400 / b,07:00,75 / b,07:15,75 / b,07:30,75 / b,07:45,75")
    assert counts.totals is None
    assert "link a is stamped less often" in notes


def test_a_choice_that_meets_no_table_is_said_and_one_for_a_later_table_is_not(write):
    routes = write("routes.csv", "route,origin,destination,links\nr,A,B,a\n")
    files = routes, write("counts.csv", "link,count\na,5\n"), write("prior.csv", "route,am,k\nr,2,x\nr,2,x\nr,9,y\n")
    problem = jtomo.read_flows(*files, reading=Reading(column=["flow=am", "flw=am"], where="k=x", sum_rows=True))
    assert problem.prior.tolist() == [4]
    assert [note[:17] for note in problem.notes if "matches no table" in note] == ["`column='flw=am'`"]


def test_the_margins_of_a_pivot_table_are_no_zones():
    trips = pd.DataFrame({"origin": list("AAB"), "destination": list("ABA"), "flow": [1, 2, 4]})
    square = trips.pivot_table("flow", "origin", "destination", "sum", margins=True)
    assert jtomo.read_demand(square).values.tolist() == trips.values.tolist()


def lying_zip():
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("[Content_Types].xml", bytes(2**25))
    return archive.getvalue().replace(struct.pack("<I", 2**25), struct.pack("<I", 100))


def repeating_parquet():
    links = pyarrow.DictionaryArray.from_arrays(np.zeros(4000, np.int32), ["x" * 2**14])
    pyarrow.parquet.write_table(pyarrow.table({"link": links}), content := io.BytesIO(), store_schema=False)
    return content.getvalue()


def padded_gzip():
    return gzip.compress(bytes(2**25), 6) + gzip.compress(np.random.default_rng(0).bytes(2**20), 1)


@pytest.mark.parametrize("make", [lying_zip, repeating_parquet, padded_gzip])
def test_an_oversized_file_is_refused_before_it_is_held(write, monkeypatch, make):
    monkeypatch.setattr(limits, "SMALL_BYTES", 2**20)
    path = write("counts.csv", make())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="unpacks to more than"):
            read_counts(path, Reading())
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
