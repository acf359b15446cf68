"""Sources and sinks: pipes, and a real S3 server and a real PostgreSQL."""

import gzip
import io
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import polars as pl
import psycopg
import pytest
from psycopg import sql

import coded_als
from benchmarks.servers import PASSWORD
from coded_als import CodedALSError
from tests.serving.shop import files_holding
from tests.support.processes import closed_port, command

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
COLUMNS = '"user" text, place integer, item text, score float, title text'
ODD = ["=1+1", 'a,"b"\nc', "\\.", "é"]


@pytest.fixture(scope="module")
def model():
    rows = pl.DataFrame({"user": [*ODD, *ODD], "item": [*ODD, *ODD[::-1]]})
    return coded_als.fit(rows, items=pl.DataFrame({"item": ODD[:2], "title": ODD[2:]}), rank=1)


def test_pipes(tmp_path):
    def run(*line, given=None):
        line = [sys.executable, "-m", "coded_als", *line]
        return subprocess.run(
            line, input=given, cwd=tmp_path, capture_output=True, timeout=60
        ).stdout

    run("fit", "-", "--rank", "1", given=gzip.compress(b"user,item\n=ann,x\nbob,y\n"))
    guarded, raw = (pl.read_csv(run("export", "model.npz", "-", *flag)) for flag in ([], ["--raw"]))
    assert (guarded["user"][0], raw["user"][0]) == ("'=ann", "=ann")


def test_objects_prefixes_and_patterns_over_several_pages(client, s3):
    s3.create_bucket(Bucket="events")
    files = {f"day=1/part-{n}.csv": f"user,item\nu{n},x\n" for n in range(1005)}
    files |= {
        "day=1/_SUCCESS": "",
        "day=1/.part-0.csv.crc": "?",
        "day=10/a[1].csv": "user,item\nann,y\n",
    }
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket="events", Key=key, Body=files[key]), files))
    for key, entries in [
        ("day=1", 1005),
        ("day=10/", 1),
        ("day=10/a[1].csv", 1),
        ("day=1/part-7.csv", 1),
        ("day=1*/part-?.csv", 10),
        ("**/a*.csv", 1),
    ]:
        assert client.upload(f"s3://events/{key}").entries == entries, key
    two = ["s3://events/day=1/part-1.csv", "s3://events/day=1/part-2.csv"]
    assert "same bytes" in client.upload(two, extends=client.upload(two).id).notes[-1]
    for address, cause in [
        ("s3://events/day=2", "is no object, and has none under it"),
        ("s3://events/*.csv", "is no object"),
        ("s3://nothing/a.csv", "NoSuchBucket"),
        ("s3://key:secret@events/a.csv", "with any keys in the environment"),
    ]:
        with pytest.raises(CodedALSError, match=cause):
            client.upload(address)


@contextmanager
def breaking_twice(address):
    """Yield a proxy's address. It drops its first connection, and one in mid-download."""
    host, port = address.removeprefix("http://").split(":")
    faults = ["refuse", "cut"]

    def pass_on(source, target, is_answer):
        sent = 0
        with suppress(OSError), source, target:
            while piece := source.recv(1 << 16):
                if is_answer and (sent := sent + len(piece)) > 200_000 and faults:
                    faults.pop()
                    return source.shutdown(socket.SHUT_RDWR), target.shutdown(socket.SHUT_RDWR)
                target.sendall(piece)
        return None

    def serve():
        with suppress(OSError):
            listener.accept()[0].close()
            faults.pop(0)
            while near := listener.accept()[0]:
                far = socket.create_connection((host, int(port)))
                for ends in ((near, far, False), (far, near, True)):
                    threading.Thread(target=pass_on, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    assert not faults


def test_s3_is_tried_again_and_takes_an_export(client, s3, model, monkeypatch):
    s3.create_bucket(Bucket="lists")
    model.export("s3://lists/to day.parquet")
    assert pl.read_parquet(
        s3.get_object(Bucket="lists", Key="to day.parquet")["Body"].read()
    ).equals(model.to_frame())
    rows = pl.DataFrame({"user": range(100_000), "item": 1})
    s3.upload_fileobj(io.BytesIO(rows.write_csv().encode()), "lists", "big.csv")
    with breaking_twice(s3.meta.endpoint_url) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy)
        assert client.upload("s3://lists/big.csv").entries == 100_000


def test_a_querys_rows_arrive_as_they_are_and_no_password_is_kept(shop, client, database, tmp_path):
    when = datetime(2024, 2, 1, 10, 30, 0, 500_000, UTC)
    with psycopg.connect(database) as connection:
        connection.execute(
            "CREATE TABLE odd (customer text, sku text, rating numeric, at timestamptz)"
        )
        connection.cursor().executemany(
            "INSERT INTO odd VALUES (%s, '007', 4.5, %s)", [(each, when) for each in ODD]
        )
        connection.execute("ALTER ROLE shop SET datestyle = 'German'")
        connection.execute("ALTER ROLE shop SET timezone = 'Asia/Kolkata'")
    query = "SELECT * FROM odd WHERE sku LIKE '0%' -- all\n;"
    done = command(
        "tune", database, "--query", query, "--trials", 1, "--url", shop.url, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert sorted(client.entries(client.datasets()[0]).rows()) == sorted(
        (u, "007", 4.5, when) for u in ODD
    )
    said = [done.stdout, done.stderr, shop.master.log.read_text()]
    nowhere = f"postgresql://shop:{PASSWORD}@127.0.0.1:{closed_port()}/db"
    for address, query, cause in [
        (database, "SELECT * FROM nothing", '"nothing" does not exist'),
        (database, "DELETE FROM odd RETURNING *", "read-only transaction"),
        (
            database,
            "SELECT n AS user, 1 / (90000 - n) AS item FROM generate_series(1, 99999) n",
            "division by zero",
        ),
        (database, "", "needs a query"),
        (database.replace(PASSWORD, PASSWORD * 2), "SELECT 1", "password authentication failed"),
        (database.replace(PASSWORD, f"x@{PASSWORD}"), "SELECT 1", "malformed"),
        (database.replace(PASSWORD, f"x%{PASSWORD}"), "SELECT 1", "malformed"),
        (nowhere, "SELECT 1", "refused"),
        (nowhere.replace("postgresql", "mysql"), "SELECT 1", "does not exist"),
    ]:
        done = command("upload", address, "--query", query, "--url", shop.url)
        assert (done.returncode > 0, cause in done.stderr) == (True, True), done.stderr
        said.append(done.stderr)
    assert len(client.datasets()) == 1
    assert PASSWORD not in "".join(said)
    assert files_holding(shop.data_dir, PASSWORD) == []


@pytest.mark.parametrize("name", ['x"; DROP TABLE odd; --', "public.Top Lists", "a.b"])
def test_a_table_is_replaced_whole_or_not_at_all(database, model, name):
    def rows():
        with psycopg.connect(database) as connection:
            table = sql.Identifier(name.removeprefix("public."))
            found = connection.execute(
                sql.SQL('SELECT "user", place, item, title FROM {}').format(table)
            )
            return found.fetchall()

    def fail(*_):
        assert rows() == expected
        raise KeyboardInterrupt

    expected = model.to_frame(n=1).drop("score").rows()
    with psycopg.connect(database) as connection:  # as an earlier release would have made it
        connection.execute(f'CREATE TABLE IF NOT EXISTS "a.b" ({COLUMNS})')
    for n in (2, 1):
        model.export(database, n, table=name)
    assert rows() == expected
    with pytest.raises(KeyboardInterrupt):
        model.export(database, table=name, progress=fail)
    assert rows() == expected


def test_a_table_of_other_things_is_left_alone(database, model):
    with psycopg.connect(database, autocommit=True) as connection:
        connection.execute("CREATE TABLE customers AS SELECT 'ann' AS name")
        for table, cause in [
            ("customers", "does not exist"),
            ("x" * 64, "63 bytes"),
            ("publik.lists", "no schema 'publik'"),
            (None, "give table"),
        ]:
            with pytest.raises(CodedALSError, match=cause):
                model.export(database, table=table)
        assert connection.execute("TABLE customers").fetchall() == [("ann",)]


def test_a_role_that_may_only_write_exports_along_its_search_path(database, model):
    with psycopg.connect(database, autocommit=True) as connection:
        connection.execute(f"""
            CREATE SCHEMA first; CREATE SCHEMA second; CREATE TABLE second.best ({COLUMNS});
            CREATE ROLE writer LOGIN PASSWORD '{PASSWORD}';
            ALTER ROLE writer SET search_path = first, second;
            GRANT USAGE ON SCHEMA first, second TO writer;
            GRANT INSERT, DELETE ON second.best TO writer""")
        model.export(database.replace("//shop:", "//writer:"), 1, table="best")
        assert len(connection.execute("TABLE second.best").fetchall()) == len(ODD)


def test_a_store_that_forbids_an_object_and_refuses_new_checksums(s3, model, monkeypatch):
    class Store(BaseHTTPRequestHandler):
        def answer(self, status, body=b""):
            self.send_response(status)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_HEAD(self):
            self.answer(403)

        def do_GET(self):  # the right to list, and to nothing else
            self.answer(200, b"<ListBucketResult></ListBucketResult>")

        def do_PUT(self):
            is_new = any("checksum" in f"{n}{v}".lower() for n, v in self.headers.items())
            stored.append(None if is_new else self.rfile.read(int(self.headers["content-length"])))
            self.answer(400 if is_new else 200)

    stored = []
    with HTTPServer(("127.0.0.1", 0), Store) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{store.server_port}")
        try:
            with pytest.raises(CodedALSError, match=r"is forbidden \(403\)"):
                coded_als.fit("s3://events/secret.csv")
            model.export("s3://lists/all.parquet")
        finally:
            store.shutdown()
    assert pl.read_parquet(*stored).equals(model.to_frame())


@pytest.mark.parametrize(
    ("extra", "library", "address"),
    [("s3", "boto3", "s3://a/b"), ("postgres", "psycopg", "postgresql:///b")],
)
def test_a_missing_extra_says_how_to_install_it(monkeypatch, extra, library, address):
    monkeypatch.delitem(sys.modules, f"coded_als.remote.{extra}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(CodedALSError, match=rf"pip install '\.\[{extra}\]'"):
        coded_als.fit(address)
