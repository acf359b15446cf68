"""A week of nights, with purchases from PostgreSQL and S3, and lists that go back to a table."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import polars as pl
import psycopg
import pytest

from coded_als import CodedALSError
from tests.refreshing.days import first_and_days, standing
from tests.support.processes import command, frozen, killed, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.timeout(300)
def test_a_week(shop, client, database, s3, monkeypatch):
    monkeypatch.setenv("CODED_ALS_URL", shop.url)
    first, days = first_and_days(7)
    s3.create_bucket(Bucket="week")
    connection = psycopg.connect(database, autocommit=True)
    connection.execute("CREATE TABLE week (night int, user_id int, item_id int, rating real)")

    def deliver(night, rows):
        """Put a night's rows where they live, and return the command that takes them in."""
        line = ["refresh", "shop", "--guard", "--key", f"night {night}"]
        if night % 2:
            for part, some in enumerate(rows.iter_slices(250)):
                s3.put_object(Bucket="week", Key=f"{night}/{part}.csv", Body=some.write_csv())
            return [*line, f"s3://week/{night}/"]
        connection.execute("DELETE FROM week WHERE night = %s", [night])
        with connection.cursor().copy("COPY week FROM STDIN (FORMAT csv)") as copy:
            copy.write(rows.select(pl.lit(night), pl.all()).write_csv(include_header=False))
        query = f"SELECT user_id, item_id, rating FROM week WHERE night = {night}"
        return [*line, database, "--query", query]

    def succeeds(*line):
        done = command(*line)
        assert done.returncode == 0, done.stderr

    def browse():
        while not is_over.wait(0.02):
            with suppress(CodedALSError):  # while the master is down
                answered.add(client.recommend("shop", 1).model)

    client.fit(first, name="shop", rank=8, max_iterations=4, duplicates="sum")
    good, served, answered = [first], {client.model("shop").id}, set()
    is_over = threading.Event()
    with connection, ThreadPoolExecutor(1) as pool:
        browsing = pool.submit(browse)
        try:
            for night, rows in enumerate(days):
                events = [
                    {"user": night, "item": item, "value": 3, "id": f"{night} {item}"}
                    for item in rows["item"].unique()[:5]
                ]
                client.send_events("shop", events)
                good.append(pl.DataFrame(events).select("user", "item", rating="value"))
                if night == 4:  # poisoned, and mended on the next day
                    before = standing(client)
                    done = command(*deliver(night, rows.with_columns(pl.col("rating") * 100)))
                    assert (done.returncode, "values: " in done.stderr) == (1, True)
                    assert standing(client) == before
                line = deliver(night, rows)
                if night == 3:  # the command and the master are both killed in mid-job
                    with (
                        frozen(shop.workers),
                        subprocess.Popen([sys.executable, "-m", "coded_als", *line]) as run,
                    ):
                        until(lambda: client.jobs()[0].state == "running", 60)
                        run.kill()
                        with killed([shop.master]):
                            pass
                    shop.wait_until_ready()
                for _ in range(1 + (night in (1, 2))):
                    succeeds(*line)
                good.append(rows)
                served.add(client.model("shop").id)
                succeeds("export", "shop", database, "--table", "top", "-n", 3, "--url", shop.url)
                succeeds("prune", "--keep", 2)
                lists = connection.execute('SELECT "user", place, item FROM top').fetchall()
                assert sorted(lists) == sorted(client.download("shop").to_frame(n=3)[:, :3].rows())
        finally:
            is_over.set()
        browsing.result()

    assert answered == served
    assert len(served) == 8
    totals = pl.concat(good, how="vertical_relaxed").group_by("user", "item").sum()
    expected = {(str(user), str(item), value) for user, item, value in totals.rows()}
    assert set(client.entries("shop").rows()) == expected
