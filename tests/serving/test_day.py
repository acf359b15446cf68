"""A day behind a shop: two replicas under steady requests and events, while all else fails."""

import itertools
import shutil
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from tests.serving.shop import (
    QUICK,
    Shop,
    best_by_definition,
    history_in,
    http_to,
    ratings,
    served_history,
    user,
    wait_until_level,
    wait_until_ready,
)
from tests.support.processes import killed, metric, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
BUYERS, BROWSERS = [user(n) for n in (0, 1, 99)], [user(n) for n in range(2, 8)]


class Traffic:
    """Customers of each replica. An event is sent again until it is acknowledged."""

    def __init__(self, replicas):
        self.living, self.is_over = set(replicas), False
        self.answers, self.acknowledged, self.refused = [], Counter(), 0
        self.tills = {replica: threading.Lock() for replica in replicas}

    def browse(self, replica):
        with http_to(replica.url) as http:
            for count in itertools.cycle([1, 1, 6]):
                if self.is_over:
                    return
                body = {"users": [*BROWSERS[:count], *BUYERS[: count // 2]]}
                if answer := self._ask(replica, http, "models/shop/recommend", body):
                    self.answers.append((replica, answer.raise_for_status().json()))

    def buy(self, replica):
        with http_to(replica.url) as http:
            for n in itertools.takewhile(lambda _: not self.is_over, itertools.count()):
                event = {"user": BUYERS[n % 3], "item": f"i{n % 5}", "id": f"{replica.port} {n}"}
                with self.tills[replica]:
                    self._send(replica, http, event)
                self.acknowledged[replica, event["user"], event["item"]] += 1
                time.sleep(0.005)

    def _send(self, replica, http, event):
        for _ in range(6000):
            answer = self._ask(replica, http, "datasets/shop/events", {"events": [event]})
            if answer and answer.status_code == 200:
                return
            assert not answer or (answer.status_code, answer.headers["retry-after"]) == (503, "1")
            self.refused += bool(answer)
        pytest.fail("an event was never acknowledged")

    def _ask(self, replica, http, path, body):
        was_living = replica in self.living
        time.sleep(0.01)
        try:
            return http.post(f"/v1/{path}", json=body)
        except httpx.TransportError:
            assert not (was_living and replica in self.living), "a living replica failed"
            return None

    def goes_on(self, *, with_events=True):
        """Wait until each living replica has answered some more."""

        def counts():
            return [
                count
                for replica in self.living
                for count in (
                    sum(by is replica for by, _ in self.answers),
                    sum(n for key, n in self.acknowledged.copy().items() if key[0] is replica),
                )[: 1 + with_events]
            ]

        before = counts()
        until(lambda: all(now > then + 10 for now, then in zip(counts(), before, strict=True)))


@contextmanager
def steady(traffic):
    with ThreadPoolExecutor(4) as pool:
        works = itertools.product((traffic.browse, traffic.buy), traffic.living)
        customers = [pool.submit(*work) for work in works]
        try:
            yield traffic
        finally:
            traffic.is_over = True
            for customer in customers:
                customer.result()


@pytest.mark.timeout(300)
def test_a_day(tmp_path):
    purchases, models = ratings().select("user", "item"), {}
    with Shop(DATA_DIR=tmp_path / "data") as shop, shop.client() as client:

        def note_model():
            models[client.model("shop").id] = client.download("shop")
            for replica in replicas:
                wait_until_level(replica)
            traffic.goes_on()

        client.fit(purchases, name="shop", objective="implicit", regularization=1, **QUICK)
        first = client.model("shop")
        replicas = one, other = shop.add_replica(), shop.add_replica(PROCESSES=2)
        for replica in replicas:
            wait_until_ready(replica)
        with steady(Traffic(replicas)) as traffic:
            note_model()
            client.refresh("shop", rank=6)
            note_model()
            client.name_model("shop", first)
            note_model()

            with killed([shop.master]):
                traffic.goes_on(with_events=False)
                traffic.living.remove(one)
                with killed([one]):
                    traffic.goes_on(with_events=False)
                wait_until_ready(one)
                traffic.living.add(one)
                traffic.goes_on(with_events=False)
                assert metric(one, "replica_lag_seconds") > 0.5
            shop.wait_until_ready()
            client.refresh("shop", rank=5)
            client.prune(keep=0)
            note_model()

            # What is acknowledged after a backup is lost with the disk, so the tills pause.
            with traffic.tills[one], traffic.tills[other]:
                client.backup(tmp_path / "backup.tar")
                with killed([shop.master]):
                    shutil.rmtree(shop.data_dir)
            shop.wait_until_ready()
            until(lambda: all("another data folder" in r.log.read_text() for r in replicas))
            traffic.goes_on(with_events=False)
            client.restore(tmp_path / "backup.tar")
            note_model()

        assert traffic.refused > 10
        for replica in replicas:
            wait_until_level(replica)
        for buyer in BUYERS:
            expected = Counter(history_in(purchases.with_columns(value=1), buyer))
            for (_, name, item), count in traffic.acknowledged.items():
                expected[item] += count * (name == buyer)
            items, scores = best_by_definition(client.download("shop"), expected)
            for url in (shop.url, one.url, other.url):
                assert served_history(url, buyer) == expected
                with http_to(url) as http:
                    answer = http.post("/v1/models/shop/recommend", json={"users": [buyer]})
                [found] = answer.json()["results"]
                assert (found["items"], found["scores"]) == (items, pytest.approx(scores, abs=1e-4))
        for service in (shop.master, *replicas):
            assert "Traceback" not in service.log.read_text()

    assert {(replica, answer["model"]) for replica, answer in traffic.answers} == {
        *itertools.product(replicas, models)
    }
    lists = {
        id: dict(zip(BROWSERS, m.recommend_many(BROWSERS), strict=True)) for id, m in models.items()
    }
    for _, answer in traffic.answers:
        for found in (each for each in answer["results"] if each["user"] in BROWSERS):
            expected = lists[answer["model"]][found["user"]]
            assert found["scores"] == pytest.approx(expected.scores, abs=1e-5)


def test_a_replica_follows_a_master_back_to_an_older_copy_of_its_folder(tmp_path):
    def buy(*items):
        client.send_events("shop", [{"user": "new", "item": item} for item in items])

    with Shop(DATA_DIR=tmp_path / "data") as shop, shop.client() as client:
        client.fit(ratings(), name="shop", **QUICK)
        buy("i0")
        subprocess.run(["cp", "-a", shop.data_dir, tmp_path / "copy"], check=True)
        with shop.replica() as replica:
            buy("i1")
            until(lambda: "i1" in served_history(replica.url, "new"))
            with killed([replica]):
                with killed([shop.master]):
                    shutil.rmtree(shop.data_dir)
                    (tmp_path / "copy").rename(shop.data_dir)
                shop.wait_until_master_is_ready()
                buy("i2", *["i3"] * 4999)  # so the log is longer than before, and than one answer
                buy("i4")
            wait_until_level(replica)
            assert served_history(replica.url, "new").keys() == {"i0", "i2", "i3", "i4"}
            assert len([*replica.folder.glob("logs/*.db")]) == 1
