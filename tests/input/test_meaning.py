"""Ids, values and repeats; and what is refused, with which words."""

import csv
import gzip
import io
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import coded_als
from coded_als.base.errors import Problem, TooLarge
from coded_als.reading.formats import text as text_module
from tests.input.test_forms import RATINGS, UNLABELLED, workbook, written, zipped

HEADER = "user,item,rating\n"
IDS = ["007", "7", "NA", "null", "1e3", "7.0", "123456789012345678901234567890", "#1", "=1+1"]
IDS += ["3f2504e0-4f89-11d3-9a0c-0305e82c3301", 'Say "Hi", Bob; (1999)', "a\nb", "千と千尋"]


def as_csv(rows):
    csv.writer(file := io.StringIO()).writerows(rows)
    return file.getvalue()


@pytest.mark.parametrize("write", [as_csv, json.dumps, workbook], ids=["csv", "json", "xlsx"])
def test_ids_come_back_as_given(read, write):
    ids = [name for name in IDS if write is not workbook or name != "=1+1"]  # there, a formula
    rows = [["user", "item", "rating"], *([name, name, n] for n, name in enumerate(ids))]
    assert read(write(rows)).cells == {(name, name): n for n, name in enumerate(ids)}


@pytest.mark.parametrize("odd", ["007", "+7", "-0", "00", "99999999999", "x"])
def test_an_odd_id_after_many_plain_ones_stays_itself(read, odd, monkeypatch):
    monkeypatch.setattr(text_module, "CHUNK_BYTES", 8)
    cells = read(f"{HEADER}7,1,1\n0,1,2\n{odd},1,3\n7,2,4\n").cells
    assert cells == {("7", "1"): 1, ("0", "1"): 2, (odd, "1"): 3, ("7", "2"): 4}


def test_long_numbers_survive_json_and_parquet(read):
    ids = [2**63 - 1, 2**63 - 2]
    records = [{"user": name, "item": 1, "rating": 1} for name in ids]
    for data in (json.dumps(records), pl.DataFrame(records)):
        assert read(data).users == sorted(map(str, ids))


def test_a_printed_dictionary_may_have_numbers_as_keys(read):
    assert read("{'user': 1, 'item': 2, 7: 'x'}\n{'user': 3, 'item': 2}\n").users == ["1", "3"]


def test_quotes_that_are_part_of_a_title_stay(read):
    text = 'user\ttitle\trating\n1\t12" Single\t4\n1\t"Big" Night\t3\n1\t"Say \\"Hi\\""\t2\n'
    assert read(text).items == ['"Big" Night', '12" Single', 'Say "Hi"']


@pytest.mark.parametrize(("rule", "value"), [(None, 3), ("sum", 9), ("mean", 3), ("max", 5)])
def test_repeated_pairs(read, rule, value):
    found = read(HEADER + "a,x,1\nb,x,2\na,x,5\na,x,3\n", duplicates=rule)
    assert found.cells == {("a", "x"): value, ("b", "x"): 2}
    assert found.reading.merged == 2
    assert "repeat a pair: 2" in found.notes


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("user,item\na,x\nb,x\na,x\n", {}),
        ("a x\nb x\na x\n", {}),
        ("a,x,964982703\nb,x,964982704\na,x,964982705\n", {}),
        ("visitor,event,item,timestamp\na,view,x,1\nb,view,x,2\na,buy,x,3\n", {}),
        (HEADER + "a,x,4\nb,x,4\na,x,4\n", {"value": "none"}),
    ],
)
def test_without_values_pairs_are_counted(read, text, options):
    assert read(text, **options).cells == {("a", "x"): 2, ("b", "x"): 1}


def test_every_skipped_row_is_counted(read):
    found = read(f"Title\n{HEADER}a,x,1\n\n# note\n{HEADER}b,x,\nc,x,NA\nd,x,0\n", missing="NA")
    assert found.cells == {("a", "x"): 1, ("d", "x"): 0}
    reasons = {"above the table": 1, "blank": 1, "comment": 1, "repeated header": 1}
    assert found.reading.skipped == reasons | {"without a value": 2}


@pytest.mark.parametrize(
    ("data", "options", "cells"),
    [
        ("p,q,s\n4,x,a\n", {"user": "s", "item": "Q", "value": 0}, {("a", "x"): 4}),
        ("a~~x~~4\n", {"delimiter": "~~"}, {("a", "x"): 4}),
        ("1,Šakal,4\n".encode("cp852"), {"encoding": "cp852"}, {("1", "Šakal"): 4}),
        ("a;x;1,234\n", {"decimal": ","}, {("a", "x"): 1.234}),
        ("a;x;1,234\n", {"decimal": "."}, {("a", "x"): 1234}),
        ("a;x;1.234\na;y;1.234,5\n", {}, {("a", "x"): 1234, ("a", "y"): 1234.5}),
        ("a;x;1,234\na;y;0.5\n", {}, {("a", "x"): 1234, ("a", "y"): 0.5}),
        ("0,1,2\n5,6,7\n", {"header": True, "layout": "ratings"}, {("5", "6"): 7}),
        ("5,0\n0,2\n", {"layout": "matrix", "missing": 0}, {("0", "0"): 5, ("1", "1"): 2}),
        (np.array([[np.nan, 0]]), {"missing": "nan"}, {("0", "1"): 0}),
        (np.ma.masked_equal([[9, 0]], 9), {}, {("0", "1"): 0}),
        (np.array([[7, 8, 4.5]]), {"layout": "ratings"}, {("7", "8"): 4.5}),
        (workbook([[1, 2, 3]], [[4, 5, 6]]), {"sheet": "sheet 1"}, {("4", "5"): 6}),
    ],
)
def test_overrides(read, data, options, cells):
    assert read(data, **options).cells == cells


def test_a_late_decimal_comma_is_applied_from_the_start(read, monkeypatch):
    monkeypatch.setattr(text_module, "CHUNK_BYTES", 8)
    assert read("a;x;1.500\n" * 3 + "b;x;2,5\n").cells == {("a", "x"): 1500, ("b", "x"): 2.5}


STARS = pd.DataFrame(np.random.default_rng(0).integers(0, 6, (900, 12)))


@pytest.mark.parametrize("first_label", [0, 1])
def test_ratings_that_equal_the_column_labels_are_no_header(read, first_label):
    frame = STARS.rename(columns=lambda label: label + first_label)
    found = read(frame.to_csv(), missing=0)
    cells = frame.stack().items()
    assert found.cells == {(str(u), str(i)): value for (u, i), value in cells if value}


def test_a_film_called_hotel_does_not_make_a_matrix_a_list(read):
    text = STARS.rename(columns={3: "Hotel (2001)"}).rename_axis("userId").to_csv()
    with pytest.raises(Problem, match="set layout"):
        read(text)
    assert len(read(text, layout="matrix").cells) == STARS.size


def test_a_frame_in_pandas_default_json_keeps_its_columns(read):
    frame = pd.DataFrame({"a": ["p", "p", "q"], "b": ["x", "y", "x"], "c": [4, 5, 3]})
    cells = {("p", "x"): 4, ("p", "y"): 5, ("q", "x"): 3}
    assert read(frame.to_json()).cells == cells
    assert read(frame[::-1].to_json(), user="a", item="b").cells == cells
    pivot = frame.pivot(index="a", columns="b", values="c")
    assert read(pivot.to_json(), user="item", item="user").cells == cells


def test_a_doubtful_value_column_is_owned_up_to(read):
    assert "'discount' was taken as the value" in read("user,item,discount\na,x,4\n").notes
    assert read("user,item,playtime\na,x,4\n").cells == {("a", "x"): 4}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (HEADER + "a,x,4\n", {"sheet": "one"}),
        (",x,y\na,1,2\n", {"value": "x", "layout": "matrix"}),
        (scipy.sparse.eye_array(3), {"layout": "ratings"}),
    ],
)
def test_an_override_without_effect_is_refused(read, data, options):
    with pytest.raises(Problem, match=f"{next(iter(options))} does not apply"):
        read(data, **options)


def npy_claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header)) + bytes(64)


MARKET = "%%MatrixMarket matrix coordinate real general\n"
BAD_INDEX = {"format": b"csr", "shape": [1, 2], "data": [1.0], "indices": [9], "indptr": [0, 1]}
REFUSED = [
    (" \n\n", "empty"),
    (HEADER, "empty below its header"),
    (HEADER + "a,x,\n", "no row has a value"),
    (HEADER + "a,x,4\n\nb,x,good\n", "line 4, column 'rating' holds 'good'"),
    (HEADER + '"a\nb",x,4\nb,x,inf\n', "line 4, column 'rating' holds 'inf'"),
    (HEADER + "a,x,4\n" * 500 + "b,x,1e999\n", "line 502, column 'rating'"),
    ("1,20,oops\n1,30,4\n2,30,4\n", "line 1, column 2"),
    (HEADER + "a,x,NaN\n", "set missing"),
    (HEADER + "a,x,4\n,x,3\n", "line 3, column 'user' has no user"),
    (HEADER + "a,x,4\nb\n", "line 3, column 'item' has no item"),
    (HEADER + "1,31,4,5\n1,32,3,5\n", "line 2 has 4 cells where the table has 3"),
    (HEADER + 'a,x,4\nb,"y,3\nc,z,2\n', "line 3 opens a quote"),
    ("a;x;1,234\n", "set decimal"),
    ("a;x;1,5\na;y;2.5\n", "line 2.*among decimal commas"),
    ("5,3,0,1\n4,0,0,1\n1,1,0,5\n", "set layout"),
    ("nr,Up,Her,It\n1,5,,1\n2,,3,1\n3,4,4,\n", "set row_labels"),
    ("a|b,c\nd|e,f\n", "set delimiter"),
    ("user,rating,date\na,4,2024-01-15\n", "no column is left for the item"),
    ("just\nwords\n", "set delimiter"),
    ("user,item,rating,rating\na,x,1,2\n", "set value to a position"),
    (",Up,Her\nann,5,\nbob,,x\ncy,1,2\n", "line 3, column 'Her' holds 'x'"),
    ('{"user": 1, "item": 2}\n{"user": 1,\n', "line 2, column .* not valid JSON"),
    ('[{"user": 1, "item": 2, "rating": NaN}]', "record 1, column 'rating'"),
    ("[" * 100_000, "nested too deeply"),
    (pl.DataFrame({"user": [1], "item": [2], "rating": [np.inf]}), "row 1, column 'rating'"),
    (pl.DataFrame({"user": [[1]], "item": [2]}), "holds List"),
    (np.array([[1, 2], [np.inf, 3]]), "row 1, column 0"),
    (np.ones(3), "shape"),
    (np.ones((0, 3)), "empty"),
    (np.ones((2, 2), complex), "complex"),
    (scipy.sparse.coo_array([[0, np.nan]]), "row 0, column 1"),
    (npy_claiming((10**5, 10**5)), "too short"),
    (written(lambda file: np.savez(file, **BAD_INDEX)), "cannot be read"),
    (MARKET + "2 2 1\n1 1 x\n", "Line 3"),
    (MARKET + "2 2 99999999999\n1 1 1\n", "too short"),
    (gzip.compress(HEADER.encode() * 99)[:-9], "gzip file cannot be read"),
    (zipped({"ratings.csv": "", "movies.csv": ""}), "'ratings.csv', 'movies.csv'"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
]


@pytest.mark.parametrize(("data", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_refusals_name_the_cause(read, data, words):
    with pytest.raises(Problem, match=words):
        read(data)


@pytest.mark.parametrize(
    ("data", "setting"),
    [
        (lambda: gzip.compress(bytes(1 << 27), 1), "MAX_UNPACKED_BYTES"),
        (lambda: zipped({"a": bytes(1 << 27)}), "MAX_UNPACKED_BYTES"),
        (lambda: pl.select(user=pl.repeat(1, 10**7), item=2), "MAX_UNPACKED_BYTES"),
        (lambda: MARKET + "2000000000 2 1\n1 1 1\n", "MAX_SIDE"),
        (lambda: scipy.sparse.coo_array(([1], ([0], [0])), (2**40, 2)), "MAX_SIDE"),
        (lambda: HEADER + f"a,{'x' * 101},4\n", "line 2.*MAX_ID_LENGTH"),
    ],
)
def test_limits_name_their_setting(read, data, setting):
    with pytest.raises(TooLarge, match=setting):
        read(data())


def test_nothing_is_unpickled(read, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    array = np.array([[Trap()]])
    for data in (
        pickle.dumps(Trap()),
        written(lambda file: np.save(file, array)),
        written(lambda file: np.savez(file, **BAD_INDEX | {"data": array})),
    ):
        with pytest.raises(Problem, match="pickle"):
            read(data)
    assert not (tmp_path / "sprung").exists()


def with_range(frame, name, start, step=1):
    """Parquet as pandas writes it for an index of consecutive numbers."""
    stop = start + step * len(frame)
    index = {"kind": "range", "name": name, "start": start, "stop": stop, "step": step}
    metadata = {"pandas": json.dumps({"index_columns": [index]})}
    return written(lambda file: frame.write_parquet(file, metadata=metadata))


def test_an_index_in_parquets_metadata_gives_the_ids(read):
    matrix = pl.DataFrame({"Up": [5.0, None], "Her": [1.0, 2.0], "It": [None, 3.0]})
    for name, start, step in (("user", 1, 1), (None, 10, 5), ("userId", 0, 1)):
        found = read(with_range(matrix, name, start, step))
        assert (found.cells[str(start), "Up"], found.cells[str(start + step), "It"]) == (5, 3)
    rows = with_range(pl.DataFrame({"a": ["p", "q"], "b": ["x", "y"], "c": [4, 2]}), None, 7)
    for options in ({}, {"user": 0, "item": 1}):
        assert read(rows, **options).cells == {("p", "x"): 4, ("q", "y"): 2}


def test_a_bug_in_the_reader_is_reported_as_ours(monkeypatch, caplog):
    monkeypatch.setattr("coded_als.reading.reader.find_layout", lambda *_: {}["a slip"])
    with pytest.raises(coded_als.ApiError, match=r"bug in coded-als \(KeyError\)") as caught:
        coded_als.fit(f"{HEADER}a,x,4\n".encode())
    assert (caught.value.status, "a slip" in caplog.text) == (500, True)


SAMPLES = [
    d.encode() if isinstance(d, str) else d
    for d in (*RATINGS.values(), *UNLABELLED.values())
    if isinstance(d, str | bytes)
]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_a_crash(read, data):
    content = bytearray(SAMPLES[data.draw(st.integers(0, len(SAMPLES) - 1))])
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        junk = st.binary(max_size=3) | st.text(',;"\n #[]{}.-1e', max_size=3).map(str.encode)
        content[start : start + data.draw(st.sampled_from([0, 1, 5, 10**6]))] = data.draw(junk)
    try:
        found = read(bytes(content))
    except Problem as refusal:
        outcome = str(refusal)
    else:
        outcome = found.cells and np.isfinite(list(found.cells.values())).all()
    assert outcome
