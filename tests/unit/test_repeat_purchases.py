"""Repeat purchases pass the guard's check of tastes, and a shuffled copy of them does not."""

import numpy as np
from scipy.sparse import csr_array

from coded_als.guard.taste import _repeats
from tests.learning.logs import ITEMS, grocer, split


def test_a_day_of_repeat_purchases_is_told_from_its_shuffled_copy():
    def matrix(rows, items):
        users = rows["user"].str.slice(1).cast(int).to_numpy()
        return csr_array((np.ones(len(rows)), (users, items)), (150, ITEMS))

    old, new = split(grocer())
    old_items, new_items = (r["item"].str.slice(1).cast(int).to_numpy() for r in (old, new))
    random, same = np.random.default_rng(0), (np.arange(150), np.arange(ITEMS))
    history = matrix(old, old_items)
    assert _repeats(history, matrix(new, new_items), *same, random).is_clear
    for _ in range(20):
        shuffled = matrix(new, random.permutation(new_items))
        assert not _repeats(history, shuffled, *same, random).is_clear
