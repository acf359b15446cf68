"""An extension is read as its dataset was, or refused with the difference."""

from datetime import UTC, datetime

import polars as pl
import pytest

from coded_als import ApiError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEBRUARY = datetime(2024, 2, 1, tzinfo=UTC)
EVENTS = "user,item,event,quantity\nann,x,view,1\nbob,y,buy,1\n"
SKUS = "user_id,sku,product_id\nann,K-red,11\nbob,K-blue,12\n"
DATED = "user,item,rating,date\nann,x,1,30/01/2024\nbob,x,2,31/01/2024\n"
WEIGHED = {"weights": "view=1,buy=5"}


def extend(client, first, options, *later, **overrides):
    """The entries after these files, and the last one's dataset."""
    dataset = client.upload(first.encode(), **options)
    for file in later:
        data = file.encode() if isinstance(file, str) else file
        dataset = client.upload(data, extends=dataset.id, **overrides)
    return client.entries(dataset).rows(), dataset


@pytest.mark.parametrize(
    ("first", "options", "second", "added"),
    [
        (EVENTS, WEIGHED, "user,item,event,quantity\ncy,x,buy,1\n", ("cy", "x", 5)),
        (EVENTS, WEIGHED, "quantity,Event,item,user\n1,BUY,x,cy\n", ("cy", "x", 5)),
        (EVENTS, WEIGHED, "cy,x,buy,1\ncy,x,view,2\n", ("cy", "x", 6)),
        (EVENTS, {"value": "none"}, "user,item,event,quantity\ncy,x,buy,7\n", ("cy", "x", 1)),
        (SKUS, {"item": "sku"}, "user_id,sku,product_id\ncy,K-red,11\n", ("cy", "K-red", 1)),
        (SKUS, {"item": "sku"}, "user,item\ncy,K-red\n", ("cy", "K-red", 1)),
        (
            SKUS,
            {"item": "sku"},
            pl.DataFrame({"product_id": [11], "SKU": ["K-red"], "user_id": ["cy"]}),
            ("cy", "K-red", 1),
        ),
        ("5,x,ann\n", {"user": 2, "item": 1, "value": 0}, "4,7,cy\n", ("cy", "7", 4)),
        ("ann,x\nbob,y\n", {"header": False}, "cy,x\n", ("cy", "x", 1)),
        ("user,item,a,b\nann,x,1,2\n", {"value": "b"}, "user,item,a,b\ncy,x,3,4\n", ("cy", "x", 4)),
        (
            "user,item,rating\nann,x,4\n",
            {"missing": "0"},
            "user,item,rating\ncy,x,3\ndi,x,0\n",
            ("cy", "x", 3),
        ),
        ("user;item;rating\nann;x;4,5\n", {}, "user;item;rating\ncy;x;1,250\n", ("cy", "x", 1.25)),
        (DATED, {}, "user,item,rating,date\ncy,x,3,01/02/2024\n", ("cy", "x", 3, FEBRUARY)),
        (
            DATED,
            {"duplicates": "latest"},
            "user,item,rating,date\ncy,x,3,45323\n",
            ("cy", "x", 3, FEBRUARY),
        ),
        (DATED, {}, "user,item,rating,date\ncy,x,3,1706745600000\n", ("cy", "x", 3, FEBRUARY)),
        (
            DATED.replace("30/01", "01/30").replace("31/01", "01/31"),
            {},
            "cy,x,3,02/01/2024\n",
            ("cy", "x", 3, FEBRUARY),
        ),
    ],
)
def test_a_file_is_read_as_the_dataset_was_and_so_is_the_next(
    client, first, options, second, added
):
    before, _ = extend(client, first, options)
    assert extend(client, first, options, second)[0] == [*before, added]
    if isinstance(second, str):
        assert extend(client, first, options, second.replace("cy", "bz"), second)[0][-1] == added


@pytest.mark.parametrize(
    ("first", "options", "second", "cause", "way_out"),
    [
        (
            EVENTS,
            WEIGHED,
            "user,item,quantity\ncy,x,1\n",
            "'event', weighed by view=1,buy=5",
            {"value": "quantity"},
        ),
        (
            EVENTS,
            WEIGHED,
            "user,item,event\ncy,x,steal\n",
            "'steal', which has no weight",
            {"weights": "steal=2"},
        ),
        (
            "user,item,rating\nann,x,4\n",
            {},
            "user,item,quantity\ncy,x,1\n",
            "column 'rating'.*'quantity'",
            {"value": "quantity"},
        ),
        (
            SKUS,
            {"item": "sku"},
            "user_id,product_id\ncy,11\n",
            "column 'sku'.*from 'product_id'",
            {"item": "product_id"},
        ),
        (
            SKUS,
            {"item": "sku"},
            "user,item\ncy,11\n",
            "column 'sku'.*from 'item'",
            {"item": "item"},
        ),
        (
            DATED,
            {},
            "user,item,rating,date\ncy,x,3,02/13/2024\n",
            "'02/13/2024', which is not a time",
            {"day_first": False},
        ),
        (
            DATED,
            {},
            "user,item,rating,date\ncy,x,3,17\n",
            "times are dates.*'date' holds numbers",
            {"time": "none"},
        ),
        (
            "user,item\nann,SKU-17\n",
            {},
            "user,item\ncy,17\n",
            "letters before the number: 1, such as '17' for 'SKU-17'",
            {"item": "item"},
        ),
        (
            "user,item\na-1,x\n",
            {},
            "user,item\na_1,x\n",
            "users that differ .* blanks and dashes",
            {"user": "user"},
        ),
        (
            "user,item\nann,ab\nann,AB\n",
            {},
            "user,item\ncy,Ab\n",
            "only by spelling",
            {"item": "item"},
        ),
    ],
)
def test_a_file_that_differs_is_refused_with_a_way_out(
    client, first, options, second, cause, way_out
):
    with pytest.raises(ApiError, match=cause):
        extend(client, first, options, second)
    before, _ = extend(client, first, options)
    assert len(extend(client, first, options, second, **way_out)[0]) == len(before) + 1


@pytest.mark.parametrize(
    ("known", "given"),
    [("0103", "103"), ("103", "000103"), ("103", "103.0"), ("K-Red", "k-red"), ("é", "e\u0301")],
)
def test_a_respelt_id_is_matched_and_named(client, known, given):
    first = f"user,item\n{known},{known}\nann,other\n"
    entries, dataset = extend(
        client, first, {}, f"user,item\n{given},{given}\n{known},{known}\nann,other\n"
    )
    assert set(entries) == {(known, known, 3), ("ann", "other", 2)}
    assert sum(f"such as {given!r} for {known!r}" in note for note in dataset.notes) == 2
