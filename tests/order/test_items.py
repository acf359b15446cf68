"""`attributes`, `popularity` and `variety`, and neighbours that share one user."""

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import CodedALSError, Model
from tests.order.made import tastes
from tests.support.reference import relative_error, scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, TABLE = tastes()
NEW = [f"i{n}" for n in range(75, 90)]


def kinds(items):
    return {int(item[1:]) % 3 for item in items}


@pytest.mark.parametrize("column", ["shelf", "tags", "price", "Title", "shelf,price"])
def test_each_kind_of_attribute_places_a_new_item(column):
    model = coded_als.fit(ROWS, items=TABLE, attributes=column, rank=3)
    for kind in range(3):
        assert kinds(model.recommend(f"u{kind}", 3, candidates=NEW).items) == {kind}


@pytest.mark.parametrize("objective", ["full", "implicit", "explicit"])
def test_a_new_item_is_an_item_like_any_other(objective, tmp_path):
    options = {"items": TABLE, "attributes": ["shelf", "title"], "rank": 3, "objective": objective}
    coded_als.fit(ROWS, **options).save(tmp_path / "model.npz")
    model = Model.load(tmp_path / "model.npz")
    assert set(model.recommend("u0", 90, where={"shelf": "tools"}).items) >= set(NEW[::3])
    assert kinds(model.similar_items("The green book no76", 5).ids) == {1}
    assert kinds(model.recommend_for_history(["i77"], 5).items) == {2}
    new, old = (
        np.mean(model.predict(["u0"] * len(items), items).scores)
        for items in (NEW[::3], [f"i{n}" for n in range(0, 75, 3)])
    )
    assert 0.7 < new / old < 1.4
    why = model.explain("u0", "i75")
    assert why.score == pytest.approx(model.predict(["u0"], ["i75"]).scores[0], abs=0.3)


def test_items_with_few_entries_lean_on_attributes_only_where_those_help():
    rows, table = tastes(users=45)
    noise = table.with_columns(pl.col("shelf").shuffle(0))
    plain = scores(coded_als.fit(rows, rank=12))
    told, misled = (
        scores(coded_als.fit(rows, items=each, attributes="shelf", rank=12))[:, : plain.shape[1]]
        for each in (table, noise)
    )
    assert relative_error(misled, plain) < 1e-5 < 0.1 < relative_error(told, plain)


def test_users_fit_the_items_once_those_have_leant():
    rows, table = tastes(users=45)
    options = {"objective": "implicit", "regularization": 1, "rank": 12, "max_iterations": 3}
    model = coded_als.fit(rows, items=table, attributes="shelf", **options)
    assert model.explain("u0", "i75").remainder == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"attributes": "shelf"}, "give one as items"),
        ({"attributes": "colour", "items": TABLE}, "'colour'.*columns are .*'shelf'"),
        ({"attributes": "code", "items": TABLE.with_columns(code="c" + pl.col("item"))}, "no two"),
    ],
)
def test_attributes_that_cannot_serve_are_refused(options, words):
    with pytest.raises(CodedALSError, match=words):
        coded_als.fit(ROWS, rank=2, **options)


@pytest.mark.parametrize("objective", ["full", "implicit"])
def test_popularity_multiplies_every_score_by_a_power_of_the_count(objective):
    plain, rare = (
        coded_als.fit(ROWS, objective=objective, rank=4, popularity=p) for p in (0, -0.5)
    )
    counts = dict(ROWS["item"].value_counts().rows())
    for ask in (lambda m: m.recommend("u1", 99), lambda m: m.recommend_for_history(["i1"], 99)):
        expected = {item: score * counts[item] ** -0.5 for item, score in ask(plain)}
        assert dict(ask(rare)) == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_variety_trades_score_for_unlike_items_and_pages_agree():
    model, history = coded_als.fit(ROWS, rank=3), {"i0": 5, "i1": 3, "i2": 2}
    lists = [model.recommend_for_history(history, 6, variety=v) for v in (0, 0.8)]
    assert [len(kinds(each.items)) for each in lists] == [1, 3]
    assert lists[0].items[0] == lists[1].items[0]
    assert (
        model.recommend_for_history(history, 3, variety=0.8, offset=3).items == lists[1].items[3:]
    )
    every = [dict(model.recommend("u1", 99, variety=v, exclude=["i2"])) for v in (0, 1)]
    assert every[0] == pytest.approx(every[1])
    with pytest.raises(CodedALSError, match="variety must be from 0 to 1"):
        model.recommend("u1", variety=2)


def test_items_that_share_one_user_and_nothing_else_come_last():
    lone = pl.DataFrame({"user": "u0", "item": ["x1", "x2", "x3"], "rating": 5.0})
    model = coded_als.fit(pl.concat([ROWS, lone]), rank=3)
    assert kinds(model.similar_items("x1", 5).ids) == {0}
    assert set(model.similar_items("x1", 100).ids[-2:]) == {"x2", "x3"}
    assert model.similar_items("x1", 2, offset=2).ids == model.similar_items("x1", 4).ids[2:]
