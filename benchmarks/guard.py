"""What `refresh --guard` stops: real ratings cut into days, as they are and spoilt in four ways."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import coo_array, load_npz

from benchmarks.harness import Figure, Setup, print_table
from coded_als import Client, JobFailed, local_cluster

_Days = tuple[pl.DataFrame, list[pl.DataFrame]]  # the first upload, and each day's rows
_FLOOD_ROWS = 3000


def _times_100(day: pl.DataFrame, _: pl.DataFrame) -> pl.DataFrame:
    return day.with_columns(pl.col("rating") * 100)


def _swapped(day: pl.DataFrame, _: pl.DataFrame) -> pl.DataFrame:
    return day.with_columns(user="item", item="user")


def _shuffled(day: pl.DataFrame, _: pl.DataFrame) -> pl.DataFrame:
    return day.with_columns(pl.col("item").shuffle(0))


def _flooded(day: pl.DataFrame, old: pl.DataFrame) -> pl.DataFrame:
    flood = (
        old.unique("item", maintain_order=True)
        .sample(fraction=1, shuffle=True, seed=0)
        .head(_FLOOD_ROWS)
    )
    return pl.concat([day, flood.with_columns(user=pl.lit(10**7, day["user"].dtype))])


SPOILERS: dict[str, Callable[[pl.DataFrame, pl.DataFrame], pl.DataFrame]] = {
    "values × 100": _times_100,
    "swapped columns": _swapped,
    "shuffled items": _shuffled,
    "a flood": _flooded,
}


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    rows = []
    with local_cluster(2) as url, Client(url) as client:
        for number, (what, (first, days), options) in enumerate(cuts(setup)):
            stopped = _stops(client, f"shop{number}", first, days, options)
            sizes = f"{min(map(len, days)):,} to {max(map(len, days)):,}"
            rows.append([what, len(days), sizes, *(stopped[k] for k in ("ordinary", *SPOILERS))])
            yield Figure(f"{what}: ordinary days stopped", stopped["ordinary"] / len(days), 0.05)
    print_table(["data", "days", "rows a day", "ordinary", *SPOILERS], rows)


def cuts(setup: Setup) -> Iterator[tuple[str, _Days, dict[str, Any]]]:
    if path := setup.public("ml-latest-small/ratings.csv"):
        films = pl.read_csv(path, new_columns=["user", "item", "rating", "time"]).sort("time")
        first, last = films.head(-20_000), films.tail(20_000)
        yield (
            "ml-latest-small, by time",
            (first, [*last.iter_slices(1000)]),
            {"objective": "implicit"},
        )
        weeks = last.with_columns(week=pl.col("time") // (7 * 86_400)).partition_by(
            "week", include_key=False
        )
        yield "the same, its last weeks", (pl.concat([first, *weeks[:-40]]), weeks[-40:]), {}
        mixed = films.sample(fraction=1, shuffle=True, seed=0)
        days = [*mixed.tail(20_000).iter_slices(1000)]
        yield "the same, at random", (mixed.head(-20_000), days), {"objective": "explicit"}
    if path := setup.public("gowalla/train.npz"):
        cells = coo_array(load_npz(path))
        columns = {"user": cells.row, "item": cells.col, "rating": np.ones(cells.nnz)}
        mixed = pl.DataFrame(columns).sample(fraction=1, shuffle=True, seed=0)
        days = [*mixed.tail(100_000).iter_slices(5000)]
        yield "Gowalla, at random", (mixed.head(-100_000), days), {"rank": 16}


def _stops(
    client: Client,
    name: str,
    first: pl.DataFrame,
    days: list[pl.DataFrame],
    options: dict[str, Any],
) -> Counter[str]:
    """Return how many days of each kind were stopped. Only the ordinary ones are ever served."""

    def is_stopped(rows: pl.DataFrame, candidate: str | None) -> bool:
        try:
            client.refresh(name, rows, guard=True, candidate=candidate)
        except JobFailed as failure:
            if not failure.job.findings:
                raise
            return True
        return False

    client.fit(first, name=name, **options)
    stopped = Counter[str]()
    for day in days:
        stopped.update(k for k, spoil in SPOILERS.items() if is_stopped(spoil(day, first), "trial"))
        if is_stopped(day, None):
            stopped["ordinary"] += 1
            client.refresh(name, day)
        client.prune(keep=1)
    return stopped
