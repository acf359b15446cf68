"""Sixty days of a shop with twenty names, against its second day and against a fresh start.

Each day every name gets events and changes of stock, is asked for lists, and is refreshed. Every
seventh day, and so on the last, `prune` keeps one model of each name.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Figure, Setup, in_turn, process_of, ratio
from benchmarks.load import wrk
from coded_als import Client, CodedALSError
from coded_als.loopback.cluster import Cluster

_DAYS, _NAMES, _USERS, _ITEMS, _ROWS = 60, 20, 300, 2000, 20_000
_DAILY_EVENTS, _DAILY_CELLS = 200, 100  # of each name


class _Shop:
    """A master with one worker, and a replica."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self.folders = {"master": folder / "master", "replica": folder / "replica"}
        settings = {"DATA_DIR": self.folders["master"], "THREADS": 1}
        cluster = stack.enter_context(Cluster(1, settings=settings))
        replica = cluster.add_service("serving_service", 0)
        replica.settings = {"URL": cluster.url, "DATA_DIR": self.folders["replica"], "THREADS": 1}
        replica.start()
        self.services = {"master": cluster.master, "replica": replica}
        self.master, self.replica = (
            stack.enter_context(Client(each.address)) for each in self.services.values()
        )
        self.names, self._random = list[str](), np.random.default_rng(0)

    def open(self, name: str, rows: pl.DataFrame | None = None) -> None:
        self.master.upload(self._rows(_ROWS) if rows is None else rows, name=name, duplicates="sum")
        self.master.train(name, name=name, rank=16, max_iterations=2, stragglers=0)
        self.names.append(name)

    def play(self, day: int) -> None:
        for name in self.names:
            self.send_events(name, _DAILY_EVENTS, day)
            self.restock(name, self._random.choice(_ITEMS, _DAILY_CELLS, replace=False).tolist())
        self.ask()
        for name in self.names:
            self.master.refresh(name, key=f"day {day}")
        if day % 7 == _DAYS % 7:
            self.master.prune(keep=1)

    def send_events(self, name: str, count: int, day: int = 0) -> None:
        rows = self._rows(count).with_columns(id=pl.format(f"{day}/{{}}", pl.row_index()))
        for part in rows.iter_slices(5000):
            self.master.send_events(name, part.to_dicts())

    def restock(self, name: str, items: list[int]) -> None:
        prices = self._random.integers(10_000, size=len(items)) / 100
        cells = zip(items, prices.tolist(), strict=True)
        self.master.update_items(name, [{"item": item, "price": price} for item, price in cells])

    def ask(self) -> None:
        """Wait until the replica has every name's model, and ask both for some filtered lists."""
        deadline = time.monotonic() + 120
        for name in self.names:
            while self._served(name) != self.master.model(name).id:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the replica does not serve {name}")
                time.sleep(0.05)
            for client in (self.master, self.replica):
                client.recommend(name, list(range(50)), exclude=["0"])

    def latency(self, service: str) -> float:
        url = f"http://{self.services[service].address}/v1/models/{self.names[0]}/recommend"
        bodies = [{"users": [user], "where": {"price": {"lt": 50}}} for user in range(_USERS)]
        return 1 / wrk(url, bodies, clients=1, seconds=1).rate

    def memory(self, service: str) -> int:
        first = process_of(self.services[service])
        return sum(each.memory_full_info().uss for each in (first, *first.children(True)))

    def disk(self, service: str) -> int:
        files = (path.stat() for path in self.folders[service].rglob("*") if path.is_file())
        return sum({file.st_ino: file.st_size for file in files}.values())

    def cpu(self) -> float:
        first = [process_of(each) for each in self.services.values()]
        return sum(sum(p.cpu_times()[:2]) for each in first for p in (each, *each.children(True)))

    def _served(self, name: str) -> str | None:
        try:
            return self.replica.recommend(name, "0").model
        except CodedALSError:
            return None

    def _rows(self, count: int) -> pl.DataFrame:
        users, items = self._random.integers(_USERS, size=count), self._random.random(count) ** 2
        return pl.DataFrame({"user": users, "item": (items * _ITEMS).astype(int), "value": 1})


@contextmanager
def _shop(setup: Setup, names: int = 0, days: int = 0) -> Iterator[_Shop]:
    with ExitStack() as stack:
        shop = _Shop(stack, setup.scratch / f"shop-{time.time_ns()}")
        for number in range(names):
            shop.open(f"shop{number}")
        for day in range(1, days + 1):
            shop.play(day)
        yield shop


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    for what, work in _GROWING.items():
        costs = [_cost(setup, work, times) for times in (10, 1)]
        yield ratio(f"CPU time for ten times the {what}", costs[:1], costs[1:], at_most=12)
    with _shop(setup, _NAMES, _DAYS) as old, _shop(setup, _NAMES, 2) as young:
        old.ask()
        with _shop(setup) as fresh:
            for name in old.names:
                fresh.open(name, old.master.events(name).select("user", "item", "value"))
                fresh.restock(name, list(range(_ITEMS)))
            fresh.ask()
            for service in old.services:
                for size in (_Shop.memory, _Shop.disk):
                    ours, least = (size(shop, service) / 2**20 for shop in (old, fresh))
                    what = f"the {service}'s {size.__name__} on day {_DAYS} / at a fresh start"
                    yield Figure(what, ours / least, 1.5, detail=f"{ours:.0f} / {least:.0f} MiB")
        young.ask()
        for service in old.services:
            times = in_turn(setup.repeats, *(partial(s.latency, service) for s in (old, young)))
            yield ratio(f"the {service}'s latency on day {_DAYS} / day 2", *times, at_most=1.2)


def _cost(setup: Setup, work: Callable[[_Shop, int], None], times: int) -> float:
    """Return the CPU time of the master and the replica for this work."""
    with _shop(setup, 1, 1) as shop:
        shop.ask()
        before = shop.cpu()
        work(shop, times)
        shop.ask()
        return shop.cpu() - before


def _label(shop: _Shop, items: int, labels: int) -> None:
    for first in range(0, items, 1000):
        cells = (
            {"item": item, "tags": ["all", *(f"{item}-{label}" for label in range(labels))]}
            for item in range(first, first + 1000)
        )
        shop.master.update_items("shop0", cells)
        shop.master.recommend("shop0", "0", where={"tags": "all"})


def _take_in_events(shop: _Shop, times: int) -> None:
    shop.send_events("shop0", 20_000 * times)
    shop.master.refresh("shop0")
    shop.master.prune(keep=1)


def _add_names(shop: _Shop, times: int) -> None:
    for number in range(4 * times):
        shop.open(f"more{number}")
    del shop.names[0]
    shop.play(_DAYS)


_GROWING: dict[str, Callable[[_Shop, int], None]] = {
    "items": lambda shop, times: _label(shop, 5000 * times, 3),
    "labels": lambda shop, times: _label(shop, 5000, 3 * times),
    "events": _take_in_events,
    "names": _add_names,
}
