"""Each form gives the same cells as its clean twin, which are written out here."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.sparse

from coded_als.reading.formats import text as text_module
from tests.support.processes import public_data

NAMES = ["userId", "movieId", "rating"]
ROWS = [
    ("1", "31", 2.5),
    ("1", "1029", 3.0),
    ("7", "31", 0.0),
    ("7", "50", -1.5),
    ("12", "50", 4.0),
]
CELLS = {(user, item): value for user, item, value in ROWS}
FRAME = pd.DataFrame([(int(u), int(i), v) for u, i, v in ROWS], columns=NAMES)
RECORDS = FRAME.to_dict("records")


def lines(pattern, header=None, rows=ROWS):
    body = [
        pattern.format(*row, n=n, comma=str(row[2]).replace(".", ",")) for n, row in enumerate(rows)
    ]
    return "".join(f"{line}\n" for line in ([header] if header else []) + body)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook(write_only=True)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {number}")
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in rows:
            sheet.append(row)
    return written(book.save)


CLEAN = lines("{},{},{}", "userId,movieId,rating")
BARE = lines("{},{},{}")
RATINGS = {
    "clean": CLEAN,
    **{f"{mark!r}": CLEAN.replace(",", mark) for mark in [";", "\t", "|", "::", " ", ", "]},
    **{f"bare {mark!r}": BARE.replace(",", mark) for mark in [",", ";", "\t", "|", "::", " "]},
    "aligned": lines("  {:>5} \t {:<8}{}  ", "  user   item  rating"),
    "title": "My ratings, by film\nExported 2024-05-01\n\n" + CLEAN,
    "padded title": "Ratings,,\n,,\n" + CLEAN + ",,\n",
    "title, bare": "Ratings of 2024\n\n" + BARE,
    "title, odd names": "Ratings of May\n" + lines("{} {} {}", "who what verdict"),
    "comments": "# user, item and more\n% two\n" + CLEAN + "# done, at last, all, of it\n",
    "commented header": "# user item rating\n" + BARE.replace(",", " "),
    "excel sep": "sep=;\n" + BARE.replace(",", ";"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n") + "   \n",
    "total": CLEAN + "Total,,8\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "joined files": lines("{},{},{}", ",".join(NAMES), ROWS[:2])
    + lines("{},{},{}", ",".join(NAMES), ROWS[2:]),
    "trailing delimiter": lines("{},{},{},", ",".join(NAMES)),
    "trailing delimiter, bare": lines("{},{},{},"),
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "quoted": lines('"{}","{}","{}"', '"user","item","rating"'),
    "quoted, padded": lines('"{}" , "{}" , {}', "user,item,rating"),
    "decimal comma": lines("{};{};{comma}", "user;item;rating"),
    "decimal comma, bare": lines("{};{};{comma}"),
    "decimal comma, spaces": lines("{} {} {comma}"),
    "decimal comma, quoted": lines('{},{},"{comma}"'),
    "pandas index": FRAME.to_csv(),
    "pandas index, bare": FRAME.to_csv(header=False),
    "pandas index, odd names": FRAME.set_axis(["a", "b", "c"], axis=1).to_csv(),
    "row names of R": lines('"{n}" {} {} {}', '"user" "item" "rating"'),
    "timestamps": lines("{},{},{},96498270{n}", "userId,movieId,rating,timestamp"),
    "timestamps, bare": lines("{}\t{}\t{}\t96498270{n}"),
    "dates, bare": lines("{},{},{},2020-01-0{n} 10:00"),
    "other order": lines("x,{2},{1},{0}", "Title,RATING (1-5),Movie ID,user_id"),
    "odd names": lines("{},{},{}", "who,what,verdict"),
    "float ids": lines("{}.0,{}.0,{}", "user,item,rating"),
    "review text": lines('{},{},{},"so ""good"",\nreally"', "user,item,rating,review"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"d/": "", "d/r.csv": CLEAN, "__MACOSX/d/._r.csv": "x"}),
    "parquet": written(pl.DataFrame(RECORDS).write_parquet),
    "json lines": "".join(json.dumps(record) + "\n\n" for record in RECORDS),
    "json lines of arrays": "".join(json.dumps(row) + "\n" for row in ROWS),
    "json wrapped": json.dumps({"count": 5, "ratings": RECORDS}, indent=2),
    "json of lists": json.dumps(FRAME.to_dict("list")),
    "json nested": json.dumps(
        {u: {i: v for (w, i), v in CELLS.items() if w == u} for u, _ in CELLS}
    ),
    **{
        f"json {o}": FRAME.to_json(orient=o)
        for o in ["records", "columns", "index", "split", "values", "table"]
    },
    "xlsx": workbook([["About"]], [["Ratings"], [], NAMES, *FRAME.to_numpy().tolist()]),
    "xlsx, hidden sheet": workbook(
        [NAMES, [9, 9, 9]], [NAMES, *FRAME.to_numpy().tolist()], hidden=[0]
    ),
    "json lines, comments": "// exported\n"
    + "".join(f"{json.dumps(r)}\n# more\n" for r in RECORDS),
    "json, comment": "/* an\nexport */\n" + json.dumps(RECORDS, indent=1),
    "lines of Python": "".join(f"{record}\n" for record in RECORDS),
    "json by user": json.dumps(
        {u: [{"item": i, "rating": v} for w, i, v in ROWS if w == u] for u, _ in CELLS}
    ),
    "json, parallel lists": json.dumps(
        FRAME.groupby("userId").agg(list).reset_index().to_dict("records")
    ),
    "json, nested events": "".join(
        json.dumps({"user": u, "events": [{"item": i, "rating": v}]}) + "\n" for u, i, v in ROWS
    ),
    "json, comments inside": json.dumps(RECORDS, indent=1).replace("[", "[\n// first") + "\n// end",
    "xlsx, films first": workbook(
        [["movieId", "title"], [31, "Up"]], [NAMES, *FRAME.to_numpy().tolist()]
    ),
    "quoted, with a stray quote": lines('"{}","{}",{},"a, b"', "user,item,rating,note").replace(
        '3.0,"a, b"', '3.0,"x'
    ),
    "items with values": "1 31:2.5 1029:3\n7 31:0 50:-1.5\n12 50:4\n",
    "blocks": "31:\n1,2.5,2005-01-02\n7,0,2005-01-03\n"
    "50:\n7,-1.5,2005-01-02\n12,4,2005-01-02\n1029:\n1,3,2005-01-02\n",
    "stray quotes": "user\titem\tplays\tnote\n"
    + lines("{}\t{}\t{}\tx").replace("2.5\tx", '2.5\t"x').replace("1.5\tx", '1.5\tx"'),
    "an open quote in a remark": lines("{},{},{},x", "user,item,rating,note").replace(
        "3.0,x", '3.0,"x'
    ),
    "commas in a remark": lines("{},{},{},so good", "user,item,rating,note").replace(
        "3.0,so", "3.0,so, so"
    ),
    "a zero byte in a remark": lines("{},{},{},x", "user,item,rating,note").replace(
        "3.0,x", "3.0,x\0y"
    ),
    "three hundred columns": lines("x," * 300 + "{},{},{}", "c," * 300 + "user,item,rating"),
    "polars, odd columns": pl.DataFrame(RECORDS).with_columns(
        thing=pl.Series([object()] * 5, dtype=pl.Object),
        far=pl.lit(2**62).cast(pl.Datetime("ms")),
        raw=pl.lit(b"\xff"),
        period=pl.lit(1).ext.to(pl.Extension("pandas.period", pl.Int32)),
    ),
    "pandas, odd columns": pd.concat(
        [FRAME, *[pd.Series(["\ud800"] * 5, name="x", dtype=object)] * 2], axis=1
    ),
    "pandas": FRAME,
    "pandas, shuffled": FRAME.iloc[::-1],
    "pandas, indexed": FRAME.set_index(NAMES[:2]),
    "pandas, categories": FRAME.astype({"userId": "category", "movieId": "Int64"}),
    "pandas, floats": FRAME.astype(float),
    "polars": pl.DataFrame(RECORDS),
    "polars, lazy": pl.LazyFrame(RECORDS),
    "tuples": ROWS,
    "records": FRAME.to_records(index=False),
}

PIVOT = FRAME.pivot(index="userId", columns="movieId", values="rating")
LABELLED = {
    "csv": PIVOT.to_csv(),
    "empty corner": PIVOT.rename_axis(None).to_csv(),
    "semicolons": PIVOT.to_csv(sep=";", decimal=","),
    "totals": PIVOT.assign(Total=9).to_csv() + "Grand Total,1,2,3,6\n",
    "a column of remarks": PIVOT.assign(remark="fine").to_csv(),
    "items in rows": PIVOT.T.to_csv(),
    "xlsx": written(lambda file: PIVOT.to_excel(file, engine="openpyxl")),
    "pandas": PIVOT,
}

DENSE = np.array([[1.5, 0, 2, 7], [0, -3, 4, 0.25], [5, 6, 0, 1]])
SPARSE = scipy.sparse.coo_array(([1.5, 0.0, -3.0], ([0, 0, 2], [0, 3, 1])), shape=(4, 5))
UNLABELLED = {
    "array": DENSE,
    "fortran, big-endian": np.asfortranarray(DENSE.astype(">f4")),
    "lists": DENSE.tolist(),
    "npz": written(lambda file: np.savez_compressed(file, DENSE)),
    "savetxt": written(lambda file: np.savetxt(file, DENSE)),
    "csv": pd.DataFrame(DENSE).to_csv(index=False, header=False),
    "csv, counted columns": pd.DataFrame(DENSE).to_csv(index=False),
    "csv, counted both": pd.DataFrame(DENSE).to_csv(),
    "pandas": pd.DataFrame(DENSE),
    "matrix market": written(lambda file: scipy.io.mmwrite(file, DENSE)),
}


def cells_of(array):
    return {(str(row), str(column)): value for (row, column), value in np.ndenumerate(array)}


@pytest.mark.parametrize("form", RATINGS)
def test_ratings(read, form):
    found = read(RATINGS[form])
    assert found.cells == CELLS
    assert (found.users, found.items) == (["1", "7", "12"], ["31", "50", "1029"])


@pytest.mark.parametrize("form", [name for name, data in RATINGS.items() if isinstance(data, str)])
def test_ratings_wherever_a_chunk_ends(read, form, monkeypatch):
    for size in (5, 23):
        monkeypatch.setattr(text_module, "CHUNK_BYTES", size)
        assert read(RATINGS[form]).cells == CELLS


@pytest.mark.parametrize("form", LABELLED)
def test_wide_tables_with_labels(read, form):
    assert read(LABELLED[form]).cells == CELLS


@pytest.mark.parametrize("form", UNLABELLED)
def test_matrices_without_labels(read, form):
    assert read(UNLABELLED[form]).cells == cells_of(DENSE)


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ("name,Up,Her\nann,5,\nbob,,0\n", {("ann", "Up"): 5, ("bob", "Her"): 0}),
        (
            '"Up" "Her"\n"ann" 5 1.5\n"bob" 2 0.5\n',
            {("ann", "Up"): 5, ("ann", "Her"): 1.5, ("bob", "Up"): 2, ("bob", "Her"): 0.5},
        ),
        (",a,b,c\n0,5,3,1\n", {("0", "a"): 5, ("0", "b"): 3, ("0", "c"): 1}),
        ("a,b,name,c\n5,,ann,\n,,bob,1\n", {("ann", "a"): 5, ("bob", "c"): 1}),
        ("Up,Her\n5,\n,2\n", {("0", "Up"): 5, ("1", "Her"): 2}),
        ("ann,5,\nbob,,2\n", {("ann", "0"): 5, ("bob", "1"): 2}),
        ("5,,1\n,2,\n", {("0", "0"): 5, ("0", "2"): 1, ("1", "1"): 2}),
    ],
)
def test_wide_tables_with_some_labels(read, text, cells):
    assert read(text).cells == cells


@pytest.mark.parametrize(
    "data",
    [
        SPARSE,
        SPARSE.tocsc(),
        b"A title\n" + written(lambda file: scipy.io.mmwrite(file, SPARSE)),
        scipy.sparse.csr_matrix(SPARSE),
        written(lambda file: scipy.sparse.save_npz(file, SPARSE.tocsr())),
        gzip.compress(written(lambda file: scipy.io.mmwrite(file, SPARSE))),
    ],
    ids=["coo", "csc", "titled", "csr_matrix", "npz", "matrix market"],
)
def test_sparse_matrices_keep_their_zeros_and_empty_rows(read, data):
    found = read(data)
    assert found.cells == {("0", "0"): 1.5, ("0", "3"): 0, ("2", "1"): -3}
    assert (len(found.users), len(found.items)) == (4, 5)


@pytest.mark.parametrize(
    ("encoding", "titles"),
    [
        ("cp1252", ["Amélie", "Léon", "Das Boot – Director’s Cut"]),
        ("cp1252", ["Niño", "Año", "Crème brûlée"]),
        ("cp1252", ["£5 gift"]),
        ("cp1251", ["Брат", "Молоко"]),
        ("cp949", ["기생충", "올드보이", "살인의 추억"]),
        ("cp1251", ["Брат", "Москва слезам не верит", "Ирония судьбы", "Белое солнце пустыни"]),
        (
            "cp1250",
            ["Człowiek z żelaza", "Krótki film o miłości", "Nóż w wodzie", "Popiół i diament"],
        ),
        ("gb18030", ["霸王别姬", "活着"]),
        ("cp932", ["七人の侍", "となりのトトロ", "千と千尋の神隠し", "もののけ姫"]),
    ],
)
def test_legacy_code_pages(read, encoding, titles):
    text = "user,title,rating\n" + "".join(f"1,{title},4\n" for title in titles)
    found = read(text.encode(encoding))
    assert found.items == sorted(titles)
    assert "set encoding" in found.notes


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-16", "utf-32"])
def test_wide_text_may_start_with_any_letter(read, encoding):
    found = read("Юля,Брат,4\nЯна,Брат,5\n".encode(encoding))
    assert found.cells == {("Юля", "Брат"): 4, ("Яна", "Брат"): 5}


def test_a_stray_byte_deep_in_a_file_spoils_nothing_else(read):
    body = "".join(f"{n},Léon,4\n" for n in range(100_000))
    found = read(f"user,title,rating\n{body}".encode() + b"5,Am\xe9lie,3\n")
    assert found.items == ["Amélie", "Léon"]
    assert "not UTF-8: 1;" in found.notes


def test_the_public_ratings(read):
    path = public_data("ml-latest-small/ratings.csv")
    with path.open() as file:
        assert read(path).cells == {(u, i): float(v) for u, i, v, _ in list(csv.reader(file))[1:]}
    path = public_data("spark-als/sample_movielens_ratings.txt")
    rows = (line.split("::") for line in path.read_text().splitlines())
    assert read(path).cells == {(user, item): float(value) for user, item, value, _ in rows}


def test_the_public_matrices_read_as_scipy_reads_them(read):
    paths = list(public_data("matrix-market").glob("*.mtx*"))
    assert paths
    for path in paths:
        expected, found = scipy.sparse.coo_array(scipy.io.mmread(path)), read(path)
        assert (len(found.users), len(found.items)) == expected.shape
        assert found.cells == {cell: v for cell, v in cells_of(expected.toarray()).items() if v}
