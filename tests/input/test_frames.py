"""Frames as a notebook makes them must give what their plain table does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from coded_als import CodedALSError
from coded_als.base.errors import Problem

PAIRS = [(100 + u, 500 + (7 * u + 3 * n) % 17) for u in range(12) for n in range(2 + u % 3)]
TABLE = pd.DataFrame(PAIRS, columns=["user_id", "item_id"]).assign(rating=lambda f: 1 + f.index % 5)
RATED = {(str(user), str(item)): rating for user, item, rating in TABLE.to_numpy().tolist()}
COUNTED = dict.fromkeys(RATED, 1)
BARE = TABLE.set_axis(range(3), axis=1)
PIVOT = {"index": "user_id", "columns": "item_id"}


class Arrow:
    """A table of a library that offers nothing but Arrow's interface, and NumPy's."""

    def __init__(self, frame):
        self.__arrow_c_stream__, self.__array__ = frame.__arrow_c_stream__, frame.__array__


def halves(frame):
    return [frame[::2].reset_index(drop=True), frame[1::2].reset_index(drop=True)]


def lists(kind):
    return TABLE.groupby("user_id").item_id.agg(kind)


FORMS = {
    "Arrow": (Arrow(pl.DataFrame(TABLE.to_dict("list"))), RATED),
    "concatenated": (pd.concat(halves(BARE)), RATED),
    "concatenated with keys": (pd.concat(halves(BARE), keys=["may", "june"]), RATED),
    "indexed by column 0": (BARE.set_index(0), RATED),
    "a pivot's levels": (TABLE.pivot_table(**PIVOT, values=["rating"]), RATED),
    "margins": (TABLE.pivot_table(**PIVOT, values=["rating"], margins=True).reset_index(), RATED),
    "margins in a file": (
        TABLE.pivot_table(**PIVOT, values="rating", margins=True).to_csv(),
        RATED,
    ),
    "a series": (TABLE.groupby(["user_id", "item_id"]).rating.sum(), RATED),
    "a series without a name": (TABLE.groupby(["user_id", "item_id"]).size(), COUNTED),
    "sets": (lists(set).reset_index(), COUNTED),
    "sets in a file": (lists(set).to_csv(), COUNTED),
    "a series of tuples": (lists(tuple), COUNTED),
    "arrays in a dict": ({name: TABLE[name].to_numpy() for name in TABLE}, RATED),
    "whole and float ids": (pd.concat([TABLE[::2].astype(object), TABLE[1::2] * 1.0]), RATED),
    "those in a file": (TABLE[::2].to_csv() + (TABLE[1::2] * 1.0).to_csv(header=False), RATED),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_plain_tables_entries(read, form):
    data, expected = FORMS[form]
    assert read(data).cells == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TABLE.assign(price=2).pivot_table(**PIVOT), r"several levels.*frame\['price'\]"),
        (TABLE.rating, "one column"),
        (Arrow(pl.Series([1, 2])), "one column"),
        (type("Frame", (), {"columns": ["a"]})(), "whether this Frame is a table or a matrix"),
        (TABLE.to_numpy(), "set layout=ratings or layout=matrix"),
        (PAIRS, "set layout=ratings or layout=matrix"),
    ],
)
def test_what_could_be_meant_in_two_ways_is_refused(read, data, cause):
    with pytest.raises((CodedALSError, Problem), match=cause):
        read(data)


def test_a_layout_settles_an_array(read):
    assert read(TABLE.to_numpy(), layout="ratings").cells == RATED
    assert len(read(TABLE.to_numpy(), layout="matrix").items) == 3


@pytest.mark.parametrize(("kind", "first"), [(np.float32, 2**24), (np.float64, 2**53)])
def test_ids_that_their_type_has_rounded_get_a_warning(read, kind, first):
    assert "rounded" not in read(TABLE.astype(kind)).notes
    assert "warning: the user ids are float" in read(TABLE.add([first, 0, 0]).astype(kind)).notes


def test_counts_of_zero_get_a_warning(read):
    counts = TABLE.astype("category").groupby(["user_id", "item_id"], observed=False).size()
    assert "set missing=0" in read(counts).notes
    assert read(counts, missing="0").cells == COUNTED
