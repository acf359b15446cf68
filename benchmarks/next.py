"""How well each user's last item is foretold, beside two baselines and a sequential peer.

A last item that no model knows counts as a miss. Everything here runs with no cluster.
"""

import gzip
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_array

import coded_als
from benchmarks.harness import ROOT, Figure, Setup, in_turn, print_table
from benchmarks.plots import plot
from coded_als import Model

_PEER = ROOT / ".venv" / "sequential" / "bin" / "python"
_MOST_USERS = 8000
_Lists = Sequence[Sequence[int]]


class Task:
    """Entries in order, without each user's last; and those of a sample of users, as the test."""

    def __init__(self, rows: pl.DataFrame) -> None:
        is_last = pl.int_range(pl.len()).over("user") == pl.len().over("user") - 1
        self.train, test = rows.filter(~is_last), rows.filter(is_last)
        self.test = test.sample(min(len(test), _MOST_USERS), seed=0)
        self.reading: dict[str, Any] = {} if "time" in rows.columns else {"ordered": True}
        self.users: list[int] = self.test["user"].to_list()

    def tuned(self, **options: Any) -> tuple[Model, float]:
        started = time.perf_counter()
        return coded_als.tune(self.train, **self.reading, **options), time.perf_counter() - started

    def lists_of(self, model: Model, **options: Any) -> _Lists:
        return [list(map(int, r.items)) for r in model.recommend_many(self.users, **options)]

    def ndcg(self, lists: _Lists) -> float:
        pairs = zip(map(list, lists), self.test["item"], strict=True)
        return statistics.mean(
            1 / np.log2(own.index(item) + 2) if item in own else 0.0 for own, item in pairs
        )

    def baseline(self, *, by_neighbours: bool) -> _Lists:
        """Return the most popular unseen items, or those nearest the last one by their users."""
        cells = self.train["user"].to_numpy(), self.train["item"].to_numpy()
        matrix = csr_array((np.ones(len(self.train), np.float32), cells))
        by_item, counts = matrix.T.tocsr(), np.bincount(cells[1])
        last, lists = dict(zip(*cells, strict=True)), []
        for user in self.users:
            scores = 1e-9 * counts.astype(float)
            if by_neighbours:
                shared = (by_item[[last[user]]] @ matrix).toarray()[0]
                scores += shared / np.sqrt(counts + 10)  # a cosine, shrunk where users are few
            scores[matrix.indices[matrix.indptr[user] : matrix.indptr[user + 1]]] = -1
            best = np.argpartition(-scores, 10)[:10]
            lists.append(best[np.argsort(-scores[best])].tolist())
        return lists

    def by_peer(self, folder: Path, seconds: float) -> _Lists:
        np.save(folder / "train.npy", self.train.select("user", "item").to_numpy().T)
        np.save(folder / "users.npy", self.users)
        script = Path(__file__).with_name("sasrec.py")
        subprocess.run([_PEER, "-P", script, folder, str(seconds)], check=True, timeout=3600)
        return list(np.load(folder / "lists.npy").tolist())


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    tasks, table = {}, []
    if path := setup.public("ml-latest-small/ratings.csv"):
        films = pl.read_csv(path, new_columns=["user", "item", "rating", "time"])
        films = films.sample(fraction=1, shuffle=True, seed=0)  # the file orders ties by id
        tasks["ml-latest-small"] = Task(films.sort("user", "time", maintain_order=True)), 0.06
        coded_als.tune(films.head(5000), next=1)  # so that no timing includes compiling
        mixed = Task(films.with_columns(pl.col("time").shuffle(0)).sort("user", "time"))
        ours, plain = (mixed.ndcg(mixed.lists_of(mixed.tuned(next=n)[0])) for n in (1, None))
        yield Figure("times shuffled: NDCG@10 with next / without", ours / plain, at_least=1)
    if path := setup.public("beauty/beauty.txt.gz"):
        text = gzip.decompress(path.read_bytes())
        rows = pl.read_csv(text, separator=" ", has_header=False, new_columns=["user", "item"])
        tasks["beauty"] = Task(rows), 0.033
    for name, (task, least) in tasks.items():
        (model, seconds), (unordered, usual) = task.tuned(next=1), task.tuned()
        lists = [task.lists_of(model), task.lists_of(unordered)]
        lists += [task.baseline(by_neighbours=is_so) for is_so in (False, True)]
        lists += [task.by_peer(setup.scratch, seconds)] if _PEER.exists() else []
        table.append([name, *(f"{task.ndcg(each):.4f}" for each in lists)])
        detail = str(model.options.model_dump(exclude_defaults=True))
        yield Figure(f"{name}: NDCG@10", task.ndcg(lists[0]), at_least=least, detail=detail)
        detail = f"{seconds:.0f} s against {usual:.0f} s"
        yield Figure(
            f"{name}: the search's time / a plain one's", seconds / usual, 2, detail=detail
        )
        if name == "ml-latest-small":
            yield from _requests(setup, task, model)
            _draw(task, model)
    print_table(["NDCG@10", "next=1", "plain", "popular", "neighbours", "SASRec"], table)


def _requests(setup: Setup, task: Task, model: Model) -> Iterator[Figure]:
    options = model.options.model_dump(include={"rank", "binary", "item_damping", "precision"})
    plain, history = coded_als.fit(task.train, **options), model.item_ids[:30].tolist()

    def seconds(ask: Callable[[Model, int], object], asked: Model) -> float:
        started = time.perf_counter()
        for user in task.users[:300]:
            ask(asked, user)
        return time.perf_counter() - started

    asks: dict[str, Callable[[Model, int], object]] = {
        "a user": lambda asked, user: asked.recommend(user),
        "a history": lambda asked, _: asked.recommend_for_history(history),
    }
    for what, ask in asks.items():
        times = in_turn(setup.repeats, *(partial(seconds, ask, each) for each in (model, plain)))
        value = statistics.median(np.divide(times[0], times[1]))
        yield Figure(f"a request for {what} / on a plain model of that rank", value, 1.2)


def _draw(task: Task, model: Model) -> None:
    options = model.options.model_dump(exclude_defaults=True, exclude={"popularity"})
    curves = {
        "popularity": {
            power: task.lists_of(coded_als.fit(task.train, popularity=power, **options))
            for power in (0.2, 0, -0.2, -0.4, -0.6, -0.9)
        },
        "variety": {v: task.lists_of(model, variety=v) for v in (0, 0.3, 0.5, 0.7, 0.9)},
    }
    panel = {"title": "The next film", "xlabel": "items in some list", "ylabel": "NDCG@10"}
    with plot("coverage", panel) as [axes]:
        for name, curve in curves.items():
            points = [(len(np.unique(lists)), task.ndcg(lists)) for lists in curve.values()]
            axes.plot(*zip(*points, strict=True), marker="o", label=name)
            for value, point in zip(curve, points, strict=True):
                axes.annotate(f"{value:g}", point, (3, 4), textcoords="offset points", fontsize=7)
