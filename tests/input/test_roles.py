"""A column gets a role only if its content suits it; and advice works when it is followed."""

import csv
import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coded_als.api import ReadOptions
from coded_als.base.errors import Problem
from tests.input.tables import COLUMNS, COUNTED, PAIRS, RATED, STARS, table
from tests.input.test_forms import workbook, zipped

HALVES = {pair: stars - 0.5 for pair, stars in RATED.items()}
PLAYS = dict(zip(RATED, COLUMNS["plays"], strict=True))


def offers(message):
    """Each run of `name=value` in a message, as the overrides that it spells out."""
    pair = rf"(?:{'|'.join(ReadOptions.model_fields)})=(?:'[^']*'|[^\s;)]*[^\s;.,)])"
    runs = re.findall(rf"\b{pair}(?: {pair})*", message.split("Its first rows")[0])
    return [dict(word.split("=", 1) for word in shlex.split(run)) for run in runs]


def refusal(read, data, **options):
    with pytest.raises(Problem) as caught:
        read(data, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        *((f"user item {time}", COUNTED) for time in ("iso", "unix", "compact", "worded")),
        ("user item compact rating", RATED),
        ("user item title plays", PLAYS),
        ("user item rating review", RATED),
        ("user item plays unix", PLAYS),
        ("user iso item", COUNTED),
        ("user item empty iso", COUNTED),
        ("worded user item", COUNTED),
    ],
)
def test_times_and_text_are_passed_over(read, columns, cells):
    assert read(table(columns)).cells == cells


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("user iso item zero", COUNTED),
        ("user iso item rating", RATED),
        ("user unix item", COUNTED),
        ("unix user item rating", RATED),
        ("user compact item rating", RATED),
        ("user item category", COUNTED),
        ("user item shelf", COUNTED),
        ("user item age", COUNTED),
        ("user item year", COUNTED),
        ("user item price", COUNTED),
        ("user item event", COUNTED),
        ("user item category event unix", COUNTED),
        ("user event item", COUNTED),
        ("unix user event item", COUNTED),
        ("user packed item", COUNTED),
        ("user rating item", RATED),
        ("user half item", HALVES),
        ("user review item rating", RATED),
        ("serial user item rating", RATED),
    ],
)
def test_an_implausible_role_is_refused_with_the_rows_and_with_advice_that_is_right(
    read, columns, cells
):
    options, message = {}, refusal(read, table(columns))
    if "layout=ratings" in message:
        options = {"layout": "ratings"}
        message = refusal(read, table(columns), **options)
    assert f"(0: '{COLUMNS[columns.split()[0]][0]}', 1: " in message
    assert read(table(columns), **options | offers(message)[0]).cells == cells


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("category_id", "plays"),
        ("day", "compact"),
        ("zip", "plays"),
        ("order_no", "serial"),
    ],
)
def test_a_named_column_that_is_no_value_leaves_the_rows_counted(read, name, column):
    assert read(table(f"user item {column}", header=f"user item {name}")).cells == COUNTED


def test_rows_of_words_beside_an_empty_column_are_no_titles(read):
    assert len(read("u1,a,,x\nu1,b,,y\nu2,a,,x\nu2,c,,z\n", value="none").cells) == 4
    assert read(table("user item empty iso", header="user item note time")).cells == COUNTED


def test_large_counts_and_long_titles_keep_their_roles(read):
    counts = [10_000 * n + 7 for n in range(1, 49)]
    lines = "".join(f"{u},{i},{n}\n" for (u, i), n in zip(PAIRS, counts, strict=True))
    for text in (lines, "user,item,ms_played\n" + lines):
        assert read(text).cells == dict(zip(RATED, counts, strict=True))
    assert len(read(table("user review rating")).items) == 48
    assert read("user,item,rating\n1,[REC],4\n1,[REC 2],3\n").items == ["[REC 2]", "[REC]"]


def test_a_price_is_taken_with_a_warning_and_a_way_to_count(read):
    text = table("user item price", header="customer article UnitPrice")
    found = read(text)
    assert list(found.cells.values()) != list(COUNTED.values())
    assert re.search("warning.*guess", found.notes)
    assert read(text, **offers(found.notes)[0]).cells == COUNTED


def test_a_frame_without_names_is_ratings_however_it_is_written(read):
    frame = pd.DataFrame([(*pair, float(stars)) for pair, stars in zip(PAIRS, STARS, strict=True)])
    gappy = frame.set_axis(range(0, 96, 2))
    for data in (
        frame,
        gappy,
        frame.to_csv(),
        gappy.to_csv(),
        frame.to_csv(index=False),
        gappy.reset_index().to_csv(),
        gappy.to_json(),
    ):
        assert read(data).cells == RATED
    assert read(gappy[[0, 1]]).cells == COUNTED
    stars = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (40, 3)))
    assert len(read(stars.to_csv()).cells) == 120


def test_events_are_weighed_and_added_up(read):
    text = "visitor,event,item\na,view,x\na,View,x\na,buy,x\nb,cart,x\n"
    for options in (
        {"value": "event", "weights": "view=1,cart=3,buy=5"},
        {"weights": {"view": 1, "cart": 3, "buy": 5}},
    ):
        assert read(text, **options).cells == {("a", "x"): 7, ("b", "x"): 3}


@pytest.mark.parametrize("weights", ["view", "view=1x", "view=1,view=2", "view=nan", "=1"])
def test_weights_are_parsed_whole(weights):
    with pytest.raises(ValueError, match="one number"):
        ReadOptions(weights=weights)


def test_dropped_columns_are_passed_over_in_either_layout(read):
    assert read(table("serial user item category rating"), drop="0,3").cells == RATED
    matrix = "name,age,Up,Her\nann,31,5,\nbob,45,,2\n"
    assert read(matrix, drop="age").cells == {("ann", "Up"): 5, ("bob", "Her"): 2}


HEADER = "user,item,rating\n"
ADVISED = [
    (HEADER + "a,x,4\nb,x,?\nc,x,?\n", {}),
    (HEADER + "a,x,4\nb,x,inf\n", {}),
    (HEADER + "a,x,good\nb,x,bad\n", {}),
    (HEADER + "a,x,good\nb,x,bad\n", {"weights": "good=2"}),
    (HEADER + "a,x,4\n,x,3\n", {}),
    (HEADER + 'a,x,4\nb,"y,3\nc,z,2\n', {}),
    (HEADER + "a,x,4\na,x,3\n", {"duplicates": "latest"}),
    ('user,item\na,"x\nb,y"\n', {}),
    ("a;x;1,234\n", {}),
    ("a|b,c\nd|e,f\n", {}),
    ("user,item,rating,rating\na,x,1,2\n", {}),
    ("nr,Up,Her,It\n1,5,,1\n2,,3,1\n3,4,4,\n", {}),
    ("5,3,2,1\n4,1,2,1\n1,1,3,5\n", {}),
    ("1 20 30\n2 40 50 60\n1 70 80\n", {}),
    ("0,1,2\n" + table("user item rating"), {}),
    ("user,item,day\na,x,01/02/2024\na,x,02/01/2024\n", {"duplicates": "latest"}),
    (zipped({"train.csv": HEADER + "a,x,1\n", "test.csv": HEADER + "b,x,1\n"}), {}),
    (workbook([[1, 2, 3]], [["About"]], hidden=[0]), {}),
    (np.array([[1, np.nan]]), {}),
]


@pytest.mark.parametrize(("data", "options"), ADVISED)
def test_every_override_that_a_refusal_offers_works(read, data, options):
    advice = offers(refusal(read, data, **options))
    assert advice
    for overrides in advice:
        assert read(data, **options | overrides).cells, overrides


def test_missing_is_not_offered_where_one_word_would_not_do(read):
    assert not offers(refusal(read, HEADER + "a,x,4\nb,x,?\nc,x,NA\n"))


@pytest.mark.parametrize("name", ["sentiment", "bid", "estimate", "validity", "amount_of_fluid"])
def test_a_word_within_a_name_says_nothing(read, name):
    text = table("user item rating", header=f"candidate_id update_id {name}")
    assert read(text).cells == RATED


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ("serial user event item", "Name Email status lineitem_sku"),
        ("compact unix event user item title", "day at what user_pseudo_id item_id item_name"),
        ("shelf item user", "order_id product_id billing_customer_no"),
        ("item user", "web_article_code hashed_member_id"),
    ],
)
def test_position_gives_way_to_a_name_that_fits_better(read, columns, header):
    text, layout = table(columns, header=header), {"layout": "ratings"}
    assert read(text, **layout | offers(refusal(read, text, **layout))[0]).cells == COUNTED


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ("user item rating", "fan liked_user_id rating"),
        ("user item rating title", "a b rating track_title_code"),
    ],
)
def test_position_stands_where_no_name_fits_better(read, columns, header):
    assert read(table(columns, header=header)).cells == RATED


@pytest.mark.parametrize("value", ["rating", "dwell"])
def test_a_kind_of_event_that_has_no_values_is_not_lost_in_silence(read, value):
    rows = [f"u{n},i{n % 7},watch,{n % 5 + 0.5}\n" for n in range(400)] + ["u1,i9,click,\n"] * 3
    text = f"user,item,what,{value}\n{''.join(rows)}"
    notes = read(text).notes
    assert "warning: every 'click' in 'what' is lost, since none of those 3 rows" in notes
    for overrides in offers(notes[notes.index("warning") :]):
        assert ("u1", "i9") in read(text, **overrides).cells
    assert "warning" not in read(text + "u2,i9,click,1\n").notes


@pytest.mark.parametrize("name", ["nth", "basket_position"])
def test_a_place_in_the_basket_is_no_value(read, name):
    rows = [(user, 50 + n, n + 1, n % 2) for user in range(1, 6) for n in range(user)]
    text = f"order,product,{name},again\n" + "".join("{},{},{},{}\n".format(*r) for r in rows)
    assert read(text).cells == {(str(user), str(item)): 1 for user, item, *_ in rows}


@pytest.mark.parametrize(
    ("values", "odd"),
    [([-1, 6, 7, 9], -1), ([99, 1, 2, 5], 99), ([-1, 0, 1, 2], None), ([-1, 1], None)],
)
def test_a_number_that_stands_for_no_rating_is_pointed_out(read, values, odd):
    notes = read(HEADER + "".join(f"a,{n},{value}\n" for n, value in enumerate(values))).notes
    assert offers(notes) == ([{"missing": str(odd)}] if odd else [])


ORDINARY = ["candidate", "update", "sentiment", "estimate", "bid", "grid", "operating", "lifetime"]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(ORDINARY), min_size=3, max_size=3, unique=True), st.booleans())
def test_a_header_of_ordinary_words_leaves_the_roles_to_position(read, words, has_times):
    columns, header = "user item rating" + " iso" * has_times, " ".join(words) + " when" * has_times
    assert read(table(columns, header=header)).cells == RATED


NAMES = {
    "user": ["user", "userId", "Customer ID", "visitor_id"],
    "item": ["item", "movieId", "Product ID", "ISBN"],
    "rating": ["rating", "Stars", "score"],
    "iso": ["date", "created_at"],
    "unix": ["timestamp", "ts"],
    "serial": ["order_id", "id", ""],
    "title": ["title", "label"],
}
FACTS = ["iso", "unix", "compact", "worded", "category", "shelf", "age", "year", "price", "event"]
FACTS += ["title", "review", "zero"]


@settings(max_examples=150)
@given(st.data())
def test_any_table_gives_its_ratings_or_a_refusal(read, data):
    has_header, is_rated = data.draw(st.booleans()), data.draw(st.booleans())
    columns = ["user", "item", "rating"][: 2 + is_rated]
    for extra in data.draw(st.lists(st.sampled_from([*FACTS, "serial"]), max_size=4, unique=True)):
        # Without names, nothing could tell a user's age from the user, or a title from its item.
        is_like_ids = extra in ("category", "shelf", "age", "year", "title") and not has_header
        first = columns.index("item") + 1 if is_like_ids else 0
        if is_rated or extra not in ("price", "serial"):  # a price is taken, with a warning
            columns.insert(data.draw(st.integers(first, len(columns))), extra)
    columns = data.draw(st.permutations(columns)) if has_header else columns
    rows = list(zip(*(COLUMNS[name] for name in columns), strict=True))
    if has_header:
        rows.insert(0, [data.draw(st.sampled_from(NAMES.get(name, [name]))) for name in columns])
    quoting = data.draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]))
    delimiter = data.draw(st.sampled_from(",;\t|"))
    csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
    try:
        cells = read(file.getvalue()).cells
    except Problem:
        assert not (has_header and is_rated), "named columns leave no doubt"
    else:
        assert cells == (RATED if is_rated else COUNTED), columns


def test_longer_names_above_ids_of_words_are_a_header(read):
    found = read("Customer Email,Product SKU\na@b.c,x\na@b.c,y\nd@b.c,x\n")
    assert found.cells == {("a@b.c", "x"): 1, ("a@b.c", "y"): 1, ("d@b.c", "x"): 1}
    with pytest.raises(Problem, match="empty below its header"):
        read("Customer Email,Product SKU\n")
    assert len(read("user_id_1,item_id_1\nuser_id_2,item_id_1\nuser_id_2,item_id_7\n").cells) == 3
