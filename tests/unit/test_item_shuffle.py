"""Renumbering the items must even out their blocks, and change no entry."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from coded_als.base.arrays import balanced_slices
from coded_als.solvers.objective import ValueMap
from coded_als.solvers.prepared import Rows, Selection
from master_service.backend.vectors import ItemShuffle


def sides_of(ratings):
    for matrix in (csr_array(ratings), csr_array(ratings.T)):
        yield Rows(
            name=str(matrix.shape),
            counts=np.diff(matrix.indptr),
            width=matrix.shape[1],
            matrix=lambda matrix=matrix: matrix,
            pick=matrix.__getitem__,
            is_dense=False,
            dtype="float64",
            selection=Selection("ds", ()),
            value_map=ValueMap(),
        )


def by_popularity(users, items):
    rng = np.random.default_rng(0)
    seen = rng.random((users, items)) < 20 / (20 + np.arange(items))
    return rng.integers(1, 6, seen.shape) * seen


def test_the_order_that_checkpoints_are_stored_in_stays():
    assert ItemShuffle(8).order.tolist() == np.argsort(np.arange(8) * 0.6180339887 % 1).tolist()


@pytest.mark.parametrize("is_made", [False, True])
def test_workers_and_checks_see_the_same_renumbered_entries(is_made):
    ratings, shuffle = by_popularity(30, 50), ItemShuffle(50)
    mixed = ratings[:, shuffle.order]
    assert (mixed[:, shuffle.places] == ratings).all()
    for side, expected in zip(shuffle.sides(*sides_of(ratings)), (mixed, mixed.T), strict=True):
        if is_made:
            assert (side.matrix().toarray() == expected).all()
        assert side.counts.tolist() == np.count_nonzero(expected, axis=1).tolist()
        rows = np.array([0, 7, 29])
        for row, (columns, values) in zip(expected[rows], side.entries_of(rows), strict=True):
            assert columns.tolist() == np.flatnonzero(row).tolist()
            assert values.tolist() == row[columns].tolist()


def test_blocks_of_equal_work_get_about_as_many_items_though_ids_follow_popularity():
    users, items = sides_of(by_popularity(1000, 4000))

    def skew(side):
        heights = [rows.stop - rows.start for rows in balanced_slices(side.starts, 8)]
        return max(heights) / min(heights)

    assert skew(items) > 20
    assert skew(ItemShuffle(4000).sides(users, items)[1]) < 1.2
