"""Order and attributes on a cluster: coded, with live events and new items, and refreshed."""

import polars as pl
import pytest

import coded_als
from coded_als import Client
from tests.order.made import START, history_of, tastes, walks
from tests.serving.shop import Shop, wait_until_level
from tests.support.reference import relative_error, scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, RING = walks()
ORDER = {"transitions": 8, "recency": 0.5, "binary": True, "rank": 59}


@pytest.mark.parametrize("plan", [{"scheme": "coded"}, {"scheme": "replicated"}, {"h": 2}])
def test_a_cluster_trains_what_one_process_does(client, plan):
    dataset = client.upload(ROWS)
    for weight in (1, 3):  # the second finds the first's shares on the workers
        options = {"transitions": weight, "recency": 2, "item_damping": 0.3, "popularity": -0.2}
        options |= {"rank": 6, "precision": "float64", "tolerance": 0, "max_iterations": 4}
        job = client.succeeded(client.submit(dataset, **plan, **options))
        expected = scores(coded_als.fit(ROWS, **options))
        assert relative_error(scores(client.download(job.model)), expected) < 1e-8


@pytest.fixture(scope="module")
def shop():
    with Shop() as shop, shop.client() as client, shop.replica() as one, Client(one.url) as till:
        yield client, one, till


@pytest.mark.slow
@pytest.mark.parametrize("reading", [{}, {"ordered": True}])
def test_an_event_is_the_newest_entry_also_after_a_refresh_and_an_erasure(shop, reading):
    client, replica, till = shop
    name, rows = f"walk{len(reading)}", ROWS.drop(["time"] if reading else [])
    client.fit(rows, name=name, **reading, **ORDER)
    first = RING.index(next(iter(history_of(ROWS, "u1"))))
    taken, after = [RING[first - 20], RING[first - 10]], RING[first - 9]
    client.send_events(name, [{"user": "u1", "item": item, "value": 1} for item in taken])
    wait_until_level(replica)
    [live] = till.recommend(name, "u1").results
    [by_history] = client.recommend(name, history=[*history_of(ROWS, "u1"), *taken]).results
    assert (live.items[0], dict(live)) == (after, pytest.approx(dict(by_history), rel=1e-4))
    assert till.explain(name, "u1", after).items[0] == taken[1]
    assert till.similar(name, taken[1], 1, next=True).ids == [after]
    assert len(till.recommend(name, ["u1", "u2"], variety=0.5).results[1]) == 10

    start = RING.index(next(iter(history_of(ROWS, "u2"))))
    today = pl.DataFrame({"user": "u2", "item": [RING[start - 10]], "rating": 1.0})
    client.refresh(name, today if reading else today.with_columns(time=START + 10**6))
    client.erase("u0")
    lists = client.recommend(name, ["u1", "u2"], 1).results
    assert [each.items for each in lists] == [[after], [RING[start - 9]]]
    assert client.explain(name, "u2", RING[start - 9]).remainder == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_an_item_that_is_added_to_a_served_table_is_recommended_at_once(shop):
    client, replica, till = shop
    rows, table = tastes()
    client.fit(rows, items=table, attributes=["shelf"], rank=3, name="books")
    client.send_events("books", [{"user": "ann", "item": "ball", "value": 5}])
    assert not client.recommend("books", "ann").results[0].known
    client.update_items("books", [{"item": "ball", "shelf": "toys", "title": "A ball", "price": 0}])
    client.update_items("books", [{"item": "blank", "price": 0}])
    wait_until_level(replica)
    for asked in (client, till):
        [free] = asked.recommend("books", "u1", where={"price": 0}).results
        assert (free.items, free.titles) == (["ball"], ["A ball"])
        for items in (
            asked.similar("books", "ball").ids,
            asked.recommend("books", "ann").results[0].items,
        ):
            assert {int(item[1:]) % 3 for item in items} == {1}
    before = client.predict("books", ["u1"], ["ball"]).scores[0]
    client.update_items("books", [{"item": "ball", "shelf": "food"}])
    assert client.download("books").predict(["u1"], ["ball"]).scores[0] < before / 3
    client.refresh("books", pl.DataFrame({"user": ["u1"], "item": ["i76"], "rating": [5.0]}))
    assert set(client.recommend("books", "u2", candidates=["ball", "i89"]).results[0].items) == {
        "ball",
        "i89",
    }


@pytest.mark.slow
def test_the_guard_passes_a_day_on_new_items_and_an_objective_can_change(shop):
    client, (rows, table) = shop[0], tastes()
    client.fit(rows, items=table, attributes=["shelf"], rank=3, item_damping=0.2, name="toys")
    users = range(150)
    day = {"user": [f"u{n}" for n in users], "item": [f"i{75 + n % 15}" for n in users]}
    client.refresh("toys", pl.DataFrame(day | {"rating": 5.0}), candidate="trial")
    found = client.model("trial").comparison
    assert found.second.ndcg == pytest.approx(found.first.ndcg, rel=0.05)
    assert found.first.ndcg > 0.1
    assert client.refresh("toys", objective="implicit").spec.attributes == ["shelf"]
