"""A number is parsed whole or refused; and what only fills up a format is no rating."""

import base64
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from coded_als.base.errors import Problem
from tests.input.test_forms import written


def market(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind} general", *lines])


@pytest.mark.parametrize(
    ("kind", "cell", "value"),
    [
        ("integer", "3.5", 3.5),
        ("real", "0.35D+01", 3.5),
        ("real", "25d-1", 2.5),
        ("integer", "1e2", 100),
    ],
)
def test_matrix_market_reads_all_of_a_number(read, kind, cell, value):
    assert read(market(f"coordinate {kind}", "1 1 1", f"1 1 {cell}")).cells == {("0", "0"): value}
    assert read(market(f"array {kind}", "1 1", cell)).cells == {("0", "0"): value}


@pytest.mark.parametrize("cell", ["4stars", "4.5.1", "0x10", "4e", "4_0", "1/2", "45%"])
def test_no_format_keeps_the_start_of_a_number(read, cell):
    for data in (
        market("coordinate real", "1 1 1", f"1 1 {cell}"),
        market("array integer", "1 1", cell),
        f"user,item,rating\n1,2,3\n1,3,{cell}\n",
        f",x,y\na,1,2\nb,3,{cell}\n",
        [{"user": 1, "item": 2, "rating": cell}],
        pl.DataFrame({"user": [1], "item": [2], "rating": [cell]}),
    ):
        with pytest.raises(Problem, match=cell):
            read(data)


@pytest.mark.parametrize(
    ("kind", "line"), [("real", "1 1 3,5"), ("pattern", "1 1 4"), ("real", "1.5 1 4")]
)
def test_matrix_market_refuses_a_line_that_its_banner_does_not_describe(read, kind, line):
    with pytest.raises(Problem, match="Line 3"):
        read(market(f"coordinate {kind}", "2 2 1", line))


def test_the_padding_of_blocks_and_diagonals_is_no_rating(read):
    dense = np.diag([5.0, 0, 0, 4])
    for matrix in (scipy.sparse.bsr_array(dense, blocksize=(2, 2)), scipy.sparse.dia_array(dense)):
        for data in (matrix, written(lambda file, m=matrix: scipy.sparse.save_npz(file, m))):
            assert read(data).cells == {("0", "0"): 5, ("3", "3"): 4}


@pytest.mark.parametrize("marker", [-99.9, 9.96921e36])
def test_missing_matches_its_rounded_self(read, marker):
    values = np.array([1.5, marker], np.float32)
    frame = pl.DataFrame({"user": ["0", "0"], "item": ["0", "1"], "rating": values})
    for data in (frame, frame.cast({"rating": pl.Float64}).write_csv(), values[None]):
        assert read(data, missing=marker).cells == {("0", "0"): 1.5}


def test_sixteen_bytes_are_a_uuid_and_other_bytes_are_text_or_hexadecimal(read):
    name = uuid.UUID("3f2504e0-4f89-11d3-9a0c-0305e82c3301")
    for given, user in (
        (name.bytes, str(name)),
        (b"sixteen letters!", "sixteen letters!"),
        (b"\xff\x01", "ff01"),
    ):
        columns = {"user": [given], "item": [1]}
        assert read(pl.DataFrame(columns)).users == read(pd.DataFrame(columns)).users == [user]


def test_a_time_zone_that_polars_refuses_fails_no_file(read):
    moment = pl.lit(86_400_000).cast(pl.Datetime("ms", "Poland"))
    frame = pl.DataFrame({"user": ["a"], "item": ["x"]}).with_columns(timestamp=moment)
    content = written(frame.write_parquet)
    types = pl.read_parquet_metadata(content)["ARROW:schema"].encode()
    changed = base64.b64decode(types).replace(
        frame.schema["timestamp"].time_zone.encode(), b"+05:30"
    )
    assert b"+05:30" in changed
    assert read(content.replace(types, base64.b64encode(changed))).times == {("a", "x"): 86_400}
