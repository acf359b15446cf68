"""Experiments: who gets which model, what is counted, and how often a winner is named."""

import json
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import coded_als
from coded_als import ApiError, Client
from coded_als.evaluation.sequential import Sums, interval, is_mismatch
from tests.serving.shop import QUICK, Shop, http_to, ratings, user, wait_until_level
from tests.support.processes import command, killed, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PEOPLE = [f"person{n}" for n in range(400)]


def users_at_the_decision(random, draw, share=0.5, lift=0.0, batch=200, looks=50):
    """Return after how many users a winner is first named, or None. Old users come back too."""
    is_other = random.random(batch * looks) < share
    rates, counts = draw(batch * looks) * (1 + lift * is_other), np.zeros(batch * looks)
    for end in range(batch, batch * looks + 1, batch):
        counts[end - batch : end] = random.poisson(rates[end - batch : end])
        back = random.integers(end, size=batch // 4)
        counts[back] += random.poisson(rates[back])
        arms = (counts[:end][is_other[:end] == arm] for arm in (False, True))
        found = interval(*(Sums(len(arm), arm.sum(), arm @ arm) for arm in arms))
        if found and not found[0] <= 0 <= found[1]:
            return end
    return None


@pytest.mark.parametrize(("share", "spread"), [(0.5, 0), (0.1, 1.5)], ids=["even", "heavy buyers"])
def test_of_a_thousand_experiments_with_equal_arms_few_name_a_winner(share, spread):
    random = np.random.default_rng(0)
    ends = [
        users_at_the_decision(random, lambda n: random.lognormal(-1, spread, n), share, looks=25)
        for _ in range(1000)
    ]
    print(f"{1000 - ends.count(None)} winners")
    assert 1000 - ends.count(None) <= 50


@pytest.mark.parametrize(("lift", "users"), [(0.5, 3000), (0.2, 14_000), (0.1, 55_000)])
def test_a_real_difference_is_found_with_the_users_that_the_docs_give(lift, users):
    random = np.random.default_rng(0)
    ends = [
        users_at_the_decision(random, lambda n: np.full(n, 0.1), 0.5, lift, users // 10, 20)
        for _ in range(100)
    ]
    print(np.quantile([end or np.inf for end in ends], [0.5, 0.8], method="higher"))
    assert 75 <= sum(end is not None and end <= users for end in ends) < 100


def test_arms_that_do_not_fit_the_share_are_noticed():
    others = (np.random.default_rng(0).random(20_000) < 0.1).cumsum().tolist()
    assert not any(is_mismatch(n - other, other, 0.1) for n, other in enumerate(others, 1))
    assert is_mismatch(9000, 800, 0.1)


def arms_of(client, users=PEOPLE):
    return {each.user: each.model for each in client.recommend("shop", users, 1).results}


def counts(report):
    return [(arm.users, arm.takers, arm.events) for arm in report.arms]


@pytest.mark.slow
def test_an_experiment_from_its_start_to_its_winner(tmp_path):
    with Shop() as shop, shop.client() as client, shop.replica() as replica:
        client.fit(ratings(), name="shop", **QUICK)
        own = client.model("shop").id
        other = client.succeeded(client.submit("shop", rank=2)).model  # it has no name
        client.send_events("shop", [{"user": "early", "item": "i1"}])
        started = command("experiment", "shop", other, "--share", 0.3, "--url", shop.url)
        assert "no sure winner" in started.stdout, started.stderr
        wait_until_level(replica)
        with Client(replica.url) as there:
            arms = arms_of(there)
            tried = [name for name in PEOPLE if arms[name] == other]
            assert 90 < len(tried) < 150
            until(
                lambda: (
                    counts(client.experiment("shop"))
                    == [(400 - len(tried), 0, 0), (len(tried), 0, 0)]
                )
            )
            assert arms_of(client) == arms
            for each in (client, there):
                assert each.recommend("shop", tried[0]).model == other
                assert each.rerank("shop", tried[0], ["i1"]).model == other
                assert each.recommend("shop", history=["i1"]).model == own

            bought = [{"user": name, "item": "i1", "id": name} for name in [*tried, PEOPLE[0]]]
            uncounted = [
                {"user": tried[0], "item": "i2"} | e for e in ({"value": -1}, {"time": 1e9})
            ]
            there.send_events("shop", [*bought, *bought, *uncounted])
            assert client.recommend("shop", tried[1]).results[0].known  # it heeds the name's events
        taking = int(PEOPLE[0] not in tried)
        expected = [(400 - len(tried), taking, taking), (len(tried),) * 3]
        report = client.start_experiment("shop", other, 0.3)  # the same request changes nothing
        assert (counts(report), report.winner, report.warnings) == (expected, other, [])
        assert report.interval[0] < report.difference < report.interval[1]

        newer = client.refresh("shop").model
        client.prune(keep=0)
        with pytest.raises(ApiError, match="stop that first"):
            client.delete_model(other)
        client.backup(tmp_path / "backup.tar")
        for is_wiped in (False, True):
            with killed([shop.master]):
                is_wiped and shutil.rmtree(shop.data_dir)
            shop.wait_until_ready()
            is_wiped and client.restore(tmp_path / "backup.tar")
            assert arms_of(client) == {n: other if m == other else newer for n, m in arms.items()}
            assert counts(client.experiment("shop")) == expected
            assert client.recommend("shop", tried[1]).results[0].known

        client.recommend("shop", tried[1])
        client.erase(tried[1])
        assert counts(client.experiment("shop"))[1] == (len(tried) - 1,) * 3
        overview = until(lambda: (found := client.overview()).replicas and found)
        assert [each.last_job.model for each in overview.names] == [newer]
        assert overview.replicas[0].name.endswith(f":{replica.port}")
        last = command("experiment", "shop", "--stop", "--json", "--url", shop.url)
        assert json.loads(last.stdout)["winner"] == other
        assert client.recommend("shop", PEOPLE).model == newer
        assert set(arms_of(client).values()) == {None}
        log = shop.master.log.read_text()
        for line in (
            f"decided: {other} wins",
            f"name shop moved from {own} to {newer}",
            "removed 1 users",
        ):
            assert log.count(line) == 1, line
        assert "person" not in log


def test_an_experiment_follows_a_name_and_names_no_winner_if_its_arms_are_skewed(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    newer = client.refresh("shop", candidate="trial").model
    with pytest.raises(ApiError, match="no experiment runs"):
        client.experiment("shop")
    client.start_experiment("shop", "trial")
    tried = [name for name, model in arms_of(client).items() if model == newer]
    assert client.experiment("shop").warnings == []
    with closing(sqlite3.connect(shop.data_dir / "master.db")) as database, database:
        database.execute("DELETE FROM experiment_users WHERE is_other")  # as if a cache hid them
    client.send_events("shop", [{"user": name, "item": "i1"} for name in tried[:60]])
    report = client.experiment("shop")
    assert (report.interval[0] > 0, report.winner) == (True, None)
    assert "does not fit its share" in report.warnings[0]
    latest = client.refresh("shop", candidate="trial").model
    assert client.recommend("shop", tried[0]).model == latest
    client.name_model("trial", None)
    assert client.overview().experiments == []


def test_the_controls_on_the_command_line_and_in_an_export(shop, client, monkeypatch, tmp_path):
    def lines(*line):
        done = command(*line, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return [each.split("\t")[0] for each in done.stdout.splitlines()]

    client.fit(ratings(), name="shop", **QUICK)
    client.update_items("shop", [{"item": f"i{n}", "brand": n % 3} for n in range(30)])
    model, controls = client.download("shop"), {"at_most": {"brand": 2}}
    controls["boost"] = [{"where": {"brand": 1}, "by": 9}]
    monkeypatch.setenv("CODED_ALS_URL", shop.url)
    expected = model.recommend(user(1), **controls).items
    assert (
        lines("recommend", "shop", user(1), "--boost", "brand=1:9", "--at-most", "brand=2")
        == expected
    )
    assert (
        lines("rerank", "shop", user(1), "x", "i1", "i2")
        == model.rerank(user(1), ["x", "i1", "i2"]).items
    )
    assert lines("audience", "shop", "i3", "-n", 3) == model.audience("i3", 3).users
    with http_to(shop.url) as http:
        text = http.get("/v1/models/shop/export?boost=brand=1:9&at_most=brand=2").text
    assert [row.split('"')[3] for row in text.splitlines() if user(1) in row] == expected
    coded_als.fit(ratings().head(30), rank=1).save(tmp_path / "shop")  # a file comes first
    assert lines("audience", "shop", "i3", "-n", 99) != model.audience("i3", 99).users
    for wrong, cause in [
        ({"at_most": {"colour": 1}}, "at_most names 'colour'"),
        ({"boost": [{"by": 2}]}, "where"),
    ]:
        for ask in (partial(client.recommend, "shop"), model.recommend):
            with pytest.raises(coded_als.CodedALSError, match=cause):
                ask(user(1), **wrong)
