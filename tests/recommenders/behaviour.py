"""What every kind of model must do. A kind's test class inherits these tests.

It gives `options` to train with, and `scores_by_definition`.
"""

import itertools
import pickle
import random
from collections import Counter
from functools import partial

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import Client, Model
from tests.serving.shop import Shop, files_holding, history_in, ratings, user, wait_until_level

RATINGS = ratings()
ITEMS = pl.DataFrame(
    {"item": [f"i{n}" for n in range(30)], "title": [f"Item {n}" for n in range(30)]}
).with_columns(price=pl.int_range(30) % 7, tags=pl.Series(["a", "a|b", "b", "c", None] * 6))
CELLS = {row["item"]: row for row in ITEMS.to_dicts()}
CHEAP = set(ITEMS.filter(pl.col("price") < 4)["item"])


class Behaviour:
    options: dict

    def scores_by_definition(self, model, history):
        """Return each of `model.item_ids`' scores for {item: value}, without the product's code."""
        raise NotImplementedError

    @pytest.fixture(scope="class")
    @classmethod
    def kind(cls):
        """A kind that the product does not define is made known here."""

    @pytest.fixture(scope="class")
    @classmethod
    def model(cls, kind):
        return coded_als.fit(RATINGS, items=ITEMS, **cls.options)

    def best(self, model, history, n=10, *, allowed=None, include_seen=False):
        scores = dict(zip(model.item_ids, self.scores_by_definition(model, history), strict=True))
        items = [
            item
            for item in sorted(scores, key=scores.get, reverse=True)
            if (allowed is None or item in allowed) and (include_seen or item not in history)
        ]
        return {item: scores[item] for item in items[:n]}

    def check(self, found, expected):
        assert found.known
        assert found.items == list(expected)
        assert found.scores == pytest.approx(list(expected.values()), abs=1e-4)

    def test_known_users_and_histories_get_the_list_of_the_definition(self, model):
        many = model.recommend_many([user(n) for n in range(10)])
        for number, in_a_batch in enumerate(many):
            history = history_in(RATINGS, user(number))
            for found in (in_a_batch, model.recommend(user(number))):
                self.check(found, self.best(model, history))
            self.check(model.recommend_for_history(history), self.best(model, history))
            assert in_a_batch.titles == [f"Item {item[1:]}" for item in in_a_batch.items]

    def test_unknown_users_get_the_most_rated_items(self, model):
        counts = sorted(RATINGS["item"].value_counts()["count"], reverse=True)
        for found in (model.recommend("nobody", 5), model.recommend_for_history(["nothing"], 5)):
            assert (found.known, found.scores) == (False, counts[:5])

    def test_every_combination_of_filters(self, model):
        history, everything = history_in(RATINGS, user(3)), set(ITEMS["item"])
        some = {f"i{n}" for n in range(0, 30, 2)}
        choices = itertools.product(
            [(), ("i2", "i7", "i8")], [None, some], [None, {"price": {"lt": 4}}], [False, True]
        )
        for exclude, candidates, where, include_seen in choices:
            allowed = (candidates or everything) & (CHEAP if where else everything) - {*exclude}
            expected = self.best(model, history, 5, allowed=allowed, include_seen=include_seen)
            found = model.recommend(
                user(3),
                4,
                exclude=exclude,
                candidates=candidates,
                where=where,
                include_seen=include_seen,
                offset=1,
            )
            self.check(found, dict([*expected.items()][1:]))
        with pytest.raises(TypeError, match="exlude"):
            model.recommend(user(3), exlude=["i2"])

    def boosted(self, score, factor):
        return score * factor if score > 0 else score / factor

    def steered(self, plain, boost, at_most):
        """Return a whole list after its boosts and caps, by brute force."""
        scores, counts, kept = dict(plain), Counter(), {}
        for item, score in plain:
            rules = (rule for rule in boost if CELLS[item]["price"] in rule["where"]["price"])
            factor = np.prod([rule["by"] for rule in rules])
            scores[item] = self.boosted(score, factor) if plain.known else score * factor
        for item in sorted(scores, key=lambda item: (-scores[item], item)):
            cells = ((name, CELLS[item][name]) for name in at_most)
            values = [(n, v) for n, cell in cells if cell is not None for v in str(cell).split("|")]
            if all(counts[value] < at_most[value[0]] for value in values):
                counts.update(values)
                kept[item] = scores[item]
        return kept

    def test_seeded_boosts_caps_and_reranks_against_brute_force(self, model):
        pick = random.Random(0)
        for _ in range(150):
            whose = pick.choice([user(pick.randrange(40)), user(3), "nobody"])  # counts have ties
            cart, seen = pick.choice([None, ["i1"]]), pick.random() < 0.5
            ask = partial(model.recommend_for_cart, cart) if cart else model.recommend
            ask = partial(
                ask, user=whose, where=(where := pick.choice([None, {"price": {"lt": 4}}]))
            )
            boost = [
                {"where": {"price": pick.sample(range(7), 3)}, "by": pick.choice([0.25, 2, 64])}
                for _ in range(pick.randrange(3))
            ]
            at_most = {
                name: pick.randint(1, 3) for name in ("price", "tags") if pick.random() < 0.5
            }
            expected = [*self.steered(ask(n=30, include_seen=seen), boost, at_most).items()]
            n, offset = pick.choice([1, 3, 40]), pick.randrange(3)
            found = ask(n=n, offset=offset, include_seen=seen, boost=boost, at_most=at_most)
            assert found.items == [item for item, _ in expected[offset:][:n]]
            assert found.scores == pytest.approx([s for _, s in expected[offset:][:n]], 1e-4, 1e-4)

            page = pick.sample([*CELLS], 8)
            order = self.steered(ask(n=30, include_seen=True), boost, {})
            given = ["z", *page, "y", page[0]]
            reranked = model.rerank(whose, given, cart=cart, where=where, boost=boost)
            assert reranked.items == [*(item for item in order if item in page), "z", "y"]
            assert reranked.scores[-2:] == [None, None]

    def test_caps_hold_in_exports_and_beside_variety(self, model):
        controls = {"at_most": {"price": 1}, "boost": [{"where": {"tags": "c"}, "by": 3}]}
        for (name,), own in model.to_frame(n=9, **controls).group_by("user"):
            assert own["item"].to_list() == model.recommend(name, 9, **controls).items
        varied = model.recommend(user(3), 30, variety=0.5).items
        firsts = {CELLS[item]["price"]: item for item in reversed(varied)}.values()
        capped = model.recommend(user(3), 30, variety=0.5, at_most={"price": 1}).items
        assert capped == [item for item in varied if item in firsts]

    def test_an_audience_is_the_users_with_the_highest_scores(self, model):
        users = model.user_ids.tolist()
        for item, seen, n in itertools.product(["i0", "i17"], [False, True], [1, 5, 99]):
            scores = dict(zip(users, model.predict(users, [item] * 40).scores, strict=True))
            left = [name for name in users if seen or item not in history_in(RATINGS, name)]
            found = model.audience(f"Item {item[1:]}", n, include_seen=seen)
            assert found.users == sorted(left, key=lambda name: (-scores[name], name))[:n]
            assert (found.item, found.scores) == (
                item,
                pytest.approx([*map(scores.get, found.users)]),
            )

    def test_a_cart_is_never_recommended(self, model):
        for whose in ({}, {"user": user(3)}, {"user": "nobody"}, {"history": ["i4", "i5"]}):
            found = model.recommend_for_cart(["i1", "i2", "x"], 30, include_seen=True, **whose)
            assert (found.known, found.unknown_items) == (True, ["x"])
            assert set(found.items) == set(ITEMS["item"]) - {"i1", "i2"}

    def test_it_is_the_same_from_a_file_and_from_a_pickle(self, model, tmp_path):
        model.save(tmp_path / "model.npz")
        for copy in (Model.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
            assert copy.to_frame(where={"price": 1}).equals(model.to_frame(where={"price": 1}))

    def test_exports_and_predictions_have_the_scores_of_the_lists(self, model, tmp_path):
        model.export(tmp_path / "lists.parquet", 3)
        lists = pl.read_parquet(tmp_path / "lists.parquet")
        assert set(lists["user"]) == set(RATINGS["user"])
        for (name,), own in lists.group_by("user"):
            assert own["item"].to_list() == model.recommend(name, 3).items
        predicted = model.predict(lists["user"], lists["item"]).scores
        assert predicted == pytest.approx(lists["score"].to_list(), abs=1e-5)

    def test_it_is_evaluated_by_its_lists(self, model):
        test = ratings(seed=1).join(RATINGS, on=["user", "item"], how="anti")
        recalls = [
            np.isin(own["item"], [*self.best(model, history_in(RATINGS, name), 5)]).mean()
            for (name,), own in test.group_by("user")
        ]
        assert model.evaluate(test, 5).recall == pytest.approx(np.mean(recalls))
        assert model.compare(model, test, 5).first.recall == pytest.approx(np.mean(recalls))

    @pytest.mark.slow
    def test_it_is_stored_served_changed_backed_up_and_erased(self, kind, tmp_path):
        erased, others = user(5), [user(n) for n in (4, 6, 39)]
        new = min(set(ITEMS["item"]) - history_in(RATINGS, user(4)).keys())
        with Shop(DATA_DIR=tmp_path / "first") as shop, shop.client() as client:
            model = client.fit(RATINGS, items=ITEMS, name="shop", **self.options)
            with shop.replica() as replica, Client(replica.url) as front:

                def check_served(name, history, allowed=None, **filters):
                    wait_until_level(replica)
                    for each in (client, front):
                        [found] = each.recommend("shop", name, **filters).results
                        self.check(found, self.best(model, history, allowed=allowed))

                check_served(user(4), history_in(RATINGS, user(4)))
                events = [
                    {"user": name, "item": new, "value": 9} for name in (user(4), erased, "new")
                ]
                front.send_events("shop", events)
                client.update_items("shop", [{"item": "i0", "price": 100}])
                changed = history_in(RATINGS, user(4)) | {new: 9}
                check_served(user(4), changed, CHEAP - {"i0"}, where={"price": {"lt": 4}})
                check_served("new", {new: 9})
                for each in (client, front):
                    best = [*self.best(model, {new: 9}, 30, include_seen=True)]
                    assert each.rerank("shop", "new", ["x", *CELLS]).items == [*best, "x"]
                    assert "new" in each.audience("shop", new, 99, include_seen=True).users
                    assert "new" not in each.audience("shop", new, 99).users
                    lift = [{"where": {"price": {"lt": 4}}, "by": 2}]
                    [found] = each.recommend(
                        "shop", user(7), boost=lift, at_most={"tags": 1}
                    ).results
                    assert len(found) == len({CELLS[i]["tags"] or i for i in found.items})

                before = client.recommend("shop", [*others, erased, "new"]).results
                client.backup(tmp_path / "backup.tar")
                assert client.erase(erased).models == [client.model("shop").id]
                wait_until_level(replica)
                for each in (client, front):
                    *kept, gone = each.recommend("shop", [*others, erased]).results
                    assert [found.items for found in kept] == [found.items for found in before[:3]]
                    assert not gone.known
                left = client.download("shop")._data
                assert {len(array) for array in left.per("user").values()} == {39}
                assert left.is_consistent()
                assert not files_holding(tmp_path / "first", erased)
                assert not files_holding(replica.folder, erased)
        with Shop() as shop, shop.client() as client:
            client.restore(tmp_path / "backup.tar")
            assert client.recommend("shop", [*others, erased, "new"]).results == before
