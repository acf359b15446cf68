"""A real small file system fills up under a master, and under a replica."""

import itertools
from contextlib import suppress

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
from tests.support.processes import until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def fill(path):
    with suppress(OSError), path.open("wb", buffering=0) as file:
        for _ in range(8192):  # twice the disk
            file.write(bytes(4096))


def send_until_refused(client):
    sent = 0
    while True:
        events = [{"user": user(n % 900), "item": f"i{n % 30}"} for n in range(2000)]
        try:
            sent += client.send_events("shop", events).accepted
        except ApiError as error:
            return sent, error


def test_a_master_that_is_full_of_events_recovers_by_its_own_commands(small_disk):
    with Shop(DATA_DIR=small_disk) as shop, shop.client() as client:
        client.fit(ratings(), name="shop", duplicates="sum", **QUICK)
        rows = len(ratings())
        for number in range(2):
            sent, refusal = send_until_refused(client)
            assert sent > 10_000
            assert refusal.status == 507
            assert "coded-als refresh NAME" in str(refusal)
            with pytest.raises(ApiError, match="disk is full"):
                client.update_items("shop", [{"item": "i1", "price": 1}])
            events = client.events("shop")
            assert len(events) == rows + sent
            rows += sent - (events["user"] == user(number + 100)).sum()
            client.erase(user(number + 100))
            assert not files_holding(small_disk, user(number + 100))
            client.refresh("shop")
            client.prune(keep=1)
            assert client.dataset("shop").events == rows
        shop.master.check()
        assert "Traceback" not in shop.master.log.read_text()


def test_prune_makes_room_on_a_disk_that_something_else_has_filled(small_disk):
    with Shop(DATA_DIR=small_disk / "data") as shop, shop.client() as client:
        client.fit(ratings(), name="shop", duplicates="sum", **QUICK)
        sent, _ = send_until_refused(client)
        client.refresh("shop")
        fill(small_disk / "other")
        database = small_disk / "data/master.db"
        size = database.stat().st_size
        client.prune(keep=1)
        assert database.stat().st_size < size / 4
        assert len(client.events("shop")) == len(ratings()) + sent


def test_a_backup_needs_no_room_outside_the_data_folder(small_disk, tmp_path_factory, monkeypatch):
    fill(small_disk / "other")
    monkeypatch.setenv("SQLITE_TMPDIR", str(small_disk))
    with Shop() as shop, shop.client() as client:
        client.upload(ratings(), name="shop")
        for _ in range(3):  # more than SQLite compacts in memory
            client.send_events("shop", [{"user": f"{n:0400}", "item": "i1"} for n in range(5000)])
        client.backup(backup := tmp_path_factory.mktemp("backup") / "backup.tar")
        assert backup.stat().st_size > 15_000 * 400


def test_a_replica_on_a_full_disk_serves_on_says_so_and_recovers(shop, client, small_disk):
    client.fit(ratings(), name="shop", **QUICK)
    replica = shop.add_replica(DATA_DIR=small_disk / "replica")
    replica.folder, first = small_disk / "replica", client.model("shop").id
    with http_to(replica.url) as http, Client(replica.url) as there:
        wait_until_ready(replica)
        fill(small_disk / "other")
        there.send_events("shop", [{"user": "ann", "item": "i1"}])
        newer = client.refresh("shop").model
        for _ in range(2):
            until(lambda: "disk is full" in http.get("/healthz").json().get("problem", ""))
            # Each route's first answer makes new counters.
            for path, method in itertools.product(
                http.get("/openapi.json").json()["paths"], ("GET", "POST")
            ):
                assert http.request(method, path.replace("{id}", "shop")).status_code < 500
            assert there.recommend("shop", user(1)).model == first
            replica.stop(5)
            replica.start()
            wait_until_ready(replica)
        (small_disk / "other").unlink()
        wait_until_level(replica)
        assert there.recommend("shop", user(1)).model == newer
        assert served_history(replica.url, "ann") == {"i1": 1}
        assert "problem" not in http.get("/healthz").json()
    replica.stop(5)
    assert "Fatal" not in replica.log.read_text()
