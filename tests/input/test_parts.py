"""Folders, patterns and archives of several files; and lists of items."""

import gzip
import io
import json
import tarfile

import polars as pl
import pytest

from coded_als.base.errors import CodedALSError, Problem, TooLarge
from tests.input.conftest import ROOMY
from tests.input.tables import COLUMNS, COUNTED, RATED, table
from tests.input.test_forms import written, zipped

WHOLE = table("user item rating", header=True)
HEADER, *LINES = WHOLE.splitlines(keepends=True)
FIRST, SECOND = "".join(LINES[:20]), "".join(LINES[20:])
FRAME = pl.DataFrame({name: COLUMNS[name] for name in ("user", "item", "rating")})
MOVIES = "movieId,title\n300,Up\n301,Her\n"


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            content = content.encode() if isinstance(content, str) else content
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def as_folder(members, root):
    for name, content in members.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


TREES = {
    "spark": {
        "part-0.csv": HEADER,
        "part-1.csv": HEADER + FIRST,
        "part-2.csv": HEADER + SECOND,
        "_SUCCESS": "",
        ".part-1.csv.crc": "x",
    },
    "no headers": {"p1.gz": gzip.compress(FIRST.encode()), "p2.gz": gzip.compress(SECOND.encode())},
    "one header": {"xaa": HEADER + FIRST, "xab": SECOND},
    "months, reordered": {
        "jan.csv": HEADER + FIRST,
        "feb.csv": FRAME[20:].select("rating", "item", "user").write_csv(),
    },
    "partitioned": {
        f"t/rating={stars}/part-0.parquet": written(part.drop("rating").write_parquet)
        for (stars,), part in FRAME.group_by("rating")
    },
    "movielens": {
        "ml/README.txt": "Hello",
        "ml/movies.csv": MOVIES,
        "ml/tags.csv": "userId,movieId,tag\n1,2,fun\n",
        "ml/ratings.csv": WHOLE,
    },
    "by name alone": {
        "users.dat": "1::F::25\n",
        "ratings.dat": (FIRST + SECOND).replace(",", "::"),
    },
}


@pytest.mark.parametrize("tree", TREES)
def test_a_tree_of_files_as_a_folder_a_zip_and_a_tar(read, tree, tmp_path):
    for data in (as_folder(TREES[tree], tmp_path), zipped(TREES[tree]), tarred(TREES[tree])):
        assert read(data).cells == RATED


def test_picked_files_are_all_read_in_their_order(read, tmp_path):
    as_folder({"train-2.csv": HEADER + "a,x,1\n", "test-10.csv": HEADER + "a,x,2\n"}, tmp_path)
    files = [tmp_path / "train-2.csv", tmp_path / "test-10.csv"]
    assert read(files).cells == {("a", "x"): 2}
    assert read(files[::-1]).cells == read(tmp_path / "t*.csv").cells == {("a", "x"): 1}
    with pytest.raises(Problem, match="set member"):
        read(tmp_path)
    with pytest.raises(CodedALSError, match="matches no file"):
        read(tmp_path / "*.tsv")


def test_member_takes_a_path_a_name_or_a_pattern(read):
    archive = zipped(
        {"a/one.csv": HEADER + FIRST, "a/two.csv": HEADER + SECOND, "b/one.csv": MOVIES}
    )
    assert read(archive, member="a/*").cells == read(archive, member="a").cells == RATED
    assert (
        len(read(archive, member="a/one.csv").cells) + len(read(archive, member="two.csv").cells)
        == 48
    )
    with pytest.raises(Problem, match=r"'nope' is not there.*'a/one\.csv'"):
        read(archive, member="nope")


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ("user,item\na,x\n", "lacks the column 'rating'"),
        ("1,2\n", "2 columns"),
        (HEADER + "a,x,4\nb,y,?\n", "line 3"),
    ],
)
def test_a_faulty_part_is_named(read, second, words):
    with pytest.raises(Problem, match=f"in 'p2.csv': .*{words}"):
        read(zipped({"p1.csv": WHOLE, "p2.csv": second}))


def test_parts_count_together_against_the_limit(read):
    archive = zipped({f"p{n}.gz": gzip.compress(WHOLE.encode()) for n in range(9)})
    with pytest.raises(TooLarge, match="MAX_UNPACKED_BYTES"):
        read(archive, ROOMY.model_copy(update={"max_unpacked_bytes": 8 * len(WHOLE)}))


LISTS = {"1": ["20", "31", "400"], "2": ["31"], "3": ["5", "20"], "4": ["7", "8", "9", "20"]}
LISTED = {(user, item): 1 for user, items in LISTS.items() for item in items}


def lines(inner, outer=None):
    return "".join(f"{user}{outer or inner}{inner.join(items)}\n" for user, items in LISTS.items())


@pytest.mark.parametrize(
    "data",
    [
        lines(" "),
        lines(",") + "5\n",
        "user items\n" + lines(" "),
        lines(" ", ": "),
        lines(",", "\t"),
        "user\titems\n" + lines(",", "\t"),
        "user,items\n" + lines("|", ","),
        "user,items\n" + "".join(f'{user},"{items}"\n' for user, items in LISTS.items()),
        json.dumps(LISTS),
        [{"user": user, "items": items} for user, items in LISTS.items()],
        pl.DataFrame(
            {"user": list(LISTS), "items": [list(map(int, each)) for each in LISTS.values()]}
        ),
    ],
)
def test_lists_of_items(read, data):
    assert read(data).cells == read(data, layout="lists").cells == LISTED


def test_lists_of_one_length_need_their_layout(read):
    text = "".join(
        f"{user} {' '.join(i for u, i in COUNTED if u == user)}\n" for user in dict(list(COUNTED))
    )
    assert read(text, layout="lists").cells == COUNTED


def test_one_block_of_the_netflix_prize_and_a_folder_of_them(read):
    blocks = {f"mv_{n}.txt": f"{n}:\n900,{n},2005-09-06\n77,5,2005-05-13\n" for n in (1, 2)}
    assert read(blocks["mv_1.txt"]).cells == {("900", "1"): 1, ("77", "1"): 5}
    assert read(tarred(blocks)).cells == {
        ("900", "1"): 1,
        ("77", "1"): 5,
        ("900", "2"): 2,
        ("77", "2"): 5,
    }


def test_rows_without_an_id_can_be_skipped_and_are_counted(read):
    found = read(WHOLE + ",300,4\n41,,4\n", incomplete="skip")
    assert (found.cells, found.reading.skipped) == (RATED, {"without a user or an item": 2})


@pytest.mark.parametrize(
    ("limit", "data", "words"),
    [
        ({"max_columns": 3}, ",a,b,c\nx,1,2,3\n", "4 columns.*MAX_COLUMNS"),
        ({"max_line_bytes": 1 << 16}, WHOLE + "x" * (1 << 18) + "\n", "MAX_LINE_BYTES"),
    ],
)
def test_columns_and_lines_have_limits(read, limit, data, words):
    with pytest.raises(TooLarge, match=words):
        read(data, ROOMY.model_copy(update=limit))


def test_a_long_json_document_may_be_one_line_and_nest_within_the_limit(read):
    deep = json.loads("[" * 150 + "]" * 150)
    records = [
        {"user": n, "item": "[" * 50, "more": deep if n == 1 else "x"} for n in range(15_000)
    ]
    assert (
        len(read(json.dumps(records), ROOMY.model_copy(update={"max_line_bytes": 1 << 16})).cells)
        == 15_000
    )


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_with_versions_is_refused(read, tmp_path, mark, kind, as_list):
    for name, text in ((mark, "{}"), ("data/0.csv", "user,item\na,x\n")):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    with pytest.raises(Problem, match=kind):
        read([tmp_path] if as_list else tmp_path)
