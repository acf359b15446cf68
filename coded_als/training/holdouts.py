"""The ways to hold events out of training. `validation` chooses among them by a job's options.

Events are split first, and each side is merged afterwards. So a later repeat of a pair neither
takes the pair out of training, nor changes its value there.

Each function returns a `Prepared` whose `test` has the held-out entries, and whose `selection` has
new steps, so that caches and checkpoints can tell its training entries from any others.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.scratch import compact
from coded_als.data.events import Events, Seed
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.solvers.prepared import Prepared


def without_share(data: Prepared, share: float, seed: Seed, rule: str) -> Prepared:
    """Hold out this fraction of the events: at random, or each user's latest, as `rule` says."""
    events = data.events
    held = data.ratings.scratch.empty(len(events), bool)
    if rule == "latest" and data.times is not None:
        _mark_latest(held, events, _latest_share(events.cells, share), seed)
    else:
        _mark_at_random(held, share, seed)
    return without(data, held, share, seed, rule)


def without_last(
    data: Prepared, counts: Array | int, seed: Seed, name: Hashable, *, in_baskets: bool = False
) -> Prepared:
    """Hold out each user's latest `counts` events or baskets, but never all.

    `name` stands for `counts`.
    """
    held = data.ratings.scratch.empty(len(data.events), bool)
    _mark_latest(held, data.events, np.asarray(counts), seed, in_baskets)
    return without(data, held, "last", name, seed, *["baskets"] * in_baskets)


def without_later(
    data: Prepared,
    time: float,
    until: float,
    count: int | None,
    seed: Seed,
    *,
    in_baskets: bool = False,
) -> Prepared:
    """Hold out all events after `time`, and test on those up to `until`.

    With `count`, the test has only each user's first `count` of them, or of their baskets.
    """
    events, scratch = data.events, data.ratings.scratch
    times = events.times
    assert times is not None
    held = scratch.mapped(times, lambda part: part > time, bool)
    is_tested = scratch.mapped(times, lambda part: (part > time) & (part <= until), bool)
    if held.all() or not is_tested.any():
        raise Problem(
            f"the cutoff {_written(time)} leaves nothing to {'train' if held.all() else 'test'} on"
            f"{' within the horizon' * bool(held.any() and not held.all())}: the times run "
            f"from {_written(np.fmin.reduce(times))} to {_written(np.fmax.reduce(times))}"
        )
    test = events.where(is_tested, True, scratch)
    if count:
        is_near = scratch.empty(len(test), bool)
        for users, order in test.in_time_order(seed):
            is_near[order] = _turns(test, users, order, in_baskets)[0] < count
        test = test.where(is_near, True, scratch)
    return _split(data, events.where(held, False, scratch), test, "until", time)


def without(data: Prepared, held: Array, *steps: Hashable) -> Prepared:
    """Hold out the events that the mask `held` marks. `steps` must identify that mask."""
    kept, test = (data.events.where(held, each, data.ratings.scratch) for each in (False, True))
    return _split(data, kept, test, *steps)


def dropping(data: Prepared, held: Array, *steps: Hashable) -> Prepared:
    """Leave out the events that the mask `held` marks, and make no test of them."""
    return _split(data, data.events.where(held, False, data.ratings.scratch), None, *steps)


def training_alone(data: Prepared) -> Prepared:
    """Return the training events as a dataset of their own, with no user or item that has none.

    Otherwise an id that only the held-out events have would change the shape of the matrix, and so
    the random factors that training starts from.
    """
    whole, (has_user, has_item) = data.ratings, (each > 0 for each in data.counts)
    columns = (has_item.cumsum() - 1).astype(data.sparse.indices.dtype)

    def narrowed(matrix: Sparse) -> Sparse:
        items = whole.scratch.mapped(matrix.indices, columns.take, columns.dtype)
        starts = matrix.indptr[np.append(True, has_user)]
        values = compact(matrix.data, whole.scratch)  # a later value may have needed float64
        return csr_array((values, items, starts), (has_user.sum(), has_item.sum()))

    events, matrix = data.events, narrowed(data.sparse)
    ratings = Ratings(
        matrix,
        whole.user_ids[has_user],
        whole.item_ids[has_item],
        data.times,
        whole.dataset,
        scratch=whole.scratch,
        statistics=whole.statistics,
        unmerged=replace(events, cells=narrowed(events.cells)) if events.rule else None,
    )
    return Prepared(ratings, data.selection.then("alone"), matrix, data.value_map, data.times)


def _split(data: Prepared, kept: Events, test: Events | None, *steps: Hashable) -> Prepared:
    training, times = kept.merged(data.ratings.scratch)
    return replace(
        data,
        selection=data.selection.then(*steps),
        training=training,
        times=None if data.times is None else times,
        test=None if test is None else test.merged(data.ratings.scratch)[0],
        kept=kept,
    )


def _written(time: float) -> str:
    is_date = 1e8 < time < 1e11
    return str(np.datetime64(int(time), "s")) if is_date else f"{time:g}"


def _mark_at_random(held: Array, share: float, seed: Seed) -> None:
    count = round(share * len(held))
    if not 0 < count < len(held):
        raise Problem(
            f"holdout={share:g} of {len(held)} entries leaves none to train or to test on"
        )
    held[:count], held[count:] = True, False
    np.random.default_rng(seed).shuffle(held)


def _latest_share(matrix: Sparse, share: float) -> Array:
    """Return how many events of each user make this fraction. Remainders go to the next user."""
    return np.diff(np.floor(share * matrix.indptr + 0.5))


def _mark_latest(
    held: Array, events: Events, wanted: Array, seed: Seed, in_baskets: bool = False
) -> None:
    """Mark each user's `wanted` most recent events or baskets in `held`, but never the first."""
    wanted = np.broadcast_to(wanted, events.cells.shape[0])
    for users, order in events.in_time_order(seed):
        before, after = _turns(events, users, order, in_baskets)
        held[order] = (after < wanted[users]) & (before > 0)
    if not held.any():
        raise Problem(
            "keeping back each user's latest entries leaves none to test on, since each user "
            "keeps one; use split=random and no next, or with split=latest raise holdout"
        )


def _turns(events: Events, users: Array, order: Array, in_baskets: bool) -> tuple[Array, Array]:
    """Return how many of a user's events, or baskets, come before each event, and how many after.

    `users` and `order` are a pair from `in_time_order`.
    """
    opens = np.ones(len(order), bool)
    if in_baskets and events.times is not None:
        opens[1:] = np.diff(events.times[order]) != 0
        if events.baskets is not None:
            own = events.baskets[order]
            opens[1:] &= (own[1:] != own[:-1]) | (own[1:] < 0)
    turns, firsts = opens.cumsum(), np.flatnonzero(np.diff(users, prepend=-1))
    sizes = np.diff(firsts, append=len(users))
    return turns - turns[firsts].repeat(sizes), turns[firsts + sizes - 1].repeat(sizes) - turns
