"""Checks that new rows' items still go with their users and values, as the dataset's own do.

A shuffled item column keeps every count, so the other checks miss it. Two signals are measured, on
the new rows and on old ones. Both are 0 for shuffled items:

- How far above the middle a user's new item ranks among other users' new items. An item ranks high
  if the users who have it in the dataset are similar to this user.
- The correlation of a value with the mean of its item's other values.

The first is not held against rows that repeat their users' own items more often than by chance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, panels
from coded_als.data.sparse import Sparse

_USERS, _ROWS, _OWN_ROWS = 1500, 3000, 300  # the most users and rows to rank, and rows of one user
_REFERENCE_ENTRIES, _REFERENCE_USERS = 2_000_000, 20_000  # the most that `_Reference` samples
# A finding needs this much `evidence` from both signals together, or from either one alone.
_SURE, _SURE_ALONE = 2.0, 3.8
_LEAST_OTHERS = 3  # an item needs this many other values for their mean to say something
_RANK_DEVIATION = 12**-0.5  # the standard deviation of a uniform rank between 0 and 1


class CannotJudge(Exception):
    """A check has too little to go on. The message says what it lacks."""


class _Signal(NamedTuple):
    """A measured signal, and the standard error that it would have for shuffled items."""

    size: float = 0
    error: float = 1

    @property
    def is_clear(self) -> bool:
        return self.size >= 3 * self.error

    def evidence(self, usual: "_Signal") -> float:
        """Return the log of how much likelier this is by chance than on an ordinary day.

        A day's users are more alike than all users, and tastes move on. So an ordinary day is
        taken to have 0.6 ± 0.25 of the old rows' signal.
        """
        if not usual.is_clear:
            return 0
        spread = math.hypot(self.error, 0.25 * usual.size)
        squares = ((self.size - 0.6 * usual.size) / spread) ** 2 - (self.size / self.error) ** 2
        return squares / 2 + math.log(spread / self.error)


class _Query(NamedTuple):
    """One user whose items are ranked. `row` is the user's in the dataset, or -1 for a new user."""

    row: int
    context: Array  # the items from which similar users are found
    tested: Array  # the items to rank
    offered: Array  # as many of the user's items, to serve as negatives for other users


def lost_taste(old: Sparse, new: Sparse, users: Array, items: Array) -> Iterator[str]:
    """Yield a finding if a signal is gone. `users` and `items` map the new ids to the old."""
    random = np.random.default_rng(0)
    reference, queries = _Reference(old, random), list(_new_queries(old, new, users, items, random))
    ranks = reference.ranks(queries), reference.ranks(list(_old_queries(old, queries, random)))
    values = reference.agreements(new[: 1 + _REFERENCE_ENTRIES * new.shape[0] // new.nnz], items)
    # Even shuffled rows would give no finding if they are too few to measure the usual signal.
    most = [_Signal(0, found.error).evidence(usual) for found, usual in (ranks, values)]
    by_ranks, by_values = (found.evidence(usual) for found, usual in (ranks, values))
    # Customers who buy their own items again were not shuffled, however odd their other items are.
    if are_repeats := _repeats(old, new, users, items, random).is_clear:
        by_ranks = 0
    if by_ranks + by_values < _SURE and max(by_ranks, by_values) < _SURE_ALONE:
        if sum(most) < _SURE and max(most) < _SURE_ALONE and not are_repeats:
            raise CannotJudge("the new rows are too few, or the dataset shows no tastes")
        return
    if by_ranks > by_values:
        found, usual = (f"{0.5 + each.size:.0%}" for each in ranks)
        yield (
            f"users' new items do not go with their other items: they beat {found} of other "
            f"users' new items, where chance gives 50% and the dataset's own {usual}"
        )
    else:
        yield (
            "the new values do not go with their items: their correlation with the items' means "
            f"is {values[0].size:.2f}, and in the dataset {values[1].size:.2f}"
        )


def _repeats(
    old: Sparse, new: Sparse, users: Array, items: Array, random: np.random.Generator
) -> _Signal:
    """Return how many more of the new rows repeat an old pair than they would if shuffled."""
    chosen = random.choice(new.nnz, min(new.nnz, _ROWS), replace=False)
    rows = users[np.searchsorted(new.indptr, chosen, "right") - 1]
    columns = items[new.indices[chosen]]
    histories = [_items_of(old, row) for row in rows.tolist()]
    found, by_chance = (
        sum(item in history for item, history in zip(each, histories, strict=True))
        for each in (columns, random.permutation(columns))
    )
    return _Signal(found - by_chance, (found + by_chance + 1) ** 0.5)


def _items_of(matrix: Sparse, row: int) -> Array:
    start, stop = matrix.indptr[row : row + 2] if row >= 0 else (0, 0)
    return matrix.indices[start:stop]


def _new_queries(
    old: Sparse, new: Sparse, users: Array, items: Array, random: np.random.Generator
) -> Iterator[_Query]:
    """Yield queries from the new rows. If a history is short, some new items join the context."""
    rows, count = 0, 0
    for user in random.permutation(new.shape[0])[: 20 * _USERS].tolist():
        history, own = _items_of(old, users[user]), items[_items_of(new, user)]
        own = random.permutation(np.unique(own[own >= 0]))
        fresh = own[~np.isin(own, history)]
        size = min(_OWN_ROWS, len(fresh), (len(fresh) + len(history)) // 2)
        if size:
            yield _Query(users[user], np.append(history, fresh[size:]), fresh[:size], own[:size])
        rows, count = rows + size, count + bool(size)
        if rows >= _ROWS or count == _USERS:
            return


def _old_queries(old: Sparse, like: list[_Query], random: np.random.Generator) -> Iterator[_Query]:
    """Yield queries from the dataset, with contexts no longer than those of the new queries."""
    sizes = np.repeat([len(query.context) for query in like], [len(query.tested) for query in like])
    rows = random.permutation(np.flatnonzero(np.diff(old.indptr) > 1))
    for row in rows[: _USERS if like else 0].tolist():
        own = random.permutation(_items_of(old, row))
        size = min(len(own) // 2, _ROWS // _USERS)
        yield _Query(row, own[size:][: random.choice(sizes)], own[:size], own[:size])


class _Reference:
    """Some of the dataset's users, who show which items go together and how each is valued."""

    def __init__(self, old: Sparse, random: np.random.Generator) -> None:
        count = min(_REFERENCE_USERS, _REFERENCE_ENTRIES * old.shape[0] // old.nnz + 1)
        self._rows = np.sort(random.permutation(old.shape[0])[:count])
        self._entries = old[self._rows]
        cells = self._entries.tocoo()
        self._counts = np.bincount(cells.col, minlength=old.shape[1])
        sizes = np.bincount(cells.row)[cells.row] * self._counts[cells.col]
        weights: Array = np.asarray(sizes**-0.5, np.float32)
        self._matrix = csr_array((weights, (cells.row, cells.col)), cells.shape)

    def ranks(self, queries: list[_Query]) -> _Signal:
        """Return how far the tested items' mean rank is above one half."""
        if len(queries) < 2:
            return _Signal()
        owners = np.arange(len(queries)).repeat([len(query.tested) for query in queries])
        tested, pool = (np.concatenate(each) for each in list(zip(*queries, strict=True))[2:])
        item_users = self._matrix[:, np.append(tested, pool)]
        scores = (
            row
            for at in panels(len(queries), 1, 100)
            for row in self._scores(queries[at], item_users)
        )
        total = weight = 0.0
        for number, (own, offered) in enumerate(row.reshape(2, -1) for row in scores):
            own, is_rival = own[owners == number], ~np.isin(pool, queries[number].context)
            if len(others := np.sort(offered[is_rival & (owners != number)])):
                places = [np.searchsorted(others, own, side) for side in ("left", "right")]
                share = 1 / (1 / len(own) + 1 / len(others))
                total += share * (np.mean(places) / len(others) - 0.5)
                weight += share
        if not weight:
            return _Signal()
        # Each row is also in the others' pools, which adds to the variance.
        return _Signal(total / weight, _RANK_DEVIATION * (1.5 / weight) ** 0.5)

    def _scores(self, queries: list[_Query], item_users: Sparse) -> Array:
        """Return how similar each item's users are to each query. A mean ignores popularity."""
        starts = np.cumsum([0, *(len(query.context) for query in queries)])
        columns = np.concatenate([query.context for query in queries])
        shape = len(queries), self._matrix.shape[1]
        contexts = csr_array((np.ones(starts[-1], np.float32), columns, starts), shape)
        similarity = (self._matrix @ contexts.T).toarray().T
        is_self = np.equal.outer([query.row for query in queries], self._rows)
        similarity[is_self] = 0
        others = item_users.sum(axis=0) - (csr_array(is_self) @ item_users).toarray()
        return np.asarray(similarity @ item_users / np.maximum(others, 1e-6))

    def agreements(self, new: Sparse, items: Array) -> tuple[_Signal, _Signal]:
        """Return how well new values, and old ones, agree with their items' other values."""
        old = self._entries
        own, columns = _centred(old), items[new.indices]
        sums = np.append(np.bincount(old.indices, own, old.shape[1]), 0)
        counts = np.append(self._counts, 0)
        return (
            _correlation(_centred(new), sums[columns], counts[columns]),
            _correlation(own, sums[old.indices] - own, counts[old.indices] - 1),
        )


def _centred(matrix: Sparse) -> Array:
    """Return the values less their users' means. Logarithms keep one huge count from deciding."""
    values, sizes = np.arcsinh(matrix.data.astype(float)), np.diff(matrix.indptr)
    users = np.arange(len(sizes)).repeat(sizes)
    return np.asarray(values - np.bincount(users, values)[users] / sizes[users])


def _correlation(values: Array, sums: Array, counts: Array) -> _Signal:
    usable = (counts >= _LEAST_OTHERS) & (np.abs(values) > 1e-9)
    values, means = values[usable], sums[usable] / counts[usable]
    if len(values) < 10 or min(values.std(), means.std()) < 1e-9:
        return _Signal()
    return _Signal(float(np.corrcoef(values, means)[0, 1]), len(values) ** -0.5)
