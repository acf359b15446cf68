"""Every row of a file, of an appended file and of live events comes back from the master."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from coded_als import ApiError, CodedALSError, JobFailed
from coded_als.reading import read_here
from master_service.storage import event_export
from master_service.storage.backlog import Backlog
from master_service.storage.database import Database
from tests.serving.shop import QUICK, Shop, files_holding, http_to, user
from tests.support.processes import killed, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = ["user", "item", "value", "time", "basket"]


def purchases(day, count=400, users=30):
    """A day of a shop's log, shuffled. Pairs repeat, and some rows have no basket."""
    rng = np.random.default_rng(day)
    who, trips = rng.integers(0, users, count), rng.integers(0, 4, count)
    columns = {
        "user": [user(n) for n in who],
        "item": [f"i{n}" for n in rng.integers(0, 15, count)],
        "value": rng.integers(1, 6, count).astype(float),
        "time": 1_700_000_000 + 86_400 * day + 60 * trips,
        "basket": [f"of-{n:03}-{day}-{t}" if t else None for n, t in zip(who, trips, strict=True)],
    }
    return pl.DataFrame(columns)


FIRST, SECOND = purchases(0), purchases(2, users=33)
LIVE, LATER = purchases(1, 90, users=36), purchases(3, 90, users=39)


def assert_has(found, *parts):
    """The rows are exactly those of the parts, by user and in order of time."""
    found, expected = found.with_columns(pl.col("time").dt.epoch("s")), pl.concat(parts)
    assert found.columns == COLUMNS
    assert found.sort(COLUMNS).rows() == expected.sort(COLUMNS).rows()
    assert found["user", "time"].rows() == sorted(expected["user", "time"].rows())


def fill(client):
    """Store a file, an appended file, events that the dataset took in, and events that wait."""
    first = client.upload(FIRST.write_csv().encode(), name="shop", duplicates="sum")
    client.send_events("shop", LIVE.to_dicts())
    assert_has(client.events("shop"), FIRST, LIVE)
    client.upload(SECOND, extends="shop", name="shop")
    client.send_events("shop", LATER.to_dicts())
    return first


def test_rows_come_back_until_their_user_is_erased(shop, client):
    first, taken_in = fill(client), pl.concat([FIRST, SECOND, LIVE])
    dataset = client.dataset("shop")
    assert (dataset.events, dataset.entries) == (890, taken_in.n_unique(["user", "item"]))
    assert_has(client.events(first), FIRST)
    assert_has(client.events(dataset), taken_in)
    client.prune(keep=0)
    assert_has(client.events("shop"), taken_in, LATER)

    assert files_holding(shop.data_dir, "of-007-")
    client.erase([user(7), user(38)])
    assert files_holding(shop.data_dir, "of-007-") == files_holding(shop.data_dir, "of-038-") == []
    stays = ~pl.col("user").is_in([user(7), user(38)])
    assert_has(client.events("shop"), taken_in.filter(stays), LATER.filter(stays))
    assert client.dataset("shop").events == len(taken_in.filter(stays))
    client.upload(None, extends="shop", name="shop")
    left = pl.concat([taken_in, LATER]).filter(stays)
    assert_has(client.events("shop"), left)
    sums = left.group_by("user", "item").agg(pl.col("value").sum())
    assert sorted(client.entries("shop").drop("time").rows()) == sorted(sums.rows())


def test_a_refund_of_a_users_only_purchase_makes_them_unknown(client):
    def lists():
        return client.recommend("shop", ["once", "nobody"], include_seen=True).results

    purchase = FIRST[:1].with_columns(user=pl.lit("once"))
    client.fit(pl.concat([FIRST, purchase]), name="shop", duplicates="sum", **QUICK)
    assert lists()[0].known
    client.send_events("shop", purchase.with_columns(-pl.col("value")).to_dicts())
    for _ in ("live", "refreshed"):
        refunded, stranger = lists()
        assert (refunded.known, refunded.items) == (False, stranger.items)
        client.refresh("shop")


def test_baskets_without_repeats_and_matrices_are_listed_and_erased(shop, client):
    rows = FIRST.unique(["user", "item"], maintain_order=True)
    dataset, matrix = client.upload(rows), client.upload(np.array([[1, 0], [3, 4.5]]))
    client.erase([user(7), "0"])
    assert_has(client.events(dataset), rows.filter(pl.col("user") != user(7)))
    assert files_holding(shop.data_dir, "of-007-") == []
    assert client.events(matrix).rows() == [("1", "0", 3, None, None), ("1", "1", 4.5, None, None)]


def test_a_download_merges_live_events_a_few_users_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(event_export, "_PANEL_EVENTS", 20)
    # The live user "x" changes the users' order from that of numbers to that of text.
    numbered = FIRST.with_columns(pl.col("user").str.extract(r"0*(\d+)"))
    live = LIVE.with_columns(pl.col("user").str.extract(r"0*(\d+)").replace("5", "x"))
    with closing(Database(tmp_path / "master.db")) as database:
        database.for_each("INSERT INTO events VALUES (NULL, 'shop', ?, ?, ?, ?, ?)", live.rows())
        backlog = Backlog(tmp_path / "master.db", "shop", 10, 80)
        export = event_export.EventExport(read_here(numbered, {})[0], backlog)
        frames = list(export.frames())
        assert max(map(len, frames)) < 60
        assert_has(pl.concat(frames), numbered, live[10:80])
        database.query("DELETE FROM events WHERE position = 50")
        with pytest.raises(CodedALSError, match="erased or pruned during the download"):
            list(export.frames())


def test_an_event_may_be_only_fifteen_hours_ahead(client):
    client.upload(FIRST, name="shop")
    soon, late = ({"user": "a", "item": "i1", "time": time.time() + 3600 * h} for h in (14.9, 15.1))
    with pytest.raises(ApiError, match=r"events\.1\.time: .* is in the future.* 15 hours") as error:
        client.send_events("shop", [soon, late])
    assert (error.value.status, len(client.events("shop"))) == (422, len(FIRST))
    client.send_events("shop", [soon])
    assert client.events("shop")["time"].max() > datetime.now(UTC)


@pytest.mark.slow
def test_the_guard_stops_a_day_in_another_order_and_names_what_it_skipped(client):
    client.fit(FIRST, name="shop", **QUICK)
    job = client.refresh("shop", SECOND[:8], guard=True)
    skipped = {note.split("'")[1] for note in job.notes if note.startswith("the guard skipped")}
    assert skipped == {"values", "volume", "new ids", "flood", "taste", "model"}
    with pytest.raises(JobFailed, match="repeat: the same rows were added"):
        client.refresh("shop", SECOND[:8].reverse().write_csv().encode(), guard=True)


@pytest.mark.slow
def test_no_row_is_lost_to_a_kill_in_mid_write_or_in_a_restore(tmp_path, monkeypatch):
    more = purchases(4, 3000)
    batches = [
        [row | {"id": f"{n}-{m}"} for m, row in enumerate(batch.to_dicts())]
        for n, batch in enumerate(more.iter_slices(10))
    ]
    with Shop() as shop, shop.client() as client, ThreadPoolExecutor(1) as pool:
        fill(client)
        stored, folders = [FIRST, SECOND, LIVE, LATER], set(shop.data_dir.glob("datasets/*"))

        # The master cannot commit the record of the files that it is writing, and dies.
        with closing(sqlite3.connect(shop.data_dir / "master.db", isolation_level=None)) as lock:
            lock.execute("BEGIN IMMEDIATE")
            upload = pool.submit(client.upload, more, extends="shop", name="shop")
            until(lambda: {p.parent for p in shop.data_dir.glob("datasets/*/*")} - folders, 60)
            with killed([shop.master]):
                lock.close()
                assert isinstance(upload.exception(60), CodedALSError)
        shop.wait_until_ready()
        assert set(shop.data_dir.glob("datasets/*")) == folders
        assert_has(client.events("shop"), *stored)

        accepted = []

        def send():
            with suppress(CodedALSError):
                accepted.extend(client.send_events("shop", each).accepted for each in batches)

        sending = pool.submit(send)
        until(lambda: len(accepted) > 5)
        with killed([shop.master]):
            sending.result(60)
        shop.wait_until_ready()
        count = len(client.events("shop")) - sum(map(len, stored))
        assert count in (sum(accepted), sum(accepted) + 10)  # the last batch is whole or absent
        assert_has(client.events("shop"), *stored, more[:count])
        client.send_events("shop", [event for batch in batches for event in batch])
        client.backup(tmp_path / "backup.tar")
    monkeypatch.setenv("CODED_ALS_API_TOKEN", "admin")
    with Shop(SHOP_TOKEN="shop", REPLICA_TOKEN="replica") as shop, shop.client() as client:
        client.restore(tmp_path / "backup.tar")
        assert_has(client.events("shop"), *stored, more)
        for token in ("shop", "replica"):  # which may send events, and must not read them all
            with http_to(shop.url, token) as http:
                assert http.get("/v1/datasets/shop/events").status_code == 403
