"""The public logs that `learn` is measured on, each with its protocol.

Every task also has a validation form, which is cut from its training events in the same way.
Constants are chosen on that form, and never on the test events.
"""

import gzip
import lzma
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import coo_array, load_npz

from benchmarks.harness import Setup

_FORTNIGHT = timedelta(days=14)


@dataclass(frozen=True)
class Task:
    train: pl.DataFrame
    test: pl.DataFrame
    metric: str = "ndcg"
    k: int = 10
    repeats: bool = False
    options: dict[str, Any] = field(default_factory=dict)  # for `learn` and for `tune` alike


def online_retail(data: Path, validation: bool) -> Task:
    """Customers' lines with a positive quantity: the 14 days from 2011-11-11."""
    text = lzma.decompress((data / "online-retail/online_retail.csv.xz").read_bytes())
    lines = pl.read_csv(text, infer_schema=False)
    lines = lines.filter(pl.col("CustomerID").is_not_null(), pl.col("Quantity").cast(float) > 0)
    time = pl.col("InvoiceDate").str.to_datetime()
    log = lines.select(user="CustomerID", item="StockCode", time=time, basket="InvoiceNo")
    return _next_fortnight(log, datetime(2011, 11, 11), validation)


def complete_journey(data: Path, validation: bool) -> Task:
    """A grocer's items that were bought 50 times before 2017-12-01: the 14 days from there."""
    lines = pl.read_parquet(data / "complete-journey/transactions.parquet")
    log = lines.filter(pl.col("quantity") > 0).select(
        user="household_id", item="product_id", time="transaction_timestamp", basket="basket_id"
    )
    cutoff = datetime(2017, 12, 1)
    log = log.filter((pl.col("time") < cutoff).sum().over("item") >= 50)
    return _next_fortnight(log, cutoff, validation)


def movielens_by_date(data: Path, validation: bool) -> Task:
    """The newest tenth of the ratings."""
    log = _movielens(data)
    for _ in range(1 + validation):
        is_later = pl.col("time") > pl.col("time").quantile(0.9)
        log, test = log.filter(~is_later), log.filter(is_later)
    return Task(log, test)


def movielens_last_item(data: Path, validation: bool) -> Task:
    return _last_item(_movielens(data), validation, {"next": 1})


def beauty(data: Path, validation: bool) -> Task:
    text = gzip.decompress((data / "beauty/beauty.txt.gz").read_bytes())
    log = pl.read_csv(text, separator=" ", has_header=False, new_columns=["user", "item"])
    return _last_item(log, validation, {"next": 1, "ordered": True})


def gowalla(data: Path, validation: bool) -> Task:
    cells = (coo_array(load_npz(data / f"gowalla/{name}.npz")) for name in ("train", "test"))
    train, test = (pl.DataFrame({"user": each.row, "item": each.col}) for each in cells)
    if validation:
        is_held = np.random.default_rng(1).random(len(train)) < 0.15
        train, test = train.filter(~is_held), train.filter(is_held)
    return Task(train, test, "recall", 20)


TASKS: dict[str, Callable[[Path, bool], Task]] = {
    "Online Retail": online_retail,
    "Complete Journey": complete_journey,
    "MovieLens by date": movielens_by_date,
    "MovieLens, last item": movielens_last_item,
    "Beauty, last item": beauty,
    "Gowalla": gowalla,
}


def tasks_of(setup: Setup, validation: bool = False) -> Iterator[tuple[str, Task]]:
    """Yield the tasks whose data is there."""
    for name, make in TASKS.items():
        try:
            yield name, make(setup.data or setup.scratch, validation)
        except FileNotFoundError as error:
            print(f"Left out {name}: {error}")


def carts_of(task: Task) -> list[tuple[list[str], str]]:
    """Return the test baskets of 3 to 10 items, each as a cart and one hidden item."""
    baskets = task.test.group_by("basket").agg(pl.col("item").cast(str).unique().sort())
    random, found = np.random.default_rng(0), []
    for items in baskets.sort("basket")["item"].to_list():
        if 3 <= len(items) <= 10:
            hidden = items.pop(random.integers(len(items)))
            found.append((items, hidden))
    return found


def _movielens(data: Path) -> pl.DataFrame:
    names = ["user", "item", "rating", "time"]
    log = pl.read_csv(data / "ml-latest-small/ratings.csv", new_columns=names)
    log = log.sample(fraction=1, shuffle=True, seed=0)  # the file orders ties by id
    return log.sort("user", "time", maintain_order=True)


def _next_fortnight(log: pl.DataFrame, cutoff: datetime, validation: bool) -> Task:
    cutoff -= _FORTNIGHT * validation
    test = log.filter(pl.col("time").is_between(cutoff, cutoff + _FORTNIGHT, "left"))
    return Task(log.filter(pl.col("time") < cutoff), test, repeats=True)


def _last_item(log: pl.DataFrame, validation: bool, options: dict[str, Any]) -> Task:
    is_last = pl.int_range(pl.len()).over("user") == pl.len().over("user") - 1
    for _ in range(1 + validation):
        log, test = log.filter(~is_last), log.filter(is_last)
    return Task(log, test, options=options)
