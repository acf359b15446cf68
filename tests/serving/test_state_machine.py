"""Seeded mixes of all that an operator does, against a plain record of what was acknowledged."""

import random
import shutil
from collections import Counter
from contextlib import suppress

import polars as pl
import pytest

from coded_als import ApiError, Client
from tests.serving.shop import QUICK, Shop, served_history, wait_until_ready
from tests.support.processes import killed, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
USERS, ITEMS = [f"u{n}" for n in range(6)], [f"i{n}" for n in range(8)]
REGULARS = [(f"regular{n}", item, 1) for n in range(3) for item in ITEMS]


def frame(rows):
    return pl.DataFrame(rows, ["user", "item", "quantity"], orient="row")


class Operator:
    """Each public method is a step. It acts on the master, and notes what must now hold."""

    def __init__(self, shop, client, replica, seed, scratch):
        self._shop, self._client, self._replica, self._scratch = shop, client, replica, scratch
        self._random = random.Random(seed)
        self._events, self._prices = [], {"i0": 0}
        self._filed = REGULARS + self._rows()  # the files' rows in the dataset "shop"
        client.fit(frame(self._filed), name="shop", duplicates="sum", **QUICK)
        client.update_items("shop", [{"item": "i0", "price": 0}])
        self._model, self._candidate = client.model("shop").id, None
        self._trained_on = {self._model: self._filed}
        self._served_with = dict(self._trained_on)  # to which a rollback returns

    def send_events(self):
        self._events += (rows := self._rows())
        self._client.send_events("shop", [{"user": u, "item": i, "value": v} for u, i, v in rows])

    def patch(self):
        new = {item: self._random.choice([0, 1, 2, None]) for item in self._random.sample(ITEMS, 3)}
        self._client.update_items("shop", [{"item": i, "price": p} for i, p in new.items()])
        self._prices |= new

    def append(self):
        self._filed = self._filed + (rows := self._rows())
        self._client.upload(frame(rows), extends="shop", name="shop")

    def refresh(self):
        self._filed = self._filed + (rows := self._rows())
        self._model = self._client.refresh("shop", frame(rows)).model
        self._trained_on[self._model] = self._served_with[self._model] = self._filed

    def make_candidate(self):
        rows = self._rows()
        self._candidate = self._client.refresh("shop", frame(rows), candidate="trial").model
        self._trained_on[self._candidate] = self._filed + rows

    def promote(self):
        stored = [model.id for model in self._client.models()]
        model = self._random.choice([*stored, *[self._candidate or stored[0]] * len(stored)])
        try:
            move = self._client.promote(model, "shop")
        except ApiError as error:
            assert "make the candidate again" in str(error)  # noqa: PT017
            return
        if move.dataset != move.former_dataset:
            assert Counter(self._trained_on[model]) >= Counter(self._filed)
            self._filed = self._trained_on[model]
        self._model, self._served_with[model] = model, self._filed

    def roll_back(self):
        try:
            self._model = self._client.rollback("shop").model
        except ApiError as error:
            assert "no model that had the name" in str(error)  # noqa: PT017
        else:
            self._filed = self._served_with[self._model]

    def erase(self):
        def without(rows):
            return [row for row in rows if row[0] != gone]

        self._client.erase(gone := self._random.choice(USERS))
        self._events, self._filed = without(self._events), without(self._filed)
        for each in (self._trained_on, self._served_with):
            each |= {model: without(rows) for model, rows in each.items()}

    def prune(self):
        self._client.prune(keep=self._random.randint(1, 3))
        # A candidate holds no events back, so it is compared and promoted only until then.
        if self._candidate and self._candidate != self._model:
            self._client.delete_model("trial", force=True)
            self._candidate = None

    def restart_master(self):
        with killed([self._shop.master]):
            pass
        self._shop.wait_until_ready()

    def restart_replica(self):
        self._replica.stop(5)
        self._replica.start()
        wait_until_ready(self._replica)

    def restore(self):
        self._client.backup(self._scratch / "backup.tar")
        with killed([self._shop.master]):
            shutil.rmtree(self._shop.data_dir)
        self._shop.wait_until_ready()
        self._client.restore(self._scratch / "backup.tar")

    def _check(self):
        stored = self._client.events("shop").select("user", "item", "value").rows()
        assert Counter(stored) == Counter(self._filed + self._events)
        for name, model in {"shop": self._model, "trial": self._candidate}.items():
            if model:
                expected = self._expected(model)
                assert self._served(self._shop.url, name) == expected
                until(lambda: self._served(self._replica.url, name) == expected)  # noqa: B023

    def _expected(self, model):
        histories = {user: Counter() for user in USERS}
        for user, item, value in self._trained_on[model] + self._events:
            histories.get(user, Counter())[item] += value
        cheap = sorted(item for item, price in self._prices.items() if price in (0, 1))
        return model, cheap, {user: dict(own) or None for user, own in histories.items()}

    def _served(self, url, name):
        with Client(url) as client, suppress(ApiError):
            found = client.recommend(name, "nobody", 100, where={"price": [0, 1]})
            histories = {user: served_history(url, user, name) for user in USERS}
            return found.model, sorted(found.results[0].items), histories

    def _rows(self):
        choice = self._random.choice
        return [(choice(USERS), choice(ITEMS), choice([1, 2, 3])) for _ in range(4)]


STEPS = [name for name in vars(Operator) if not name.startswith("_")]
USUAL = [name for name in STEPS if not name.startswith("rest")]


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("seed", "turns"), [(0, 2), *(pytest.param(n, 8, marks=pytest.mark.heavy) for n in (1, 2, 3))]
)
def test_the_master_and_a_replica_agree_with_what_was_acknowledged(seed, turns, tmp_path):
    steps = STEPS + turns * USUAL
    random.Random(seed).shuffle(steps)
    with Shop() as shop, shop.client() as client, shop.replica() as replica:
        operator = Operator(shop, client, replica, seed, tmp_path)
        for step in steps:
            print(step)
            getattr(operator, step)()
            operator._check()
        assert "Traceback" not in shop.master.log.read_text()
