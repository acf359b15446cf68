"""An item table gives each item its title and its values, in whatever shape it comes."""

import csv
import io
import json
import warnings

import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coded_als
from coded_als import ApiError, UnknownId
from coded_als.jobs.local import LocalJob
from tests.support.processes import command

IDS = ["k1", "k2", "k3", "k4", "k5"]
NAMES = ["Fog, Rain", "Night Ferry", "Ash & Elm", "Up North", "Last Inn"]
MOODS = [["Dark", "Slow Burn"], ["Funny"], ["Funny", "Dark", "Loud"], ["Dark"], ["Loud", "Funny"]]
HAVING = {"dark": ["k1", "k3", "k4"], "Funny": ["k2", "k3", "k5"], "Slow Burn": ["k1"]}


def as_csv(rows, **dialect):
    csv.writer(file := io.StringIO(), **dialect).writerows(rows)
    return file.getvalue().encode()


def fitted(table, ids=IDS, column="item", **options):
    """A model with this table, and the description of the table."""
    ratings = as_csv([["user", column], *([f"u{n % 2}", name] for n, name in enumerate(ids))])
    job = LocalJob(ratings, {"item": column, "rank": 1, "items": table, "item_options": options})
    return job.run(None), job.dataset.item_table


def passing(model, **where):
    return sorted(model.recommend("nobody", 99, where=where).items)


def titles(model):
    found = model.recommend("nobody", 99)
    return dict(zip(found.items, found.titles, strict=True))


SPELLINGS = {
    **{mark: mark.join for mark in ("|", ",", ", ", ";", "; ", " > ", "/", " / ", "\n", "、")},
    "json": json.dumps,
    "python": repr,
    "numpy": lambda values: f"[{' '.join(map(repr, values))}]",
    "bare": lambda values: f"[{', '.join(values)}]",
    "postgres": lambda values: "{" + ",".join(f'"{v}"' if " " in v else v for v in values) + "}",
    "paths": lambda values: json.dumps([values[:1], values[1:]]),
    "objects": lambda values: repr([{"id": len(v), "name": v} for v in values]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_cell_holds_several_values_however_they_are_parted(spelling):
    cells = list(map(SPELLINGS[spelling], MOODS))
    model, table = fitted(as_csv([["id", "name", "mood"], *zip(IDS, NAMES, cells, strict=True)]))
    assert {value: passing(model, mood=value) for value in HAVING} == HAVING
    assert titles(model) == dict(zip(IDS, NAMES, strict=True))
    assert (table.item, table.title, table.several) == ("id", "name", ["mood"])
    assert passing(model, mood="Loud, Funny") == ["k3", "k5"]


@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame])
def test_lists_of_lists_in_a_frame(frame):
    paths = [[values[:1], values[1:]] for values in MOODS]
    model, _ = fitted(frame({"sku": IDS, "title": NAMES, "mood": paths}))
    assert {value: passing(model, mood=value) for value in HAVING} == HAVING


@pytest.mark.parametrize(
    ("cells", "wanted", "having"),
    [
        (["red, blue", "green, blue", "pink", "red", "grey"], "blue", ["k1", "k2"]),
        (["8,9,10", "9,10", "8", "10", "7"], 9, ["k1", "k2"]),
        (["Arts, Crafts", "Arts, Crafts", "Toys", "Patio, Lawn", "Books"], "Arts", []),
        (["Acme, Inc.", "Bolt, Inc.", "Cog", "Acme", "Dyn"], "Acme", ["k4"]),
    ],
)
def test_commas_are_judged_by_the_whole_column(cells, wanted, having):
    model, _ = fitted(as_csv([["id", "name", "fact"], *zip(IDS, NAMES, cells, strict=True)]))
    assert passing(model, fact=wanted) == having


def test_blanks_part_words_that_also_stand_alone():
    tags = ["wool warm", "wool", "warm sale wool", "sale", "warm"]
    model, _ = fitted(as_csv([["id", "name", "tags"], *zip(IDS, NAMES, tags, strict=True)]))
    assert (passing(model, tags="sale"), passing(model, tags="wool warm")) == (["k3", "k4"], ["k1"])


def test_a_header_can_declare_a_list_of_words():
    rows = zip(IDS, NAMES, map(" ".join, MOODS), strict=True)
    table = as_csv([["id:token", "name:token_seq", "mood:token_seq"], *rows], delimiter="\t")
    model, _ = fitted(table)
    assert (
        passing(model, mood="Dark")
        == passing(model, **{"mood:token_seq": "Dark"})
        == HAVING["dark"]
    )
    assert titles(model)["k2"] == "Night Ferry"


@pytest.mark.parametrize(
    ("cells", "part"),
    [
        (["Salem, OR", "Bend, OR", "Salem, MA", "Reno, NV", "Bend, OR"], "OR"),
        (["8,5", "5", "8", "9,5", "1,299.00"], "299.00"),
        (["3/4/2020", "4/3/2020", "1/3/2021", "3/1/2020", "4/4/2020"], "2020"),
        (["Soft, and as warm as any that we have ever sold to you"] * 5, "Soft"),
        (["http://a/b", "http://b/a", "a", "b", "b"], "http:"),
    ],
)
def test_a_mark_within_one_value_parts_nothing(cells, part):
    model, table = fitted(as_csv([["id", "name", "fact"], *zip(IDS, NAMES, cells, strict=True)]))
    assert (table.several, passing(model, fact=part)) == ([], [])
    assert "k1" in passing(model, fact=cells[0])


def test_an_item_has_the_values_of_all_its_rows_and_keeps_its_title():
    rows = [["handle", "title", "mood"]]
    for name, title, moods in zip(IDS, NAMES, MOODS, strict=True):
        rows += [[name, title * (not n), mood] for n, mood in enumerate(moods)]
    model, table = fitted(as_csv(rows))
    assert {value: passing(model, mood=value) for value in HAVING} == HAVING
    assert titles(model) == dict(zip(IDS, NAMES, strict=True))
    assert (table.rows, table.several) == (5, ["mood"])


@pytest.mark.parametrize("column", ["item", "store_film_id"])
def test_the_ids_are_the_column_that_has_the_items_in_the_whole_file(column):
    ours = [str(9000 - 7 * n) for n in range(400)] + ["2", "3"]
    rows = [[n, name, f"Film {name}"] for n, name in enumerate(ours)]
    rated = ours[-20:]
    model, table = fitted(as_csv([["film_id", "store_film_id", "title"], *rows]), rated, column)
    assert (table.item, table.matched) == ("store_film_id", 20)
    assert titles(model) == {name: f"Film {name}" for name in rated}


def test_an_id_with_a_zero_character_is_not_taken_for_another():
    model, table = fitted(b"id,title\nk1,Mug\nk1\0,Cap\nk2,Pot\n", ["k1", "k2"])
    assert (titles(model), table.rows) == ({"k1": "Mug", "k2": "Pot"}, 2)


def test_row_numbers_do_not_beat_named_ids():
    frame = pd.DataFrame({"movieId": [3, 2, 1, 9, 8], "title": NAMES})
    assert fitted(frame.to_csv().encode(), ["1", "2", "3", "4"])[1].item == "movieId"


@pytest.mark.parametrize(
    ("rated", "listed", "cause"),
    [
        ("0071", "71", "leading zeros"),
        ("71", "71.0", r"a .0"),
        ("ab1", "AB1", "upper and lower"),
        ("1-2", "12", "dashes"),
        ("71", "SKU-71", "letters before"),
    ],
)
def test_the_answer_says_why_ids_do_not_match(rated, listed, cause):
    table = as_csv([["sku", "title"], [listed, "Mug"], ["x", "Cap"]])
    [note] = fitted(table, [rated, "x"])[1].notes
    assert all(words in note for words in (cause, repr(rated), repr(listed)))
    with pytest.raises(ApiError, match=cause):
        fitted(table, [rated])


def test_numbers_are_compared_as_numbers_and_codes_as_text():
    sizes, codes = ["8.0", "8.50", "８", "1e+01", "8,5"], ["007", "7", "07", "7.0", "x"]
    model, _ = fitted(as_csv([["id", "size", "code"], *zip(IDS, sizes, codes, strict=True)]))
    for wanted in (8, 8.0, "8", "8.00"):
        assert passing(model, size=wanted) == ["k1", "k3"]
    assert passing(model, size=[8.5, 10]) == ["k2", "k4", "k5"]
    assert (passing(model, code="007"), passing(model, code=7)) == (["k1"], ["k2", "k4"])


@pytest.mark.parametrize("header", [["id", "name", "kind"], ["ref", "bezeichnung", "art"], None])
def test_a_table_of_text_alone_has_a_header_or_none(header):
    rows = [["k0", "Old Oak", "tree"], *([a, b, "hat"] for a, b in zip(IDS, NAMES, strict=True))]
    _, table = fitted(as_csv([header, *rows] if header else rows))
    assert (table.rows, table.columns) == (6, header[1:] if header else ["1", "2"])


def test_a_header_of_unknown_words_above_ids_of_words():
    table = as_csv([["kürzel", "ware"], ["hat", "Wool Hat"], ["cap", "Red Cap"]])
    assert fitted(table, ["hat", "cap"])[1].columns == ["ware"]


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("text", ["One.\nTwo, three, four", "One\ntwo"])
@pytest.mark.parametrize("place", [1, 2])
def test_a_quoted_cell_may_have_line_breaks(delimiter, text, place):
    rows = [[name, "plain", "plain"] for name in IDS]
    rows[0][place] = text
    model, table = fitted(as_csv([["id", "a", "b"], *rows], delimiter=delimiter), title=str(place))
    assert (table.rows, titles(model)["k1"]) == (5, text)


@pytest.mark.slow
def test_every_override_has_a_flag(tmp_path):
    (tmp_path / "r.csv").write_text("user,item\nann,k1\nbob,k2\n")
    (tmp_path / "i.txt").write_bytes("a~b~c~d\n'Žal~1'~x~k1~9\nUp~y~k2~8\n".encode("cp852"))
    flags = ["--items-delimiter", "~", "--items-quote", "'", "--items-encoding", "cp852"]
    flags += ["--items-header", "--items-id", "c", "--items-title", "a", "--items-drop", "d"]
    done = command("fit", "r.csv", "--rank", 1, "--items", "i.txt", *flags, cwd=tmp_path)
    assert "ids in 'c', titles in 'a', and the columns a, b\n" in done.stderr
    assert titles(coded_als.Model.load(tmp_path / "model.npz")) == {"k1": "Žal~1", "k2": "Up"}
    for name in ("fit", "tune", "refresh", "upload"):
        shown = command(name, "--help-all").stdout
        assert all(f"--items-{each}" in shown for each in ("sheet", "member", "header"))


FILMS = {
    "1": "Sea Tale (1995)",
    "2": "Sea Tale 2 (1999)",
    "3": "1492 (1972)",
    "4": "Iron Moth II (1988)",
    "5": "Phone 15 Pro",
    "6": "Quiet Harbour, The (2001)",
}


@pytest.mark.parametrize(
    ("query", "item"),
    [
        *((query, None) for query in ("Sea Tale 5", "Sea Tale 9", "Sea Tale (2019)", "arbou")),
        *((query, None) for query in ("1492", 1492, "2001", "Iron Moth", "Phone 15")),
        *(("sea tale", "1"), ("Sea Tale 2", "2"), ("1492 (1972)", "3"), (3, "3")),
        *(("The Quiet Harbour", "6"), ("harbour", "6")),
    ],
)
def test_similar_answers_for_the_item_that_was_meant_or_not_at_all(query, item):
    model, _ = fitted(as_csv([["id", "title"], *FILMS.items()]), list(FILMS))
    if item:
        assert model.similar_items(query).item == item
    else:
        with pytest.raises(UnknownId):
            model.similar_items(query)


WORDS = ["flavour", "estimate", "candidate", "grid", "update", "valid", "mood", "sentiment"]


@pytest.mark.slow
@settings(max_examples=100)
@given(st.data())
def test_any_item_table_gives_each_item_its_title_and_its_values(data):
    def draw(*choices):
        return data.draw(st.sampled_from(choices))

    ids = draw(IDS, ["11", "5", "42", "7", "300"], ["007", "008", "070", "700", "000"])
    mood, other = data.draw(st.lists(st.sampled_from(WORDS), min_size=2, max_size=2, unique=True))
    id_name, title_name = draw("id", "item_id", "SKU", "ref"), draw("title", "Product name")
    spelling, filler = draw(*SPELLINGS, "rows"), draw("", "4.5", "x", 'a "b",\nc')
    records = [
        {id_name: name, title_name: title, mood: cell, other: filler}
        for name, title, moods in zip(ids, NAMES, MOODS, strict=True)
        for cell in (moods if spelling == "rows" else [SPELLINGS[spelling](moods)])
    ]
    frame = pd.DataFrame(data.draw(st.permutations(records)))
    frame = frame[data.draw(st.permutations(list(frame)))]
    form = draw(*",;\t", "json", "frame")
    if form == "json":
        frame = frame.to_json(orient="records").encode()
    elif form != "frame":
        frame = frame.to_csv(sep=form, index=draw(True, False)).encode()
    with warnings.catch_warnings(action="ignore"):
        model, table = fitted(frame, ids)
    assert (table.item, titles(model)) == (id_name, dict(zip(ids, NAMES, strict=True)))
    for value, having in HAVING.items():
        assert passing(model, **{mood: value}) == sorted(ids[IDS.index(name)] for name in having)


def test_a_column_is_found_by_the_name_that_the_description_gives():
    model, table = fitted(
        as_csv([["item", "title", "mood\0"], *zip(IDS, NAMES, "abbab", strict=True)])
    )
    assert (table.columns, passing(model, mood="a")) == (["title", "mood"], ["k1", "k4"])
