"""Events change the next list, count once, and are taken in by exactly one refresh."""

import io
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from coded_als import ApiError
from tests.serving.shop import (
    QUICK,
    best_by_definition,
    history_in,
    http_to,
    ratings,
    served_history,
    user,
)
from tests.support.processes import command, metric

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RATINGS, ANN = ratings(), user(3)
OWN = history_in(RATINGS, ANN)
SEEN, UNSEEN = min(OWN), min(set(RATINGS["item"]) - OWN.keys())


def event(name=ANN, item=UNSEEN, **fields):
    return {"user": name, "item": item, **fields}


def stored_events(shop):
    with closing(sqlite3.connect(shop.data_dir / "master.db")) as database:
        return database.execute("SELECT count(*) FROM events").fetchone()[0]


@pytest.mark.parametrize(
    "options",
    [
        {"item_damping": 0.3, "regularization": 0.1},
        {"objective": "implicit", "regularization": 1, "alpha": 2, "entry_regularization": 0.1},
        {"objective": "explicit"},
        {"objective": "explicit", "nonnegative": True},
    ],
    ids=str,
)
def test_a_list_equals_an_independent_fit_to_the_whole_history(shop, client, options):
    model = client.fit(RATINGS, name="shop", **QUICK, **options)
    events = [event(value=4), event(item=SEEN, value=1.5), event("new", value=2)]
    client.send_events("shop", [*events, event(item="not yet sold", value=1)])
    histories = {ANN: OWN | {UNSEEN: 4, SEEN: 1.5}, "new": {UNSEEN: 2}}
    together = client.recommend("shop", [*histories, user(1), "nobody"])
    with http_to(shop.url) as http:
        exported = pl.read_csv(io.BytesIO(http.get("/v1/models/shop/export").content))
    assert exported["user"].n_unique() == len(exported) / 10 == 41
    for (name, history), among_others in zip(histories.items(), together.results, strict=False):
        items, scores = best_by_definition(model, history)
        for found in (among_others, *(client.recommend("shop", name).results[0] for _ in "12")):
            assert (found.items, found.known) == (items, True)
            assert found.scores == pytest.approx(scores, abs=1e-4)
        assert exported.filter(pl.col("user") == name)["item"].to_list() == items
        assert client.explain("shop", name, items[0]).score == pytest.approx(scores[0], abs=1e-4)
        expected = scores[0].clip(1, 5) if model.options.objective == "explicit" else scores[0]
        assert client.predict("shop", [name], items[:1]).scores == pytest.approx(
            [expected], abs=1e-4
        )
        assert name not in client.similar("shop", user=name, n=100).ids
    assert together.results[2].items == model.recommend(user(1)).items
    assert client.recommend("shop", user(1)).results == [model.recommend(user(1))]
    assert (together.results[3].known, together.model) == (False, client.model("shop").id)


@pytest.mark.parametrize(
    ("rule", "settle"),
    [
        ("last", lambda old: 2),
        ("latest", lambda old: 7),
        ("sum", lambda old: old + 9),
        ("mean", lambda old: (old + 9) / 3),
        ("max", lambda old: 7),
    ],
)
def test_repeats_are_settled_alike_before_and_after_a_refresh(shop, client, rule, settle):
    client.fit(RATINGS, name="shop", duplicates=rule, **QUICK)
    early, other = datetime(2001, 1, 1, tzinfo=UTC), max(OWN)
    client.send_events("shop", [event(item=SEEN, value=7), event(item=SEEN, value=2, time=early)])
    expected = OWN | {SEEN: pytest.approx(settle(OWN[SEEN]))}
    if rule == "latest":  # an event that is older than the stored entry loses to it
        client.send_events("shop", [event(item=other, value=9, time=1_600_000_000)])
    assert served_history(shop.url, ANN) == expected
    client.refresh("shop")
    assert served_history(shop.url, ANN) == history_in(client.entries("shop"), ANN) == expected


def test_each_event_counts_once_through_retries_refreshes_rollbacks_and_pruning(shop, client):
    client.fit(RATINGS.select("user", "item"), name="shop", **QUICK)
    client.fit(RATINGS.select("user", "item"), name="other", **QUICK)
    first = client.dataset("shop"), client.model("shop")

    def count(model="shop"):
        return served_history(shop.url, ANN, model).get(UNSEEN, 0)

    batch = [event(id=1), event(id="1"), event(id=2), event(item="new item")]
    with ThreadPoolExecutor(8) as pool:
        receipts = list(pool.map(lambda _: client.send_events("shop", batch[:3]), range(8)))
    assert [sum(r.accepted for r in receipts), sum(r.repeated for r in receipts)] == [2, 22]
    client.send_events("shop", batch)
    assert (count(), count(first[1].id), count("other")) == (2, 2, 0)
    assert metric(shop.master, 'event_backlog{name="shop"}') == 3

    client.refresh("shop", pl.DataFrame({"user": [ANN], "item": [UNSEEN]}))
    assert (count(), served_history(shop.url, ANN)["new item"]) == (3, 1)
    assert metric(shop.master, 'event_backlog{name="shop"}') == 0
    client.prune(keep=10)
    client.name_dataset("shop", first[0])
    client.name_model("shop", first[1])
    assert count() == 2

    client.send_events("shop", [event(id=2), event(id=3)])
    assert command("refresh", "shop", "--url", shop.url).returncode == 0
    client.refresh("shop")
    assert count() == history_in(client.entries("shop"), ANN)[UNSEEN] == 3
    client.send_events("shop", [event(id=4)])
    client.prune(keep=0)
    assert (stored_events(shop), count()) == (1, 4)
    assert client.send_events("shop", [event(id=1)]).repeated == 1

    client.name_model("shop", "other")  # which has none of them in its own history
    assert count() == 1


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"user": ANN}, "events.1.item: Field required"),
        (event(""), "events.1.user: an id may not be empty"),
        (event("a\0"), "events.1.user: .*zero character"),
        (event("x" * 513), "events.1.user: an id may have 512"),
        (event("\ud800"), "events.1.user"),
        (event(1.5), "events.1.user"),
        (event(value=True), "^events.1.value: Input should be a valid number, or a valid string$"),
        (event(value="4006381333931"), "events.1.value: 4.00638e.12 is far outside"),
        (event(value="nan"), "events.1.value: nan is far outside"),
        (event(value=float("nan")), "events.1.value"),
        (event(value="steal"), "events.1.value: 'steal' has no weight.*view, buy"),
        (event(time="soon"), "events.1.time"),
        (event(colour="red"), "events.1.colour: unknown field"),
    ],
)
def test_a_batch_with_a_bad_event_is_refused_whole(shop, client, bad, cause):
    words = pl.DataFrame({"user": [1, 2], "item": [1, 2], "event": ["view", "buy"]})
    client.upload(words, name="words", weights="view=1,buy=5")
    with pytest.raises(ApiError, match=cause):
        client.send_events("words", [event(id=cause), bad])
    assert stored_events(shop) == 0
    assert client.send_events("words", [event(id=repr(bad), value=" Buy")]).accepted == 1
    assert history_in(client.entries(client.upload(None, extends="words")), ANN) == {UNSEEN: 5}


def test_an_event_without_a_value_is_a_liked_item(shop, client):
    for objective, liked in (("implicit", 1), ("explicit", 5)):
        client.fit(RATINGS, name="shop", objective=objective, **QUICK)
        client.send_events("shop", [event(objective)])
        assert served_history(shop.url, objective) == {UNSEEN: liked}


def test_limits_and_what_cannot_take_events(shop, client):
    dataset = client.upload(RATINGS, name="shop")
    client.upload(np.ones((3, 3)), name="dense")
    client.send_events("shop", [event()] * 200)
    for name, events, status, cause in [
        ("shop", [event()] * 5001, 422, "at most 5000"),
        ("shop", [event()], 429, "200 events of 'shop' are waiting.*refresh"),
        ("shoe", [event()], 404, "no dataset has the name 'shoe'"),
        (dataset.id, [event()], 404, "belong to a name"),
        ("dense", [event()], 409, "a value in every cell"),
    ]:
        with pytest.raises(ApiError, match=cause) as refusal:
            client.send_events(name, events)
        assert refusal.value.status == status
    with pytest.raises(ApiError, match="belong to a dataset's name"):
        client.upload(None, extends=dataset.id)
    with pytest.raises(ApiError, match="empty"):
        client.upload(b"", extends="shop")
    client.upload(None, extends="shop", name="shop")
    assert client.send_events("shop", [event()]).accepted == 1
