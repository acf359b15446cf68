"""Where refreshes, candidates, promotions, prunes and changes to items meet."""

import numpy as np
import polars as pl
import pytest

from coded_als import ApiError, Client, JobFailed
from tests.serving.shop import (
    QUICK,
    Shop,
    files_holding,
    http_to,
    ratings,
    served_history,
    user,
    wait_until_level,
)
from tests.support.processes import until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = pl.DataFrame({"item": [f"i{n}" for n in range(30)], "genre": ["a", "b", "c"] * 10})


def day(name):
    return pl.DataFrame({"user": [name], "item": ["i1"], "rating": 4.0, "timestamp": 1_710_000_000})


def listed(client, model="shop", **filters):
    return client.recommend(model, user(1), 100, include_seen=True, **filters).results[0].items


def users_in(client):
    return set(client.events("shop")["user"])


def test_attributes_can_name_a_column_that_came_by_patch(client):
    client.fit(ratings(), name="shop", **QUICK)
    with pytest.raises(ApiError, match="give one as items"):
        client.refresh("shop", attributes="genre")
    client.update_items("shop", [*TABLE.to_dicts(), {"item": "new", "genre": "a"}])
    client.refresh("shop", attributes="genre")
    twin = pl.concat([TABLE, pl.DataFrame({"item": "new", "genre": "a"})])
    client.fit(ratings(), items=twin, name="twin", **QUICK)
    client.refresh("twin", attributes="genre")
    assert "new" in listed(client) == listed(client, "twin")


def test_an_item_that_came_by_patch_outlasts_a_table_that_lacks_it(client):
    client.fit(ratings(), items=TABLE, name="shop", attributes="genre", **QUICK)
    client.update_items("shop", [{"item": item, "genre": "z|a"} for item in ("new", "i2")])
    for _ in range(2):
        client.refresh("shop", items=TABLE)
        assert listed(client, where={"genre": "z"}) == ["new"]  # the table has its own cell for i2


def test_no_promotion_loses_rows_and_a_rollback_returns_to_what_it_left(client):
    client.fit(ratings(), name="shop", **QUICK)
    first = client.model("shop")
    older = client.wait(client.submit("shop", **QUICK)).model
    client.refresh("shop", day("monday"))
    between = client.wait(client.submit("shop", **QUICK)).model
    client.upload(day("tuesday"), extends="shop", name="shop")
    client.fit(ratings(), name="afresh", **QUICK)
    for model in (older, between, "afresh", first):
        move = client.promote(model, "shop")
        assert (move.model, move.dataset) == (client.model(model).id, move.former_dataset)
    assert client.refresh("shop", day("wednesday"), guard=True).findings == []
    assert (
        served_history(client.url, "monday") == served_history(client.url, "tuesday") == {"i1": 4}
    )
    assert client.rollback("shop").model == first.id
    assert {"monday", "tuesday", "wednesday"} & users_in(client) == {"monday", "tuesday"}


def test_a_candidate_heeds_the_live_stock_and_events_and_its_own(client):
    client.fit(ratings(), name="shop", **QUICK)
    client.send_events("shop", [{"user": "ann", "item": "i1"}])
    client.refresh("shop", candidate="trial")
    for name, item in (("shop", "i2"), ("trial", "i3")):
        client.send_events(name, [{"user": "ann", "item": item}])
        client.update_items(name, [{"item": item, "in_stock": False}])
    assert served_history(client.url, "ann", "trial") == {"i1": 1, "i2": 1, "i3": 1}
    assert sorted(listed(client, "trial", where={"in_stock": False})) == ["i2", "i3"]
    assert listed(client, where={"in_stock": False}) == ["i2"]


def test_a_candidate_holds_no_events_back_and_no_rollback_then_loses_them(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    client.refresh("shop", candidate="trial")
    client.promote("trial", "shop")
    client.send_events("shop", [{"user": "ann", "item": "i1"}])
    client.refresh("shop")
    client.prune(keep=1)
    with http_to(shop.url) as http:
        assert http.get("/v1/replication/changes").json()["rows"]["events"] == []
    with pytest.raises(ApiError, match="no model that had the name"):
        client.rollback("shop")
    client.promote("trial", "shop")
    assert "ann" in users_in(client)


def test_a_column_is_compared_by_what_it_holds_now(client):
    client.fit(ratings(), name="shop", **QUICK)
    for word in ("soon", "ask", "later"):
        client.update_items("shop", [{"item": f"i{n}", "price": f"{word} {n}"} for n in range(9)])
        with pytest.raises(ApiError, match=f"such as '{word} 0'"):
            listed(client, where={"price": {"lt": 2}})
    client.update_items("shop", [{"item": f"i{n}", "price": n} for n in range(9)])
    assert sorted(listed(client, where={"price": {"lt": 2}})) == ["i0", "i1"]
    assert b"soon" not in client.download("shop").__getstate__()["catalog_text"].tobytes()


def test_the_masters_log_names_no_user(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    flood = pl.concat([day("flooder@shop")] * 200).with_columns(
        item=pl.format("i{}", pl.row_index())
    )
    with pytest.raises(JobFailed, match="flooder@shop"):
        client.refresh("shop", flood, guard=True)
    until(lambda: "the guard stopped" in shop.master.log.read_text())
    assert "flooder" not in shop.master.log.read_text()


def test_a_whole_batch_of_items_may_have_lists(client):
    client.upload(ratings(), name="shop")
    items = [{"item": n, "tags": ["a", n], "sizes": [1, 2], "shops": []} for n in range(5000)]
    assert client.update_items("shop", items).cells == 15_000


def test_a_keyed_job_keeps_only_its_record(client):
    client.fit(ratings(), name="keyed", **QUICK)
    old, new = (client.refresh("keyed", key=key) for key in ("monday", "tuesday"))
    client.prune(keep=1)
    assert client.refresh("keyed", key="monday").id == old.id
    assert [bool(client.rounds(job)) for job in (old, new)] == [False, True]


@pytest.mark.slow
def test_a_replica_is_like_its_master_in_tokens_ties_and_docs(monkeypatch):
    monkeypatch.setenv("CODED_ALS_API_TOKEN", "clé")
    with Shop() as shop, shop.client() as client:
        client.fit(ratings(), items=TABLE, name="shop", attributes="genre", **QUICK)
        for item in "zyxz":  # a replica that starts later meets these in another order
            client.update_items("shop", [{"item": item, "genre": "a"}])
            listed(client)
        with shop.replica() as replica, Client(replica.url) as there:
            assert listed(there) == listed(client)
            assert there.update_items("shop", [{"item": "w", "genre": "a"}]).cells == 1
            assert there.send_events("shop", [{"user": "ann", "item": "w"}]).accepted == 1
            with http_to(replica.url) as http:
                assert "swagger-ui-bundle.js" in http.get("/docs").text
                assert http.get("/static/swagger/swagger-ui-bundle.js").is_success


@pytest.mark.slow
def test_a_model_that_cannot_be_fetched_holds_up_nothing_else(shop, client):
    def problem():
        with http_to(replica.url) as http:
            return http.get("/healthz").json().get("problem", "")

    for name in ("broken", "shop"):
        client.fit(ratings(), name=name, **QUICK)
    other = ratings().filter(pl.col("user") != user(1))
    good, bad = (
        client.model("broken").id,
        client.wait(client.submit(client.upload(other), **QUICK)).model,
    )
    damaged = shop.data_dir / "models" / bad / "item_biases.npy"
    whole = damaged.read_bytes()
    np.save(damaged, np.zeros(1))
    with shop.replica() as replica, Client(replica.url) as there:
        for name in ("broken", "never"):
            client.name_model(name, bad)
        until(lambda: bad in problem())
        client.send_events("shop", [{"user": user(1), "item": "i1"}])
        newer = client.refresh("shop").model
        until(lambda: there.recommend("shop", user(2)).model == newer)
        assert there.recommend("broken", user(2)).model == good
        with pytest.raises(ApiError, match="has not fetched 'never'"):
            there.recommend("never", user(2))
        client.erase(user(1))
        until(lambda: not files_holding(replica.folder, user(1)))
        damaged.write_bytes(whole)
        wait_until_level(replica)
        assert there.recommend("never", user(2)).model == bad
        until(lambda: not problem())
