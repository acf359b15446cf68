"""One seeded table gives the same dataset and the same filters, however it comes in."""

import io
import random
from datetime import UTC, datetime, timedelta

import pandas as pd
import polars as pl
import psycopg
import pytest

from tests.input.test_frames import Arrow

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
TAGS = ["oak", "pine", "16:9", "stainless steel", "é"]
SIZES = ["1/2 GAL", "2 GAL", "3/4"]
FIRST = {"user": "first", "item": "i0", "value": 50.0, "time": datetime(2024, 1, 1, tzinfo=UTC)}


def tables(seed):
    pick = random.Random(seed)
    events = [
        {
            "user": pick.choice(["007", "7a", "ann", "Ünal", "a, b", "顧客"]),
            "item": f"i{n % 12}",
            "value": pick.choice([0.5, 3.0, 1200.25]),
            "time": FIRST["time"] + timedelta(days=13 + n, seconds=pick.randrange(86_400)),
        }
        for n in range(60)
    ]
    items = [
        {
            "item": f"i{n}",
            "title": f"Thing, number {n}",
            "price": pick.randrange(1, 300_000) / 100,
            "in_stock": pick.random() < 0.5,
            "tags": pick.sample(TAGS, pick.randint(1, 3)),
            "size": SIZES[n % 3],
            "since": (FIRST["time"] + timedelta(days=pick.randrange(99))).date(),
        }
        for n in range(12)
    ]
    return [FIRST, *events], items


def typed_by_hand(row):
    """Return a row as people write it."""
    spelt = {
        "value": "{:,.2f}".format,
        "price": "${:,.2f}".format,
        "time": "{:%d %b %Y %H:%M:%S}".format,
        "since": "{:%b %d, %Y}".format,
        "tags": ", ".join,
    }
    return {name: spelt.get(name, lambda cell: cell)(cell) for name, cell in row.items()}


def forms(rows, database, types):
    frame, parquet = pl.DataFrame(rows), io.BytesIO()
    frame.write_parquet(parquet)
    with psycopg.connect(database) as connection:
        connection.execute(f"DROP TABLE IF EXISTS own; CREATE TABLE own ({types})")
        with connection.cursor().copy("COPY own FROM STDIN") as copy:
            for row in rows:
                copy.write_row([*row.values()])
    yield "CSV", pl.DataFrame(map(typed_by_hand, rows)).write_csv().encode(), {}
    yield "Parquet", parquet.getvalue(), {}
    yield "pandas", pd.DataFrame(rows), {}
    yield "Polars", frame, {}
    yield "Arrow", Arrow(frame), {}
    yield "PostgreSQL", database, {"query": "SELECT * FROM own"}


def filters(items):
    tests = [
        ({"price": {"gt": 999}}, lambda row: row["price"] > 999),
        ({"price": items[0]["price"]}, lambda row: row["price"] == items[0]["price"]),
        ({"in_stock": True}, lambda row: row["in_stock"]),
        ({"in_stock": {"not": False}}, lambda row: row["in_stock"]),
        ({"since": {"lt": "2024-02-15"}}, lambda row: str(row["since"]) < "2024-02-15"),
        *(({"tags": tag}, lambda row, tag=tag: tag in row["tags"]) for tag in TAGS),
        *(({"size": size}, lambda row, size=size: row["size"] == size) for size in SIZES),
    ]
    return [(where, {row["item"] for row in items if passes(row)}) for where, passes in tests]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.heavy) for n in range(1, 6))]
)
def test_every_way_in_gives_one_dataset_and_the_same_filters(client, database, seed):
    def check_events(form):
        assert sorted(client.events("shop").drop("basket").rows()) == expected, form

    def check_filters(form, name="shop"):
        for where, passing in filters(items):
            [found] = client.recommend(name, "first", 99, include_seen=True, where=where).results
            assert set(found.items) == passing, (form, where)

    events, items = tables(seed)
    expected = sorted(tuple(row.values()) for row in events)
    client.upload(pl.DataFrame([FIRST]), name="shop")
    client.send_events("shop", [*events[1:30], *map(typed_by_hand, events[30:])])
    check_events("live events")
    client.prune(keep=0)
    types = '"user" text, item text, value numeric, time timestamptz'
    for form, data, options in forms(events, database, types):
        dataset = client.upload(data, **options)
        assert sorted(client.events(dataset).drop("basket").rows()) == expected, form
    types = (
        "item text, title text, price numeric, in_stock bool, tags text[], size text, since date"
    )
    for form, data, options in forms(items, database, types):
        client.upload_items(dataset, data, **options)
        check_filters(form, client.succeeded(client.submit(dataset, rank=1)).model)
    client.train("shop", name="shop", rank=1)
    client.refresh("shop")
    for form, rows in (("PATCH", items), ("PATCH of text", map(typed_by_hand, items))):
        client.update_items("shop", rows)
        check_filters(form)


def test_a_change_is_read_as_its_column_was(client):
    table = b'item,title,wood\ni0,A,"oak, pine"\ni1,B,"pine, ash"\ni2,C,oak\n'
    rows = pl.DataFrame({"user": "ann", "item": ["i0", "i1", "i2"], "date": 20240701})
    client.fit(rows, items=table, name="shop", rank=1)
    client.update_items("shop", [{"item": "i1", "wood": "oak, teak", "title": "Table; oak"}])
    [found] = client.recommend("shop", "ann", include_seen=True, where={"wood": "teak"}).results
    assert found.titles == ["Table; oak"]
    client.send_events(
        "shop", [{"user": "bo", "item": "i0", "time": t} for t in ("20240703", 45476)]
    )
    days = client.events("shop").filter(user="bo")["time"].to_list()
    assert days == [datetime(2024, 7, 3, tzinfo=UTC)] * 2
