from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtomo import InputError, Reading
from jtomo.io.tables.stamps import iso_label, read_stamps
from jtomo.io.tables.table import Table


def read(*texts, meaning=lambda columns: columns[0].instant, **reading):
    cells = pd.DataFrame({"when": texts}, index=range(2, len(texts) + 2), dtype=str)
    (stamps,), certain = read_stamps(Table("file.csv", cells, Reading(**reading)), ["when"], meaning)
    return stamps, certain


def microseconds(moment):
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-14 15:09",
        "2025-03-14T15:09:00.000000000",
        "2025-03-14t15:09:00z",
        "2025/3/14 15:09",
        "14.03.2025, 15:09:00,0",
        "14/03/25  15h09",
        "3/14/2025 3:09 PM",
        "3/14/2025 3:09\u202fp.m.",
        "14-Mar-2025 15:09",
        "Friday, March 14th, 2025 at 3:09pm",
        "Fri, 14 Mar 2025 15:09:00 GMT",
        "Fri Mar 14 15:09:00 2025",
        "Fri Mar 14 2025 16:09:00 GMT+0100 (Central European Time)",
        "2025-03-14T20:39:00+05:30",
        "2025-03-14 11:39:00 -0330",
        "2025-03-14T16:09+01[Europe/Paris]",
        "2025-03-14 11:09 EDT",
        "20250314T150900Z",
        "20250314150900",
    ],
)
def test_spellings_of_one_instant(text):
    stamps, certain = read(text)
    assert certain and not stamps.unreadable[0] and stamps.instant[0] == microseconds(datetime(2025, 3, 14, 15, 9))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "soon",
        "7",
        "2025-02-30",
        "2025-03-14 25:00",
        "2025-03-14 12:60",
        "2025-03-14 13:00 PM",
        "14 March 15:09",
        "2025-03-14 15:09 XYZ",
        "2025-03-14 15:09+31:00",
        "2025-03-14 15:09:5",
        "2025-03-14 115:09",
    ],
)
def test_what_is_no_stamp_is_marked(text):
    assert read("2025-03-14", text)[0].unreadable.tolist() == [False, True]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1971, 1, 1), datetime(2068, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(
        ["%Y-%m-%d %H:%M:%S.%f", "%m/%d/%y %I:%M:%S.%f %p", "%d %B %Y %H:%M:%S,%f", "%Y-%m-%dT%H:%M:%S.%f%z"]
    ),
    st.integers(-48, 56),
)
def test_what_python_writes_is_read_back(moments, spelling, quarters):
    zone = timezone(timedelta(minutes=15 * quarters)) if "%z" in spelling else None
    moments = [moment.replace(tzinfo=zone) for moment in moments]
    stamps, _ = read(*(moment.strftime(spelling) for moment in moments), date_order="month-first")
    assert stamps.instant.tolist() == [microseconds(moment) for moment in moments]
    assert stamps.local.tolist() == [microseconds(moment.replace(tzinfo=None)) for moment in moments]


@pytest.mark.parametrize(
    ("texts", "month"),
    [(["01/02/2025", "13/02/2025"], 2), (["01/02/2025", "01/13/2025"], 1), (["01.02.2025"], 2), (["03/03/2025"], 3)],
)
def test_the_dates_may_show_their_order(texts, month):
    stamps, certain = read(*texts)
    assert certain and pd.Timestamp(stamps.instant[0], unit="us").month == month


@pytest.mark.parametrize("others", [[], ["13/02/2025", "02/13/2025"]])
def test_an_order_that_matters_is_asked_for(others):
    with pytest.raises(InputError, match=r"file.csv, rows? 3.*'01/02/2025'.*date_order"):
        read("03/03/2025", "01/02/2025", *others)


def test_an_order_that_does_not_matter_is_left_open():
    assert not read("01/02/2025", meaning=lambda columns: np.zeros(1))[1]


def test_stamps_with_and_without_zones_need_a_zone():
    texts = "2025-07-01T12:00Z", "2025-07-01T13:00"
    with pytest.raises(InputError, match=r"row 3: .*`timezone`"):
        read(*texts)
    stamps, _ = read(*texts, timezone="Europe/London")
    assert stamps.instant[0] == stamps.instant[1] and stamps.local[0] == stamps.local[1]


def test_a_clock_change_repeats_one_hour_and_skips_another():
    stamps, _ = read("2025-11-02 01:30", "2025-11-02 02:30", "2025-03-09 02:30", timezone="America/New_York")
    assert stamps.instant[0] == microseconds(datetime(2025, 11, 2, 1, 30, tzinfo=ZoneInfo("America/New_York")))
    assert stamps.repeat.tolist() == [3_600_000_000, 0, 0] and stamps.unreadable.tolist() == [False, False, True]


def test_times_of_day_are_undated():
    stamps, _ = read("6:30", "12:15 AM", "24:00", "2025-03-14")
    assert stamps.undated.tolist() == [True, True, True, False]
    assert (stamps.instant[:3] / 3.6e9).tolist() == [6.5, 0.25, 24]


def test_labels_are_as_short_as_the_stamps_allow():
    assert iso_label(read("14 Mar 2025")[0].local) == ["2025-03-14"]
    assert iso_label(read("14 Mar 2025", "14 Mar 2025 6:30")[0].local) == ["2025-03-14 00:00", "2025-03-14 06:30"]
