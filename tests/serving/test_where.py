"""Ranges and negation in `where`, and live changes to the item table."""

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import ApiError, CodedALSError
from coded_als.catalog.conditions import parse_where
from tests.serving.shop import QUICK, http_to, ratings, user
from tests.support.processes import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = pl.DataFrame(
    {
        "item": ["i0", "i1", "i2", "i3", "i4"],
        "title": ["1984", "Up", "Heat", "Her", "It"],
        "price": ["9.50", "10", "100", "n/a", None],
        "genres": ["Horror|Drama", "Comedy", "Drama", "Comedy|Horror", None],
        "sizes": ["36|44", "40", "38|41", None, None],
        "added": ["2024-01-31", "2024-02-01 10:00", "2023-05-05", None, None],
    }
)
AMONG = {"candidates": TABLE["item"].to_list(), "include_seen": True}


@pytest.fixture(scope="module")
def model():
    return coded_als.fit(ratings(), items=TABLE, **QUICK)


def numbers(found):
    return sorted(int(item[1:]) for item in found.items)


@pytest.mark.parametrize(
    ("where", "flags", "expected"),
    [
        ({"price": {"lt": 10}}, ["price<10"], [0]),
        ({"price": {"le": 10.0}}, ["price <= 10"], [0, 1]),
        ({"price": {"gt": 9.5, "le": "100"}}, ["price>9.5", "price<=100"], [1, 2]),
        ({"price": {"ge": np.int64(100)}}, ["price>=1e+2"], [2]),
        ({"genres": {"not": "horror"}}, ["genres!=Horror"], [1, 2, 4]),
        ({"genres": {"not": ["Horror", "Drama"]}}, ["genres!=Horror", "genres!=Drama"], [1, 4]),
        ({"genres": {"eq": "Drama", "not": "Horror"}}, ["genres=Drama", "genres!=Horror"], [2]),
        ({"sizes": {"ge": 39, "le": 42}}, ['{"sizes": {"ge": 39, "le": 42}}'], [1, 2]),
        ({"added": {"gt": "2024-02-01"}}, ["added>2024-02-01T09:00Z"], [1]),
        ({"price": {"lt": 50}, "genres": "Comedy"}, ["price<50", "genres=Comedy"], [1]),
        ({"price": {"lt": 0}}, ["price=<10"], []),
    ],
)
def test_operators(model, where, flags, expected):
    for given in (where, parse_where(flags)):
        assert numbers(model.recommend(user(0), where=given, **AMONG)) == expected


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"genres": {"lt": 3}}, "'genres' with 3, and the column holds .* not numbers"),
        ({"title": {"gt": 1000}}, "not numbers"),
        ({"added": {"lt": 2024}}, "not numbers"),
        ({"price": {"lt": "2024-01-01"}}, "not dates"),
        ({"price": {"lt": "cheap"}}, "lt takes one number"),
        ({"price": {"lt": True}}, "lt takes one number"),
        ({"price": {"lt": float("nan")}}, "lt takes one number"),
        ({"price": {"lt": [1, 2]}}, "lt takes one number"),
        ({"price": {"below": 3}}, "use some of lt, le"),
        ({"price": {}}, "use some of lt, le"),
    ],
)
def test_an_operator_that_cannot_apply_is_refused(model, where, cause):
    with pytest.raises(CodedALSError, match=cause):
        model.recommend(user(0), where=where)


def test_served_models_see_changed_cells_at_once_and_later_ones_keep_them(shop, client):
    client.fit(ratings(), items=TABLE, name="shop", **QUICK)

    def kept(**where):
        return numbers(client.recommend("shop", user(0), where=where, **AMONG).results[0])

    assert kept(price={"lt": 20}) == [0, 1]
    changes = [
        {"item": "i0", "in_stock": False, "PRICE": 25},
        {"item": "i2", "price": 9.99, "title": "Heat 2", "genres": ["Crime", "Drama"]},
        {"item": "i1", "price": None},
        {"item": "i29", "price": 1, "title": "=New"},
        {"item": "not yet sold", "price": 2},
    ]
    assert dict(client.update_items("shop", changes)) == {
        "items": 5,
        "cells": 9,
        "new_columns": ["in_stock"],
    }
    for _ in ("served", "refreshed"):
        assert kept(price={"lt": 20}) == kept(genres="Crime") == [2]
        assert kept(in_stock={"not": False}) == [1, 2, 3, 4]
        assert client.similar(
            "shop", "heat 2", candidates=["i29", "i1"], exclude=["i1"]
        ).titles == ["=New"]
        assert numbers(
            client.download("shop").recommend(user(0), where={"in_stock": False}, **AMONG)
        ) == [0]
        client.refresh("shop")

    client.update_items("shop", [{"item": "i0", "in_stock": 1, "price": 3}])
    assert (kept(in_stock=True), kept(price={"lt": 20})) == ([0], [0, 2])
    flags = ["--where", "price<5", "--where", "in_stock!=false", "--include-seen"]
    lines = command("recommend", "shop", user(0), "--url", shop.url, *flags).stdout.splitlines()
    assert sorted(line.split("\t")[0] for line in lines) == ["i0", "i29"]

    client.upload_items("shop", TABLE)  # which is for later models, and only for its own columns
    assert kept(price={"lt": 20}) == [0, 2]
    client.refresh("shop")
    assert (kept(in_stock=True), kept(price={"lt": 20})) == ([0], [0, 1])


def test_cells_can_start_a_table_and_bad_ones_change_nothing(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    for bad, cause in [
        ({"price": 1}, "items.1: give the item's id"),
        ({"item": "i1", " ": 1}, "items.1: a column's name"),
        ({"item": "i1", "price": {"a": 1}}, "items.1.price"),
        ({"item": "i1", **{f"c{n}": 1 for n in range(199)}}, "200 columns in all"),
    ]:
        with pytest.raises(ApiError, match=cause):
            client.update_items("shop", [{"item": "i0", "price": 1, "weight": 1}, bad])
    with pytest.raises(ApiError, match="has none"):
        client.recommend("shop", user(0), where={"price": 1})
    client.update_items("shop", [{"item": "i0", "price": 1}, {"item": "i0", "title": "Up"}])
    assert client.recommend("shop", user(0), where={"price": 1}, **AMONG).results[0].titles == [
        "Up"
    ]
    with http_to(shop.url) as http:
        page = {"user": user(0), "n": 3}
        first, later = (
            http.get("/v1/models/shop/history", params=page | {"offset": n}).json() for n in (0, 2)
        )
    assert later["items"][0] == first["items"][2]
    assert first["model"] == client.model("shop").id
