"""A refresh applies to what it started from, and its guard stops a bad day."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

from benchmarks.guard import SPOILERS
from coded_als import ApiError, JobFailed
from tests.refreshing.days import first_and_days, standing
from tests.serving.shop import files_holding
from tests.support.processes import command, frozen, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
FIRST, DAYS = first_and_days(7)
OPTIONS = {"rank": 8, "max_iterations": 4}
TABLE = b"item,title\n" + b"".join(b"%d,Film\n" % item for item in FIRST["item"][:9])


@pytest.fixture
def start(client):
    client.fit(FIRST, name="shop", **OPTIONS)
    return standing(client)


def checks_of(job):
    return {finding.check for finding in job.findings}


def stopped(client, data, **options):
    with pytest.raises(JobFailed, match="the guard stopped this refresh") as failure:
        client.refresh("shop", data, guard=True, **options)
    return checks_of(failure.value.job)


def test_each_bad_day_is_stopped_by_its_check_and_good_ones_pass(client, start):
    day, plenty = DAYS[0], pl.concat(DAYS)
    flood = pl.DataFrame(
        {"user": 10**7, "item": FIRST["item"].unique()[:900], "rating": day["rating"][0]}
    )
    bad = [
        ("values", SPOILERS["values × 100"](day, FIRST)),
        ("values", day.with_columns(pl.col("rating") / 100)),
        ("values", pl.concat([day, day.head(1).with_columns(pl.col("rating") * 1000)])),
        ("taste", SPOILERS["swapped columns"](day, FIRST)),
        ("new ids", day.with_columns(pl.col("item") + 10**6)),
        ("taste", SPOILERS["shuffled items"](plenty, FIRST)),
        ("flood", pl.concat([day, flood], how="vertical_relaxed")),
        ("flood", day.with_columns(item=FIRST["item"][0])),
    ]
    for check, rows in bad:
        assert check in stopped(client, rows), check
    assert stopped(client, plenty, rank=1) == {"model"}
    assert standing(client) == start

    for day in DAYS[:5]:
        job = client.refresh("shop", day, guard=True)
        assert (job.findings, job.model) == ([], client.model("shop").id)
        assert job.comparison.rows > 200
        assert job.comparison.seen_rows == job.comparison.first.unknown_users == 0
    assert stopped(client, DAYS[4]) == {"repeat"}
    assert stopped(client, DAYS[5].head(20)) == {"volume"}
    client.send_events("shop", [{"user": n, "item": n, "value": 400} for n in range(99)])
    assert "values" in stopped(client, DAYS[5])


def test_without_the_guard_the_findings_are_warnings(shop, client, start, tmp_path):
    with pytest.warns(UserWarning, match="far outside the dataset's"):
        client.refresh("shop", SPOILERS["values × 100"](DAYS[0], FIRST))
    assert client.rollback("shop").former_model != start[0]
    assert standing(client) == start
    pl.concat(DAYS).write_csv(tmp_path / "week.csv")
    done = command("refresh", "shop", tmp_path / "week.csv", "--rank", 1, "--url", shop.url)
    assert (done.returncode, "warning: the new model's ndcg is" in done.stderr) == (0, True)
    assert "served is better" in done.stdout
    done = command("refresh", "shop", tmp_path / "week.csv", "--guard", "--url", shop.url)
    assert (done.returncode, "repeat: the same bytes" in done.stderr) == (1, True)


class Meanwhile(io.BytesIO):
    """A file during whose upload something happens."""

    def __init__(self, frame, happen):
        super().__init__(frame.write_csv().encode())
        self.happenings = [happen]

    def read(self, size=-1):
        while size and self.happenings:
            self.happenings.pop()()
        return super().read(size)


@pytest.mark.parametrize("rank", [8, 4])
@pytest.mark.parametrize("when", ["uploading", "training"])
@pytest.mark.parametrize("what", ["rollback", "model alone", "item table"])
def test_what_happens_during_a_refresh_is_never_undone(shop, client, start, what, when, rank):
    client.refresh("shop", DAYS[0])
    after = []

    def happen():
        {
            "rollback": lambda: client.rollback("shop"),
            "model alone": lambda: client.name_model("shop", start[0]),
            "item table": lambda: client.upload_items("shop", TABLE),
        }[what]()
        after.append(standing(client))

    if (what, when) == ("item table", "uploading"):  # which is in time to be taken along
        client.refresh("shop", Meanwhile(DAYS[1], happen), rank=rank)
        assert client.model("shop").columns == ["title"]
        return
    with ThreadPoolExecutor(1) as pool:
        with frozen(shop.workers):
            data = Meanwhile(DAYS[1], happen) if when == "uploading" else DAYS[1]
            refresh = pool.submit(client.refresh, "shop", data, rank=rank)
            if when == "training":
                until(lambda: client.jobs()[0].phase == "check")
                happen()
        with pytest.raises(JobFailed, match="since this refresh began"):
            refresh.result()
    assert [standing(client)] == after


def test_a_rollback_of_the_model_alone_is_found(client, start):
    client.refresh("shop", DAYS[0])
    client.name_model("shop", start[0])
    assert stopped(client, DAYS[1]) == {"rollback"}
    with pytest.warns(UserWarning, match="its dataset was not.*coded-als promote shop shop"):
        client.refresh("shop", DAYS[1], candidate="trial")
    client.promote("shop", "shop")
    assert standing(client) == start
    client.upload(DAYS[1], extends="shop", name="shop")  # which no model was ever served for
    assert client.refresh("shop", DAYS[2], guard=True).findings == []


def test_candidates_promotions_and_rollbacks(shop, client, start):
    def run(*line):
        return command(*line, "--url", shop.url)

    client.refresh("shop", DAYS[0], candidate="trial", guard=True)
    client.refresh("shop", DAYS[0], candidate="stale")
    assert standing(client) == start
    assert f"coded-als promote {start[0]} shop" in run("promote", "trial", "shop").stdout
    assert standing(client) == standing(client, "trial") != start
    assert "make the candidate again" in run("promote", "stale", "shop").stderr
    client.refresh("shop", DAYS[1])
    client.delete_model("trial", force=True)
    assert json.loads(run("rollback", "shop", "--json").stdout)["model"] == start[0]
    assert standing(client) == start
    assert "no model that had the name" in run("rollback", "shop").stderr

    client.refresh("shop", DAYS[2])
    client.delete_dataset(start[1])
    with pytest.raises(ApiError, match="is gone, so nothing has moved"):
        client.rollback("shop")


def test_a_key_is_used_up_only_by_success_and_outlasts_prune_and_rollback(shop, client, start):
    stopped(client, SPOILERS["values × 100"](DAYS[0], FIRST), key="monday")
    job = client.refresh("shop", DAYS[0], key="monday")
    client.rollback("shop")
    client.prune(keep=0)
    datasets = client.datasets()
    done = command("refresh", "shop", "--key", "monday", "--url", shop.url)
    assert (done.returncode, done.stdout) == (0, "Nothing has changed.\n")
    assert client.refresh("shop", DAYS[0], key="monday").id == job.id

    # Two runs at once both find the key free.
    racing = Meanwhile(DAYS[1], lambda: client.refresh("shop", DAYS[1], key="tuesday"))
    assert (client.datasets(), standing(client)) == (datasets, start)
    assert client.refresh("shop", racing, key="tuesday").model == client.model("shop").id
    assert client.dataset("shop").entries == len(FIRST) + len(DAYS[1])
    assert len(client.datasets()) == 2
    for each in client.jobs():
        client.delete_job(each)


def test_prune_keeps_the_newest_of_each_name(client, start):
    client.refresh("shop", DAYS[0])
    kept = standing(client)
    client.refresh("shop", DAYS[1])
    stopped(client, SPOILERS["values × 100"](DAYS[2], FIRST))
    for _ in range(3):
        client.fit(DAYS[0], name="other", rank=1)
    pruned = client.prune(keep=2)
    assert (len(pruned.models), start[0] in pruned.models) == (2, True)
    client.rollback("shop")
    assert standing(client) == kept


def test_an_erasure_reaches_the_findings_that_name_the_user(shop, client, start):
    items = FIRST["item"].unique()[:900]
    stopped(client, pl.DataFrame({"user": "flooding@bot", "item": items, "rating": 5}))
    assert files_holding(shop.data_dir, "flooding@bot")
    client.erase("flooding@bot")
    assert files_holding(shop.data_dir, "flooding@bot") == []
    assert "the user (erased) has 900" in client.jobs()[0].error
