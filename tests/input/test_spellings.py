"""A time, a number, a list and a word are each read in one way, wherever they come from."""

import json
import unicodedata
from datetime import UTC, datetime

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import coded_als
from coded_als import CodedALSError
from coded_als.api import Event
from coded_als.base.errors import Problem
from coded_als.base.times import written_time
from coded_als.catalog.words import words_of
from coded_als.reading.tables.dates import Calendar

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NOON = datetime(2024, 7, 23, 12, 5, tzinfo=UTC).timestamp()
DAYS = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%Y/%m/%d", "%b %d, %Y", "%a, %d %B %Y", "%d-%b-%y"]
CLOCKS = ["", " %H:%M", "T%H:%M:%S", " %I:%M %p", " %H:%M:%S +0530", " %H:%M:%S UTC"]


def matching(cells, **where):
    """Return the numbers of the cells that pass, with the cells as the column `own`."""
    ids = [f"i{n}" for n in range(len(cells))]
    rows = pl.DataFrame({"user": ["a", "b"] * len(ids), "item": sorted(ids * 2)})
    table = json.dumps([{"item": i, "title": i, "own": c} for i, c in zip(ids, cells, strict=True)])
    model = coded_als.fit(rows, items=table.encode(), rank=1)
    return sorted(
        int(i[1:]) for i in model.recommend("a", 99, include_seen=True, where=where).items
    )


@given(
    st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(DAYS),
    st.sampled_from(CLOCKS),
)
def test_one_time_is_read_as_a_column_of_them_is(moment, day, clock):
    text = moment.strftime(day + clock)
    [seconds] = Calendar(day_first=True).seconds(pl.Series([text]))
    assert written_time(text, day_first=True).timestamp() == seconds
    assert abs(seconds - moment.replace(tzinfo=UTC).timestamp()) < 86_400


@pytest.mark.parametrize(
    "time",
    ["202407231205", 20240723120500, "23/07/2024 12:05", "Jul 23, 2024 12:05 PM", int(NOON * 1e6)],
)
def test_an_event_has_the_time_that_a_file_would(read, time):
    assert Event(user=1, item=1, time=time).time.timestamp() == NOON
    assert read(f'user,item,time\na,b,"{time}"\n').times == {("a", "b"): NOON}


def test_an_events_day_and_month_are_not_guessed():
    with pytest.raises(ValidationError, match="the day or the month first"):
        Event(user=1, item=1, time="01/02/2024")


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("Date,Time", "2024-07-23,12:05:00", {}),
        ("hour,order_date", "12:05 PM,23/07/2024", {}),
        ("Datum,Uhrzeit", "20240723,12:05", {"time": "Uhrzeit"}),
        ("date,time", "2024-07-23 00:00:00,12:05", {"time": "date"}),
        ("date,duration", "2024-07-23 12:05,03:10", {}),
        ("ordered_at,note", "45496.5034722,x", {}),
    ],
)
def test_a_date_and_a_clock_are_one_time(read, header, cells, options):
    assert read(f"user,item,{header}\na,b,{cells}\n", **options).times == {("a", "b"): NOON}


def test_a_length_of_time_is_no_clock(read):
    found = read("user,item,date,duration\na,b,2024-07-23,03:10\n")
    assert found.times == {("a", "b"): NOON - NOON % 86_400}


@pytest.mark.parametrize(
    "amounts",
    [
        ["12.59", "1,371.33", "2,000"],
        ["$12.59", "$1,371.33", "$2,000"],
        ["12.59 USD", "1371.33 USD", "２０００ USD"],
        ["12,59", "1.371,33", "2.000"],
        ["12,59 €", "1.371,33 €", "2.000 €"],
        ["12,59 zł", "1 371,33 zł", "2 000 zł"],
    ],
)
def test_an_amount_is_one_number_as_a_value_and_as_a_cell(read, amounts):
    lines = "".join(f"a;{n};{amount}\n" for n, amount in enumerate(amounts))
    assert [*read("user;item;value\n" + lines).cells.values()] == pytest.approx(
        [12.59, 1371.33, 2000]
    )
    assert matching(amounts, own={"gt": 100}) == [1, 2]
    assert matching(amounts, own=1371.33) == matching(amounts, own=amounts[1]) == [1]


def test_values_in_two_currencies_are_refused(read):
    with pytest.raises(Problem, match="one currency"):
        read("user,item,value\na,b,$5\na,c,€5\n")


def test_dates_are_compared_in_the_order_that_their_column_shows():
    assert matching(["31/01/2024", "01/03/2024"], own={"gt": "2024-02-01"}) == [1]
    assert matching(["01/31/2024", "01/03/2024"], own={"gt": "2024-01-15"}) == [0]
    with pytest.raises(CodedALSError, match="the day or the month first"):
        matching(["02/01/2024", "01/03/2024"], own={"gt": "2024-02-01"})


@pytest.mark.parametrize(
    ("cells", "where", "expected"),
    [
        (["1/2 GAL", "2 GAL", "1", "1/2 GAL/1"], {"own": "2 GAL"}, [1]),
        (["Home\nKitchen\nSale", "Home\nGarden", "Home\nKitchen"], {"own": "Kitchen"}, [0, 2]),
        (["{16:9,b}", '{"a b",NULL}', "{b}"], {"own": "16:9"}, [0]),
        (["{16:9,b}", '{"a b",NULL}', "{b}"], {"own": ["a b", "null"]}, [1]),
        (["t", "f"], {"own": False}, [1]),
        ([{"topics": ["a", "b"], "by": {"brand": "x"}}, {"topics": ["x"]}], {"own": "x"}, [0, 1]),
        ([{"topics": ["a", "b"], "by": {"brand": "x"}}, {"topics": ["x"]}], {"brand": "x"}, [0]),
        ([{"topics": ["a", "b"]}, {"topics": ["x"]}], {"own.topics": "b"}, [0]),
    ],
)
def test_a_cells_values(cells, where, expected):
    assert matching(cells, **where) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Crème brûlée's", ["creme", "brulees"]),
        ("红色咖啡 2kg", ["红色", "色咖", "咖啡", "2kg"]),
        ("茶", ["茶"]),
        ("नीला बड़ा माला", ["नीला", "बड़ा", "माला"]),
        ("தமிழ் புத்தகம்", ["தமிழ்", "புத்தகம்"]),
        ("น้ำดื่ม", ["น้ํา", "าดื่", "ดื่ม"]),
        ("كِتَاب جديد", ["كتاب", "جديد"]),
    ],
)
def test_words_in_each_script(text, words):
    assert words_of(text) == [*map(normalized, words)]


def normalized(word):
    return unicodedata.normalize("NFKD", word)


def test_a_folder_that_spark_has_not_finished_is_refused(read, tmp_path):
    (part := tmp_path / "_temporary/0/part-0.csv").parent.mkdir(parents=True)
    for _ in range(2):
        with pytest.raises(CodedALSError, match=r"only _temporary.*unfinished"):
            read(tmp_path)
        part.write_text("user,item\na,b\n")
    (tmp_path / "part-1.csv").write_text("user,item\na,c\n")
    assert (read(tmp_path).items, "unfinished" in read(tmp_path).notes) == (["c"], True)
