"""The reader keeps every row, with its time and its basket."""

import gzip
import json

import numpy as np
import polars as pl
import pytest
from scipy.sparse import coo_array, save_npz

from coded_als.api import ReadOptions
from coded_als.base.errors import Problem
from coded_als.data.ratings import Ratings
from coded_als.reading import ReadContext, extended, read_alike, read_here
from coded_als.schema.limits import ReadLimits
from tests.input.conftest import rows_of
from tests.support.processes import command

DAY = 1_700_000_000
ROWS = [
    ("ann", "milk", 2, DAY + 9, "A-2"),
    ("ann", "milk", 1, DAY, "A-1"),
    ("ann", "tea", 3, DAY, "A-1"),
    ("bob", "milk", 4, DAY + 5, None),
    ("bob", "tea", 5, DAY + 5, "A-1"),
]
LOG = pl.DataFrame(ROWS, ["customer", "sku", "quantity", "timestamp", "order_id"], orient="row")
ORDERS = [
    {"order_id": basket, "customer": user, "timestamp": time, "lines": [{"sku": item, "qty": n}]}
    for user, item, n, time, basket in ROWS
]


@pytest.mark.parametrize(
    "data",
    [
        LOG,
        LOG[:, ::-1],
        LOG.write_csv(),
        LOG.write_csv(separator=";", quote_style="non_numeric"),
        gzip.compress(LOG.write_ndjson().encode()),
        json.dumps(ORDERS),
    ],
    ids=["frame", "columns reversed", "csv", "quoted", "json lines", "nested"],
)
def test_every_row_is_kept_and_the_matrix_merges_them(read, data):
    found = read(data)
    assert found.rows == ROWS
    assert (found.cells["ann", "milk"], found.reading.merged) == (1, 1)
    assert (found.reading.basket, "baskets in 'order_id'" in found.notes) == ("order_id", True)


def test_lists_and_matrices_keep_their_repeats_too(read):
    assert [row[:3] for row in read("ann x y x\nbob y\n", layout="lists").rows] == [
        ("ann", "x", 1),
        ("ann", "x", 1),
        ("ann", "y", 1),
        ("bob", "y", 1),
    ]
    carts = read('user,items,cart_id\nann,"[1, 2]",c7\nann,"[2]",c8\n')
    assert [(row[1], row[4]) for row in carts.rows] == [("1", "c7"), ("2", "c7"), ("2", "c8")]
    wide = read(",x,y\nann,1,2\nann,3,4\n", layout="matrix")
    assert ([row[2] for row in wide.rows], [*wide.cells.values()]) == ([1, 3, 2, 4], [3, 4])


@pytest.mark.parametrize(
    "name", ["InvoiceNo", "order", "Order Number", "BASKET_ID", "receiptId", "cart", "session_id"]
)
def test_a_basket_is_found_by_the_usual_names(read, name):
    assert read(LOG.rename({"order_id": name})).reading.basket == name


@pytest.mark.parametrize(
    "text",
    [
        "session,item\ns1,x\ns2,y\n",
        "order_id,item\no1,x\no2,y\n",
        "user,item,order\na,x,4\nb,y,5\n",  # which is the value, by its position
        "user,item,rating,transaction\na,x,4,sale\nb,y,5,refund\n",
        "user,item,rating,cart\na,x,4,1\nb,y,5,0\n",
        "user,item,rating,invoice\na,x,4,12.50\nb,y,5,7.25\n",
        "user,item,rating,order\n"
        + "".join(f"{u},i{n},4,{n}\n" for u, k in ("a4", "b5") for n in range(int(k))),
    ],
)
def test_a_column_with_another_meaning_is_no_basket(read, text):
    assert read(text).reading.basket is None


@pytest.mark.parametrize(("name", "first"), [("basket", 1), ("basket", 536365), ("order", 536365)])
def test_numbered_baskets_are_not_taken_for_values(read, name, first):
    rows = [f"u{n // 6},i{n % 7},{first + n // 3}" for n in range(90)]
    found = read("\n".join([f"user,item,{name}", *rows]))
    assert (found.reading.basket, set(found.cells.values())) == (name, {1})


def test_the_override(read):
    text = "user,item,trip,order\na,x,t1,o1\n"
    assert [read(text, basket=b).rows[0][4] for b in ("trip", 2, "none")] == ["t1", "t1", None]
    for data, basket, cause in [
        (text, "visit", "basket names 'visit', which is no column"),
        (np.ones((2, 2)), "0", "basket does not apply"),
        (f"{text}b,y,{'t' * 200},o2\n", "trip", "line 3, column 'trip' holds an id of more"),
    ]:
        with pytest.raises(Problem, match=cause):
            read(data, basket=basket)


def test_baskets_that_were_not_asked_for_never_fail_a_file(read):
    long = read(f"user,item,order\na,x,o1\nb,y,{'o' * 200}\n")
    assert (long.reading.basket, "no baskets were kept: line 3" in long.notes) == (None, True)
    blank = pl.DataFrame({"user": ["a", None], "item": ["x", None], "order": ["o1", "o2"]})
    assert read(blank).rows == [("a", "x", 1, None, "o1")]
    slipped = read(
        "user,item,rating,review,order\na,x,4,so good,o1\nb,y,5,so so,o2\nc,y,3,a, b,o3\n"
    )
    assert [row[4] for row in slipped.rows] == ["o1", "o2", None]
    gaps = pl.DataFrame({"user": "a", "item": ["x", "y"], "rating": 1, "order": [17.0, np.nan]})
    assert [row[4] for row in read(gaps).rows] == ["17", None]


def test_where_no_pair_repeats_nothing_is_stored_twice(tmp_path):
    usual = {"user_ids", "item_ids", "values", "items", "starts", "times"}
    baskets = {"baskets", "basket_text", "basket_starts"}
    for number, (options, more) in enumerate([({"basket": "none"}, set()), ({}, baskets)]):
        (folder := tmp_path / str(number)).mkdir()
        ratings = read_here(LOG[1:], options)[0]
        ratings.save(folder)
        assert {path.stem for path in folder.iterdir()} == usual | more
        assert rows_of(Ratings.load(folder)) == rows_of(ratings)


def extend(tmp_path, first, second, first_options={}, **options):  # noqa: B006
    old, earlier, _ = read_here(first, first_options)
    if isinstance(second, str):
        (tmp_path / "more.npz").write_text(second)
    else:
        save_npz(tmp_path / "more.npz", second)
    context = ReadContext(ReadOptions(**options), ReadLimits(), tmp_path, earlier=earlier)
    new, reading, notes = read_alike(old, tmp_path / "more.npz", context)
    both = extended(old, new, reading, notes, context.fresh())
    return both, reading, " ".join(notes)


def test_an_extension_reads_baskets_as_the_dataset_did(tmp_path):
    first, second = b"user,item,trip\na,x,t1\n", "user,item,trip\na,x,t1\na,y,t2\n"
    both, reading, _ = extend(tmp_path, first, second, {"basket": "trip"})
    assert ([row[4] for row in rows_of(both)], reading.basket) == (["t1", "t1", "t2"], "trip")
    assert both.events.baskets.tolist() == [0, 0, 1]
    both = extend(tmp_path, LOG, LOG.write_csv(), {"basket": "none"})[0]
    assert (both.event_count, both.events.baskets) == (10, None)
    both = extend(tmp_path, first, second, basket="trip")[0]
    assert [row[4] for row in rows_of(both)] == [None, "t1", "t2"]


def test_only_the_user_changes_what_earlier_repeats_are_worth(tmp_path):
    first, second = b"user,item,rating\na,x,4\na,x,5\n", "user,item,rating\na,y,1\n"
    both, _, notes = extend(tmp_path, first, second, duplicates="sum")
    assert (both.matrix.data.tolist(), both.event_count, "now follow" in notes) == ([9, 1], 3, True)
    both, _, notes = extend(tmp_path, first, second, value="none")
    assert (both.matrix.data.tolist(), "as one event each" in notes) == ([5, 1], True)
    cells = coo_array(([1, 2], ([0, 0], [0, 0])), (1, 2))
    more = coo_array(([3, 4], ([0, 0], [1, 1])), (1, 2))
    assert extend(tmp_path, cells, more)[0].matrix.data.tolist() == [3, 7]


def test_ordered_rows_that_repeat_follow_the_datasets(tmp_path):
    text = "user,item\na,x\na,y\na,x\n"
    both = extend(tmp_path, text.encode(), text, {"ordered": True})[0]
    assert "".join(row[1] for row in sorted(rows_of(both), key=lambda row: row[3])) == "xyxxyx"


def test_inspect_counts_the_events_and_the_baskets(tmp_path):
    LOG.rename({"order_id": "trip"}).write_csv(tmp_path / "log.csv")
    shown = command("inspect", tmp_path / "log.csv", "--basket", "trip").stdout
    assert "4 entries of 2 users and 2 items, from 5 events" in shown
    assert "baskets in 'trip'" in shown
    assert "The events are in 3 baskets" in shown
    LOG[:2].write_csv(tmp_path / "log.csv")  # one pair, whose entry has only one of the two times
    shown = command("inspect", tmp_path / "log.csv").stdout
    assert "from 2023-11-14 22:13:20 to 2023-11-14 22:13:29" in shown
