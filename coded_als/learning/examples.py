"""Turns queries into the ranker's examples, by the same code that serves."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.resources import threads_allowed
from coded_als.kernels.candidates import BARRED
from coded_als.kernels.runner import ONE_BLAS_THREAD
from coded_als.learning.folds import Queries
from coded_als.recommenders.learnt import Described, Learnt
from coded_als.recommenders.learnt.histories import MOST_EVENTS, Histories, spans
from coded_als.recommenders.learnt.ranker import Scaler
from coded_als.recommenders.learnt.timelines import Timelines

_SCALED_BY = 500  # the features of this many first queries set the scaler
_LONGEST_CART = 10
STEP = 2**-11  # inputs are kept as 16-bit integers, which NumPy converts faster than float16
_MOST_INPUT = 15  # standard deviations, which those integers can hold
# This share of the queries keeps only a few last events, as a visitor's history would have.
_VISITORS, _LONGEST_VISIT = 0.15, 5
_MOST_THREADS = 8  # each holds a batch's arrays, and more would wait for the interpreter
_EMPTY = -1  # in place of a label

# A batch's users, its candidates with their features, and the right answers as histories × items.
_Batch = tuple[Array, Described, Array]
_Task = Callable[[], _Batch | None]


@dataclass
class Examples:
    """Queries whose candidates have a right answer among them."""

    scaler: Scaler | None = None
    owners: list[str] = field(default_factory=list)  # the name of each feature's signal
    inputs: list[Array] = field(default_factory=list)  # features × candidates, in units of STEP
    labels: list[Array] = field(default_factory=list)  # for each candidate: 1, 0 or -1 if empty
    users: list[int] = field(default_factory=list)
    answers: list[int] = field(default_factory=list)  # how many, among the candidates or not

    def add(self, tasks: Iterator[_Task], check: Callable[[], None]) -> None:
        """Run these tasks, and keep their examples. `check` is called between them."""
        waiting: list[tuple[Array, Array, Array, Array]] = []
        for users, found, answers in filter(None, _results(tasks)):
            check()
            items, self.owners = found.candidates.items, found.owners
            labels = np.where(items < 0, _EMPTY, np.take_along_axis(answers, items, 1))
            kept = (labels > 0).any(axis=1)
            waiting.append(
                (users[kept], found.features[:, kept], labels[kept], answers[kept].sum(axis=1))
            )
            if self.scaler or sum(len(each[0]) for each in waiting) >= _SCALED_BY:
                self._keep(waiting)
        self._keep(waiting)

    def _keep(self, waiting: list[tuple[Array, Array, Array, Array]]) -> None:
        if not self.scaler and any(len(each[0]) for each in waiting):
            self.scaler = _scaler(np.hstack([f[:, labels >= 0] for _, f, labels, _ in waiting]))
        for users, features, labels, answers in waiting if self.scaler else ():
            assert self.scaler
            inputs = self.scaler(features.reshape(len(features), -1)).reshape(features.shape)
            self.inputs += list((inputs / STEP).transpose(1, 0, 2).astype(np.int16, order="C"))
            self.labels += list(labels.astype(np.int8))
            self.users += users.tolist()
            self.answers += answers.tolist()
        waiting.clear()


def list_batches(
    model: Learnt, timelines: Timelines, queries: Queries, seed: int
) -> Iterator[_Task]:
    """Yield tasks that each find some queries' candidates."""
    random = np.random.default_rng(seed)
    for some in panels(len(queries.users), 1, model.batch_size):
        own = queries.take(some)
        past, starts = spans(timelines.starts[own.users], own.ends)
        later, bounds = spans(own.ends, own.stops)
        seen = _marks(model, timelines.items[past], starts)
        barred = np.zeros_like(seen) if model.repeats else seen
        answers = _marks(model, timelines.items[later], bounds)
        visits = own.ends - random.integers(1, _LONGEST_VISIT + 1, len(own.ends))
        visits[random.random(len(visits)) >= _VISITORS] = 0
        past, starts = spans(np.maximum(timelines.starts[own.users], visits), own.ends)
        events = past, starts, timelines.times[past]
        yield partial(_described, model, timelines, own.users, events, barred, answers)


def cart_batches(model: Learnt, timelines: Timelines, carts: Queries, seed: int) -> Iterator[_Task]:
    """Yield tasks that take some items of each basket as a cart, and its others as the answers.

    Half of the carts come with their user's history, and half are nobody's.
    """
    random, times = np.random.default_rng(seed), timelines.times
    for some in panels(len(carts.users), 1, model.batch_size):
        own, pasts, hidden, when, sizes = carts.take(some), [], [], [], []
        for user, first, stop in zip(*own, strict=True):
            basket = first + random.permutation(stop - first)
            size = random.integers(1, min(_LONGEST_CART, len(basket) - 1) + 1)
            past = np.arange(timelines.starts[user] if random.random() < 0.5 else first, first)
            pasts.append(np.append(past, basket[:size]))
            when.append(
                np.append(times[past], np.full(size, max(times[first], model.traits.now) + 1))
            )
            hidden.append(basket[size:])
            sizes.append(size)
        starts, bounds = (np.cumsum([0, *map(len, each)]) for each in (pasts, hidden))
        past = np.concatenate(pasts)
        in_cart, cart_starts = spans(starts[1:] - sizes, starts[1:])
        barred = _marks(model, timelines.items[past[in_cart]], cart_starts)
        barred |= False if model.repeats else _marks(model, timelines.items[past], starts)
        answers = _marks(model, timelines.items[np.concatenate(hidden)], bounds)
        events = past, starts, np.concatenate(when)
        yield partial(_described, model, timelines, own.users, events, barred, answers)


def _described(
    model: Learnt,
    timelines: Timelines,
    users: Array,
    events: tuple[Array, Array, Array],
    barred: Array,
    answers: Array,
) -> _Batch | None:
    """Return the batch, unless no history has an item that the model knows."""
    positions, starts, times = events
    owners = np.arange(len(users)).repeat(np.diff(starts))
    is_kept = model.is_known_item[timelines.items[positions]]
    met = np.append(0, is_kept.cumsum())
    is_kept &= met[starts[1:]][owners] - met[1:] < MOST_EVENTS
    sizes = np.bincount(owners[is_kept], minlength=len(users))
    if not (has_history := sizes > 0).any():
        return None
    positions, starts = positions[is_kept], np.append(0, sizes[has_history].cumsum())
    own = timelines.items[positions], timelines.values[positions], times[is_kept]
    barred = barred[has_history] | ~model.is_known_item
    places = model.free_places(len(barred), np.zeros(0, int))
    places[barred] = BARRED
    found = model.describe(Histories(starts, *own, model.traits, len(model.item_ids)), places)
    return users[has_history], found, answers[has_history] & ~barred


def _results(tasks: Iterator[_Task]) -> Iterator[_Batch | None]:
    """Yield the tasks' results in order, with only as many under way as there are threads."""
    threads, running = min(threads_allowed(), _MOST_THREADS), deque[Future[_Batch | None]]()
    with ONE_BLAS_THREAD, ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (each.result() for each in running)


def _marks(model: Learnt, items: Array, starts: Array) -> Array:
    """Return a mask with a row for each range of these items, and a column for each item."""
    marks = np.zeros((len(starts) - 1, len(model.item_ids)), bool)
    marks[np.arange(len(marks)).repeat(np.diff(starts)), items] = True
    return marks


def _scaler(features: Array) -> Scaler:
    sizes = [np.median(own) if len(own := np.abs(row[row != 0])) else 1 for row in features]
    scaler = Scaler.plain(np.array(sizes))
    inputs = scaler(features)
    # A feature that hardly varied here must not be blown up where it does.
    scaler = scaler._replace(
        means=inputs.mean(axis=1), deviations=inputs.std(axis=1).clip(min=0.05)
    )
    inputs = scaler(features)
    # The margin keeps the order among the few candidates that are beyond this sample's.
    lows, highs = inputs.min(axis=1) - 1, inputs.max(axis=1) + 1
    return scaler._replace(lows=lows.clip(min=-_MOST_INPUT), highs=highs.clip(max=_MOST_INPUT))
