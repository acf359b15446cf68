"""A small shop's ratings, replicas as real processes, and a user's fit from its definition."""

import time
from contextlib import contextmanager, suppress

import httpx
import numpy as np
import polars as pl

from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.support.objectives import solve_row, solve_side, stars
from tests.support.processes import until

QUICK = {"rank": 4, "max_iterations": 3}


def user(number):
    """An id that no other bytes in a file are likely to equal."""
    return f"customer-{number:03}@shop"


def ratings(seed=0):
    table = stars(40, 30, seed=seed)
    users, items = np.nonzero(np.isfinite(table))
    return pl.DataFrame(
        {
            "user": [user(n) for n in users],
            "item": [f"i{n}" for n in items],
            "rating": table[users, items].clip(1),
            "timestamp": 1_700_000_000 + 100 * np.arange(len(users)),
        }
    )


def history_in(frame, name):
    return dict(frame.filter(pl.col("user") == name).select("item", pl.nth(2)).rows())


def http_to(url, token=None):
    headers = {"authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=30, verify=False)


def served_history(url, name, model="shop", token=None):
    """A user's items and values as the master or a replica has them, or None."""
    with http_to(url, token) as http:
        answer = http.get(f"/v1/models/{model}/history", params={"user": name, "n": 1000})
    assert answer.status_code in (200, 404), answer.text
    found = answer.json()
    return dict(zip(found["items"], found["values"], strict=True)) if answer.is_success else None


def best_by_definition(model, history, n=10):
    """The list of a user with this history, by weighted least squares against the model's items."""
    row = np.array([[history.get(item, np.nan) for item in model.item_ids]])
    data, options, factors = model._data, model.options, model.item_factors.astype(float)
    if options.objective == "full":
        weights = data.item_counts ** (-2.0 * options.item_damping)
        penalties = [options.regularization] * options.rank
        scores = factors @ solve_row(weights, np.nan_to_num(row[0]), factors, penalties)
    else:
        mean = data.training.mean if options.objective == "explicit" else 0
        [vector], [bias] = solve_side(row, factors, data.item_biases, mean, options)
        scores = factors @ vector + bias + mean + data.item_biases
    order = [n for n in np.argsort(-scores) if np.isnan(row[0, n])][:n]
    return model.item_ids[order].tolist(), scores[order]


def files_holding(folder, text):
    """The files with this text in any encoding that the product uses."""
    forms, found = [text.encode(each) for each in ("utf-8", "utf-32-le")], []
    try:
        paths = list(folder.rglob("*"))
    except FileNotFoundError:  # a running service renamed or removed a folder meanwhile
        return files_holding(folder, text)
    for path in paths:
        with suppress(FileNotFoundError, IsADirectoryError):
            content = path.read_bytes()
            found += [path] * any(form in content for form in forms)
    return found


class Shop(Cluster):
    """A master and one worker, to which replicas can be added."""

    def __init__(self, **settings):
        super().__init__(1, settings=settings)

    def add_replica(self, **settings):
        replica = self.add_service("serving_service", 0)
        replica.url, replica.folder = f"http://{replica.address}", self._scratch / replica.address
        replica.settings = {"URL": self.url, "DATA_DIR": replica.folder} | settings
        replica.start()
        return replica

    @contextmanager
    def replica(self, **settings):
        replica = self.add_replica(**settings)
        try:
            wait_until_ready(replica)
            yield replica
            assert "Traceback" not in replica.log.read_text()
        finally:
            replica.stop(5)
            self._services.remove(replica)

    def wait_until_master_is_ready(self):
        self.master.url = self.url
        wait_until_ready(self.master)

    def client(self, **options):
        return Client(self.url, timeout=60, **options)


def wait_until_ready(replica):
    def is_ready():
        replica.check()
        with suppress(httpx.HTTPError), http_to(replica.url) as http:
            return http.get("/readyz").is_success

    until(is_ready, 60)


def wait_until_level(replica):
    """Wait until the replica has, and serves, all that the master has now."""
    for _ in range(3):
        since = time.time()
        until(lambda: (replica.folder / "synced").stat().st_mtime > since)  # noqa: B023
