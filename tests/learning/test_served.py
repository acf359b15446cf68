"""A learnt model on a cluster, and behind a shop."""

import io

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.learning.logs import DAY, START, grocer, history_of, split
from tests.serving.shop import Shop, http_to
from tests.support.processes import frozen, killed, until

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.slow]

TRAIN, TEST = split(grocer(users=80))


def check_same_signals(model, local):
    for name, expected in local._data.per("item").items():
        found = getattr(model._data, name)
        if name in ("item_factors", "item_inputs"):  # their signs are arbitrary
            found, expected = found @ found.T, expected @ expected.T
        if expected.dtype.kind == "f":
            assert found == pytest.approx(expected, abs=1e-3 * float(np.abs(expected).max())), name
        else:
            assert np.array_equal(found, expected), name


def test_late_and_dead_workers_and_a_restart_change_no_signal():
    local = coded_als.learn(TRAIN)
    with Cluster(5) as cluster, Client(cluster.url) as client:
        dataset = client.upload(TRAIN)
        with frozen(cluster.workers[:1]):
            job = client.submit(dataset, learn={}, stragglers=2)
            until(lambda: "neighbours" in {each.product for each in client.rounds(job)}, 90)
            with killed(cluster.workers[1:2]):
                check_same_signals(client.result(job), local)
        assert client.job(job).plan.scheme == "coded"
        job = client.submit(dataset, learn={})
        until(lambda: client.job(job).rounds)
        with killed([cluster.master]):
            pass
        check_same_signals(client.result(job), local)
        assert client.job(job).crashes == 1
        job = client.submit(dataset, learn={})
        until(lambda: client.job(job).rounds)
        client.cancel(job)
        assert client.wait(job, timeout=30).state == "cancelled"


def test_a_shops_days():
    with Shop() as shop, shop.client() as client, http_to(shop.url) as http:
        model = client.learn(TRAIN, name="shop", horizon="7d")
        first = client.model("shop")
        assert first.metrics == first.learning.metrics
        client.send_events("shop", TEST.to_dicts())
        for user in ("u1", "u2", "u3"):
            whole = history_of(pl.concat([TRAIN, TEST]), user)
            expected = model.recommend_for_history(whole)
            for whose in ({"users": user}, {"history": whole}):
                [found] = client.recommend("shop", **whose).results
                assert (found.items, found.scores) == (
                    expected.items,
                    pytest.approx(expected.scores),
                )
            [found] = client.recommend("shop", user, cart=["i8"]).results
            assert found.items == model.recommend_for_cart(["i8"], history=whole).items
        [together] = client.recommend("shop", cart=["i8"]).results
        assert together.items == model.recommend_for_cart(["i8"]).items
        [unseen] = client.recommend("shop", "u3", include_seen=False).results
        assert not {each["item"] for each in whole} & set(unseen.items)
        exported = pl.read_csv(io.BytesIO(http.get("/v1/models/shop/export").content))
        assert exported.filter(user="u3")["item"].to_list() == expected.items
        assert client.explain("shop", "u3", "i9").signals
        assert len(client.similar("shop", "i8")) == len(client.similar("shop", user="u3")) == 10

        job = client.refresh("shop", guard=True)
        assert (job.learning.repeats, job.comparison.repeats) == (True, True)
        assert job.learning.question == "what each user takes in the next 7d"
        assert client.dataset("shop").events == len(TRAIN) + len(TEST)
        assert client.download("shop")._data.traits.now > START + 80 * DAY
        assert client.rollback("shop").model == first.id
