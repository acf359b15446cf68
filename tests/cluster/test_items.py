"""The item table: titles, filters, pages and search, in the model, the routes and the commands."""

import csv
import io
import socket

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest

from coded_als import ApiError, Client, CodedALSError, Model, UnknownId
from coded_als.data.synthetic import generate
from tests.support.processes import command, public_data, until

pytestmark = pytest.mark.workers(2)
TITLES = {n: f"Film {n} ({1990 + n % 3})" for n in range(90)}
TITLES |= {
    0: "Matrix, The (1999)",
    1: "Matrix Reloaded, The (2003)",
    2: "=cmd|'x'",
    3: "Amélie\x1b[2J",
}
GENRES = {n: ["Drama", "Comedy|Western", "Western", "Western Noir"][n % 4] for n in TITLES}
TABLE = pd.DataFrame({"movieId": list(TITLES), "title": TITLES.values(), "genres": GENRES.values()})
TABLE["year"] = [np.nan, *(1990 + n % 3 for n in range(1, 90))]


@pytest.fixture(scope="module")
def stored(shared_cluster, tmp_path_factory):
    """A model's id, and the model. Its last six items have no row in the table."""
    generate(users=60, items=96, entries=1400).write_csv(
        path := tmp_path_factory.mktemp("r") / "r.csv"
    )
    with Client(shared_cluster(2).url) as client:
        job = client.submit(client.upload(path, items=TABLE.to_csv(index=False).encode()), rank=4)
        return client.succeeded(job).model, client.result(job)


def is_western(item):
    return int(item) in GENRES and "Western" in GENRES[int(item)].split("|")


def test_a_filter_fills_the_list_with_the_best_that_match(stored):
    model = stored[1]
    for ask in (
        lambda **more: model.recommend(7, **more),
        lambda **more: model.recommend("nobody", **more),
        lambda **more: model.recommend_for_history([4, 5], **more),
        lambda **more: model.similar_items(4, **more),
    ):
        everything = [item for item, _ in ask(n=1000)]
        westerns = [item for item in everything if is_western(item)]
        found = ask(n=10, where={"genres": "western"})
        assert [item for item, _ in found] == westerns[:10]
        assert found.titles == [TITLES[int(item)] for item in westerns[:10]]
        assert [item for item, _ in ask(n=4, offset=3, where={"genres": "Western"})] == westerns[
            3:7
        ]
        assert len(ask(n=4, offset=1000)) == 0
        both = ask(n=99, where={"genres": ["Drama", "Comedy"], "year": 1991})
        assert [item for item, _ in both] == [
            i for i in everything if int(i) % 4 < 2 and int(i) % 3 == 1 and int(i) < 90
        ]


def test_an_item_without_a_row_has_no_title(stored):
    found = stored[1].recommend(7, 1000, include_seen=True)
    assert found.titles == [TITLES.get(int(item)) for item in found.items]
    assert None in found.titles


def test_items_are_found_by_title(stored):
    model = stored[1]
    assert model.similar_items("the matrix") == model.similar_items(0)
    assert model.similar_items("AMELIE") == model.similar_items(3)
    assert set(model.find_items("matrix").items) == {"0", "1"}
    with pytest.raises(UnknownId, match=r"2 titles match.*Reloaded"):
        model.similar_items("matri")
    with pytest.raises(UnknownId, match="no item"):
        model.similar_items(2003)


def test_the_routes_answer_as_the_model_does(stored, http):
    name, model = stored
    path, body = f"/v1/models/{name}", {"where": {"genres": "Western"}, "offset": 2}
    [found] = http.post(f"{path}/recommend", json={"users": [7], **body}).json()["results"]
    assert found["titles"] == model.recommend(7, **body).titles
    like = http.post(f"{path}/similar", json={"item": "Amélie", **body}).json()
    assert like["titles"] == model.similar_items(3, **body).titles
    assert http.get(f"{path}/history?user=7").json().items() > model.history(7).model_dump().items()
    assert http.get(f"{path}/items?search=reloaded").json()["items"] == ["1"]
    refusal = http.post(f"{path}/recommend", json={"users": [7], "where": {"genre": "x"}})
    assert (refusal.status_code, "'genres'" in refusal.text) == (422, True)
    assert http.get(f"{path}/export?where=genre=x").status_code == 422


def test_exports_filter_and_keep_titles_as_text(stored, http):
    path = f"/v1/models/{stored[0]}/export?where=genres=Western&n=96&include_seen=true"
    rows = list(csv.DictReader(io.StringIO(http.get(path).text)))
    assert all(is_western(row["item"]) for row in rows)
    assert {row["title"] for row in rows if row["item"] == "2"} == {"'=cmd|'x'"}
    frame = pl.read_parquet(http.get(f"{path}&format=parquet").content)
    assert frame["title"].to_list() == [TITLES[int(row["item"])] for row in rows]


def test_the_commands_print_titles_as_text(stored, cluster, tmp_path):
    stored[1].save(path := tmp_path / "model.npz")
    listed = command(
        "recommend", path, 7, "-n", 96, "--include-seen", "--where", "genres=Western Noir"
    )
    assert "\tAmélie\\x1b[2J\n" in listed.stdout
    like = command("similar", stored[0], "the matrix", "--offset", 1, "-n", 1, "--url", cluster.url)
    assert like.stdout.split("\t")[0] == stored[1].similar_items(0).ids[1]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (b"x::Up (2009)::A|B\ny::Her (2013)::B\n", {}),
        (
            b'[{"name": "Up (2009)", "2": ["A", "B"], "sku": "x"},'
            b'{"name": "Her (2013)", "2": ["B"], "sku": "y"}]',
            {},
        ),
        (
            pl.DataFrame(
                {"2": [["A", "B"], ["B"]], "id": ["x", "y"], "t": ["Up (2009)", "Her (2013)"]}
            ),
            {"title": "t"},
        ),
    ],
    ids=["no header", "json", "frame"],
)
def test_tables_come_in_the_forms_of_ratings_and_pass_to_extensions(client, table, options):
    first = client.upload(b"user,item\nann,x\n")
    assert client.upload_items(first, table, **options).item_table.matched == 1
    model = client.fit(b"user,item\nbob,y\n", extends=first.id, rank=1)
    assert model.recommend("nobody", where={"2": "B"}).titles == ["Up (2009)", "Her (2013)"]
    assert model.recommend("nobody", where={"2": "A"}).items == ["x"]


def test_a_table_of_other_items_is_refused_and_where_needs_a_table(client):
    dataset = client.upload(b"user,item\nann,x\n")
    with pytest.raises(ApiError, match="ids look like 'x'; set item"):
        client.upload_items(dataset, b"id,title\n1,Up\n")
    model = client.train(dataset, rank=1)
    assert model.recommend("nobody").titles is None
    with pytest.raises(CodedALSError, match="--items"):
        model.recommend("ann", where={"title": "Up"})


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_export_sends_as_it_goes_and_stops_when_its_client_leaves(cluster, client, form):
    ids = np.arange(150_000)  # far too many to finish within this test's time
    job = client.submit(
        client.upload(pl.DataFrame({"user": ids, "item": ids})),
        rank=8,
        max_iterations=1,
        solver="als",
    )
    model, master = client.succeeded(job).model, psutil.Process(cluster.master.process.pid)
    target = f"/v1/models/{model}/export?format={form}"
    with socket.create_connection(("127.0.0.1", cluster.master.port), timeout=60) as connection:
        connection.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        if form == "csv":
            assert b" 200 " in connection.recv(100)
        until(lambda: master.cpu_percent(0.3) > 30)
    until(lambda: master.cpu_percent(0.5) < 10)


@pytest.mark.slow
@pytest.mark.heavy
def test_ten_westerns_by_title(tmp_path):
    folder = public_data("ml-latest-small")
    line = ["tune", folder / "ratings.csv", "--items", folder / "movies.csv", "--out", "model.npz"]
    assert command(*line, "--seconds", 20, cwd=tmp_path).returncode == 0
    listed = command("recommend", "model.npz", 1, "--where", "genres=Western", cwd=tmp_path).stdout
    with (folder / "movies.csv").open() as file:
        westerns = {row["title"] for row in csv.DictReader(file) if "Western" in row["genres"]}
    assert len({line.split("\t")[2] for line in listed.splitlines()} & westerns) == 10
    assert (
        Model.load(tmp_path / "model.npz").find_items("toy story").titles[0] == "Toy Story (1995)"
    )
