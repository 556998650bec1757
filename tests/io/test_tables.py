"""Tables as people save them: the clean file's result, or a message that names the cause."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtomo
from jtomo import InputError, Reading
from jtomo.io import reading as limits
from jtomo.io.counts import read_counts

CLEAN = "link,count\n007,1279\n7,0\nNA,12345.5\nÉcole,\n"
EXPECTED = {"007": 1279, "7": 0, "NA": 12345.5}


def counts_of(source, **settings):
    counts, _ = read_counts(source, Reading(**settings))
    return dict(zip(counts.links, counts.values[0].tolist(), strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


ROWS = [["007", 1279], [7, 0], ["NA", 12345.5], ["École", None]]
FRAME = pd.DataFrame([[str(link), count] for link, count in ROWS], columns=["link", "count"])
SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Counts, May 2025; all links\n\n" + CLEAN,
    "empty rows and columns": ",,,\n,link,count,\n,007,1279,\n\n,,,\n,7,0,\n,NA,12345.5,\n,École,,\n\n",
    "headers": CLEAN.replace("link,count", " Link ID , Volume (veh/h)"),
    "units": CLEAN.replace("count\n", "count\n,veh/h\n"),
    "bracketed units": CLEAN.replace("count\n", "count\n[id],(1/h)\n"),
    "thousands": 'link,count\n007,"1,279"\n7,0\nNA,"12,345.5"\nÉcole,n/a',
    "german thousands": "link;count\n007;1.279\n7;0\nNA;12.345,5\nÉcole;-\n",
    "spaced thousands": "link;count\n007;1\u00a0279\n7;0\nNA;12'345.5\nÉcole;\n",
    "repeated header and total": CLEAN.replace("7,0\n", "7,0\nlink,count\n") + "Total,13624.5\n",
    "excel's text guard": CLEAN.replace("007", '="007"'),
    "decomposed accent": CLEAN.replace("É", "E\u0301"),
    "a column for each link": "007,7,NA,École\n1279,0,12345.5,\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "wide digits": CLEAN.replace("1279", "１２７９"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(Notes=[["about"]], Data=[["A title"], [], ["Link", "Count"], *ROWS]),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_file(write, form):
    counts = counts_of(write("counts.csv", SAVED[form]))
    assert np.isnan(counts.pop("École"))
    assert counts == EXPECTED


def test_a_dataframe_and_a_named_code_page(write):
    assert counts_of(write("c.csv", "link,count\nMain\u00a0St,5\n")) == {"Main St": 5}
    assert counts_of(FRAME.dropna()) == counts_of(FRAME.dropna().set_index("link")) == EXPECTED
    assert counts_of(write("c.csv", "link,count\nМост,5\n".encode("cp1251")), encoding="cp1251") == {"Мост": 5}


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.booleans(),
)
def test_numbers_are_read_rightly_or_not_silently(tmp_path_factory, wholes, places, marks, grouped):
    values = [whole / 10**places for whole in wholes]
    texts = [f"{value:{',' * grouped}.{places}f}".translate(str.maketrans(",.", marks)) for value in values]
    path = tmp_path_factory.mktemp("numbers") / "counts.csv"
    reading = Reading()
    path.write_text("link;count\n" + "".join(f"l{number};{text}\n" for number, text in enumerate(texts)))
    assert list(counts_of(path, decimal={".": "point", ",": "comma"}[marks[1]]).values()) == values
    try:
        assert read_counts(path, reading)[0].values[0].tolist() == values or reading.notes
    except InputError as error:
        assert "decimal='point'" in str(error)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("link,count\n", "no rows"),
        ("link,cars\na,1\n", "no column `count`"),
        ("name,count\na,1\n", "no column `link`"),
        ("link,count\na,1\nb,-3\n", "row 3: the count '-3' is negative"),
        ("title\n\nlink,count\na,many\n", "row 4: the count 'many' is not a number"),
        ("link,count\na,inf\n", "not finite"),
        ("link,count\n,4\n", "row 2: the link is empty"),
        ("link,count\na,1\nb,2\na,3\n", "rows 2, 4: the count on link a is given twice"),
        ("link,count\na,1,279\n", "row 2: more cells"),
        ("link,count,\na,1,279\n", "row 2: more cells"),
        ('link,count\n"a,1\nb,2\n', "never closed"),
        ("link;count\na;1.279\nb;2.100\n", "decimal='point'"),
        ("link,volume,flow\na,1,2\n", "could each be the count"),
        ("period,link,count\n01/02/2025,a,1\n02/01/2025,a,2\n", "date_order"),
        ("period,link,count\n1,a,1\n2,a,1\nnoon,a,2\n", "row 4: the period 'noon'"),
        (b"\x00\x01\x02binary" * 9 + b"\xff", "not"),
        ("link,count\nÉé,1\nàü,2\n".encode() + b"\xff,3\n", "row 4: not utf-8"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
        (workbook(A=[["link", "count"], ["a", 1]], B=[["link", "count"], ["a", 2]]), "with `sheet`"),
        (workbook(A=[["link", "count"], ["a", "=1+1"]]), "row 2: the count '=1\\+1'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_refused_with_file_row_and_cause(write, content, message):
    with pytest.raises(InputError, match=f"counts.csv.*{message}"):
        counts_of(write("counts.csv", content))


@pytest.mark.parametrize(
    "periods",
    [
        ["2025-08-13 18:00", "2025-08-13 06:00"],
        ["13/08/2025 18:00", "13/08/2025 06:00"],
        ["8/13/2025 6:00 PM", "8/13/2025 6:00 AM"],
        ["13 Aug 2025 18:00", "13.08.2025 06:00"],
        [datetime.datetime(2025, 8, 13, 18), datetime.datetime(2025, 8, 13, 6)],
    ],
)
def test_periods_are_ordered_by_value(write, periods):
    counts, _ = read_counts(
        write("c.xlsx", workbook(A=[["Time", "a", "b"], [periods[0], 1, 2], [periods[1], 3, None]])), Reading()
    )
    assert list(pd.to_datetime(counts.periods, format="ISO8601").hour) == [6, 18]
    assert np.array_equal(counts.values, [[3, np.nan], [1, 2]], equal_nan=True)


def test_a_spreadsheets_numbers_for_dates_are_stamps_but_whole_numbers_are_not(write):
    counts, _ = read_counts(write("a.csv", "period;a\n45734;3\n45733,3333333333;1\n45733,375;2\n"), Reading(), True)
    assert counts.periods == ["2025-03-17 08:00", "2025-03-17 09:00", "2025-03-18 00:00"]
    assert counts.values.ravel().tolist() == [1, 2, 3]
    assert read_counts(write("b.csv", "period,a\n45733,1\n45734,2\n"), Reading())[0].periods == [45733, 45734]


def test_a_route_whose_ids_look_like_units_is_kept(write):
    routes = write("routes.csv", "route,origin,destination,links\nm,s,h,km\nx,s,h,a\n")
    assert jtomo.read_flows(routes, pd.DataFrame({"link": ["km"], "count": [4]})).routes.ids == ["m", "x"]


def test_whole_number_periods_are_not_ordered_as_text(write):
    assert read_counts(write("c.csv", "period,link,count\n10,a,1\n9,a,2\n"), Reading())[0].periods == [9, 10]


def test_a_prior_by_pair_or_as_a_square_matrix_is_shared_among_routes(write):
    routes = write("routes.csv", "route,from,to,links\nx,1,2,a\ny,1,2,a b\nz,2,1,b\n")
    for prior in (
        "origin,destination,trips\n1,2,10\n2,1,3\n2,2,4\n",
        "Matrix\n,1,2,Total\n1,,10,10\n2,3,4,7\nTotal,3,14,17\n",
    ):
        problem = jtomo.read_flows(routes, write("counts.csv", "link,count\na,9\n"), write("prior.csv", prior))
        assert problem.prior.tolist() == [5, 5, 3]
        assert any("left out 4 trips" in note for note in problem.notes)


def test_sizes_beyond_the_limits_are_refused(write, monkeypatch):
    monkeypatch.setattr(limits, "SMALL_BYTES", 2**16)
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/workbook.xml", bytes(2**24))
    for content in (gzip.compress(bytes(2**24)), archive.getvalue()):
        with pytest.raises(InputError, match="unpacks to more than"):
            counts_of(write("counts.csv", content))
    monkeypatch.setattr(limits, "MOST_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        counts_of(write("counts.csv", CLEAN))
    monkeypatch.setattr(limits, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        counts_of(write("counts.csv", CLEAN))


def test_a_repeated_value_is_read_once_and_said(write):
    counts, _ = read_counts(write("c.csv", "link,count\na,120\na,120\n"), reading := Reading())
    assert counts.values.tolist() == [[120]]
    assert "row 3: the count on link a is repeated" in reading.notes[0]
