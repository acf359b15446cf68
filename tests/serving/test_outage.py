"""While the master is away, replicas keep events for it, and new replicas start from others."""

import json
import time

import httpx
import pytest

from coded_als import ApiError, Client
from tests.serving.shop import (
    QUICK,
    Shop,
    files_holding,
    http_to,
    ratings,
    served_history,
    user,
    wait_until_level,
    wait_until_ready,
)
from tests.support.nginx import before_replicas
from tests.support.outage import ride_out
from tests.support.processes import frozen, killed, metric, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def waiting(replica):
    return metric(replica, "deferred_events")


def kill_and_start(replica):
    def is_gone():
        try:
            httpx.get(f"{replica.url}/healthz", trust_env=False)
        except httpx.ConnectError:
            return True
        except httpx.HTTPError:
            return False

    with killed([replica]):
        until(is_gone)
    wait_until_ready(replica)


def test_behind_nginx_no_request_fails_and_each_event_counts_once(tmp_path, lacking):
    def kill_master():
        shop.master.process.kill()
        shop.master.process.wait()

    with (
        Shop() as shop,
        shop.client() as client,
        shop.replica() as one,
        shop.replica() as other,
        before_replicas([one.address, other.address], tmp_path, lacking) as url,
    ):
        client.fit(ratings(), name="shop", **QUICK)
        for replica in (one, other):
            wait_until_level(replica)
        counts_once = ride_out(
            url,
            client,
            "i1",
            kill_master=kill_master,
            restart_replica=lambda: kill_and_start(one),
            start_master=shop.master.start,
        )
        until(lambda: not waiting(one) + waiting(other))
        assert counts_once()
        # A buyer may be new to the replica that answers, so ask for a user of the model.
        with Client(url) as front:
            for _ in range(10):
                assert front.recommend("shop", user(1)).results[0].items
        assert all(metric(each, 'users_total{known="true"}') for each in (one, other))


def test_deferred_events_are_checked_heeded_at_once_and_limited(shop, client):
    def defer(*events):
        return there.send_events("shop", [{"user": "ann"} | e for e in events], deferred=True)

    client.fit(ratings(), name="shop", duplicates="sum", **QUICK)
    with shop.replica(MAX_DEFERRED_EVENTS=4) as replica, Client(replica.url) as there:
        assert not defer({"item": "i1"}).deferred
        wait_until_level(replica)
        with killed([shop.master]):
            with pytest.raises(ApiError, match="does not answer"):
                there.send_events("shop", [{"user": "ann", "item": "i1"}])
            with pytest.raises(ApiError, match=r"events\.1\.value: 'much' has no weight"):
                defer({"item": "i1"}, {"item": "i1", "value": "much"})
            twice = {"item": "i2", "time": 1_710_000_000, "basket": "b"}
            receipt = defer({"item": "i1", "id": 1}, {"item": "i1", "id": 1}, twice, twice)
            assert (receipt.accepted, receipt.repeated, receipt.deferred) == (3, 1, True)
            with pytest.raises(ApiError, match="MAX_DEFERRED_EVENTS") as refusal:
                defer({"item": "i3"}, {"item": "i3"})
            assert (refusal.value.status, waiting(replica)) == (429, 3)
            with http_to(replica.url) as http:
                body = {"events": [{"user": "bob", "item": "i1"}]}
                prefer = {"prefer": "wait=1, Respond-Async"}
                answer = http.post("/v1/datasets/shop/events", json=body, headers=prefer)
                assert '"bob",1,' in http.get("/v1/models/shop/export").text
            assert answer.status_code == 202
            assert answer.headers["preference-applied"] == "respond-async"
            assert served_history(replica.url, "ann") == {"i1": 2, "i2": 2}
        deadline = time.monotonic() + 60
        while waiting(replica):  # also in the midst of the handover
            assert served_history(replica.url, "ann") == {"i1": 2, "i2": 2}
            assert time.monotonic() < deadline
        for url in (replica.url, shop.url):
            assert served_history(url, "ann") == {"i1": 2, "i2": 2}
        assert client.events("shop").filter(basket="b").height == 2
    shop.wait_until_ready()


def test_an_event_that_a_silent_master_has_stored_too_counts_once(shop, client):
    client.fit(ratings(), name="shop", duplicates="sum", **QUICK)
    with shop.replica() as replica, Client(replica.url) as there:
        there.send_events("shop", [{"user": "ann", "item": "i1"}])
        with frozen([shop.master]):  # its socket takes the request, which it reads when it thaws
            assert there.send_events(
                "shop", [{"user": "ann", "item": "i1"}], deferred=True
            ).deferred
        until(lambda: not waiting(replica))
        assert served_history(replica.url, "ann") == served_history(shop.url, "ann") == {"i1": 2}


def test_an_erasure_reaches_waiting_events_even_while_the_master_refuses_them(shop, client):
    def problem():
        with http_to(replica.url) as http:
            return http.get("/healthz").json().get("problem", "")

    client.fit(ratings(), name="shop", **QUICK)
    with shop.replica() as replica, Client(replica.url) as there:
        with killed([shop.master]):
            # More than the master's backlog may hold, with the users to erase on a later page.
            events = [{"user": user(n), "item": "i1"} for n in (*[1] * 500, 701, 702)]
            there.send_events("shop", events, deferred=True)
            replica.stop(5)
        shop.wait_until_master_is_ready()
        client.erase(user(701))
        replica.start()
        wait_until_ready(replica)
        until(lambda: "MAX_EVENT_BACKLOG" in problem())
        client.erase(user(1))
        until(lambda: not waiting(replica) and not problem())
        assert client.events("shop").filter(user=user(702)).height == 1
        for gone in (user(1), user(701)):
            until(lambda: not files_holding(replica.folder, gone))  # noqa: B023
            assert not files_holding(shop.data_dir, gone)
        with killed([shop.master]):  # what comes after an erasure counts
            there.send_events("shop", [{"user": user(701), "item": "i2"}], deferred=True)
        until(lambda: not waiting(replica))
        assert served_history(shop.url, user(701)) == {"i2": 1}
    shop.wait_until_ready()


def test_a_new_replica_starts_from_another_and_then_follows_the_master(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    client.send_events("shop", [{"user": name, "item": "i1"} for name in ("ann", "gone")])
    client.update_items("shop", [{"item": "i2", "price": 1}])
    client.erase(["gone", user(3)])
    ask = {"model": "shop", "users": ["ann", "gone", user(3)], "where": {"price": 1}}
    expected = client.recommend(**ask)
    with shop.replica() as old:
        with killed([shop.master]):
            new = shop.add_replica(REPLICAS_URL=old.url)
            wait_until_ready(new)
            with Client(new.url) as there:
                assert there.recommend(**ask) == expected
                assert there.send_events("shop", [{"user": "ann", "item": "i5"}], deferred=True)
        log = json.loads((new.folder / "manifest.json").read_text())["log"]
        until(lambda: not waiting(new))
        until(lambda: served_history(old.url, "ann") == {"i1": 1, "i5": 1})
        assert (new.folder / "logs" / log).exists()  # it did not have to start again
        new.stop(5)
        shop._services.remove(new)
    shop.wait_until_ready()
