"""`use_client.py URL RATINGS` calls every method of the client, and trains in every way."""

import inspect
import itertools
import sys
import typing
from pathlib import Path

import numpy as np
import pytest

from coded_als import ApiError, Client, JobFailed, api

SHORT = {"rank": 3, "max_iterations": 2}
ENDLESS = {"rank": 3, "solver": "als", "max_iterations": 100_000, "tolerance": 0}
called = set()


class WatchedClient(Client):
    def __getattribute__(self, name):
        called.add(name)
        return super().__getattribute__(name)


def every_way():
    """Each combination of objective, scheme and solver that the release accepts."""
    names = ["objective", "scheme", "solver"]
    values = [typing.get_args(api.JobOptions.model_fields[name].annotation) for name in names]
    for combination in itertools.product(*values):
        options = dict(zip(names, combination, strict=True))
        try:
            api.JobOptions(**options)
        except ValueError:
            continue
        yield options


def train(client, dataset):
    for options in every_way():
        job = client.submit(dataset, **SHORT, **options)
        model = client.result(client.wait(job, timeout=60))
        assert model.options.model_dump(include=set(options)) == options
        assert options["scheme"] in ("auto", client.job(job).plan.scheme)
        assert any(each.decoded for each in client.rounds(job))
        user = model.user_ids[0]
        best = model.recommend(user, 3)
        assert model.explain(user, best.items[0]).score == pytest.approx(best.scores[0], abs=1e-4)
        assert client.plan(dataset=dataset.id, **SHORT, **options).plan.workers == 7


def fit_and_serve(client, dataset, ratings):
    seen = []
    matrix = np.random.default_rng(0).random((30, 20))
    assert client.fit(matrix, progress=seen.append, h=2, **SHORT).item_factors.shape == (20, 3)
    assert seen[-1].state == "succeeded"
    model = client.train(dataset, holdout=0.1, initial_model=seen[-1].model, **SHORT)
    assert model.metrics.rows > 0
    assert model.evaluate(ratings).rows > model.metrics.rows
    model.export("lists.csv", 1)
    assert len(Path("lists.csv").read_text().splitlines()) > 100


def cancel_and_retry(client, dataset):
    endless = client.submit(dataset, **ENDLESS)
    beside = client.submit(dataset, idempotency_key=dataset.id, **SHORT)
    assert client.submit(dataset, idempotency_key=dataset.id, **SHORT).id == beside.id
    with pytest.raises(TimeoutError):
        client.wait(endless, timeout=0.3)
    client.cancel(endless)
    with pytest.raises(JobFailed, match="cancelled"):
        client.result(endless)
    assert client.cancel(client.retry(endless)).state == "cancelled"
    assert client.wait(beside, timeout=60).state == "succeeded"


def tune_refresh_and_keep_house(client, ratings):
    """Uses what 0.2.0 added."""
    model = client.tune(ratings, trials=2, name="shop", items=b"item,title\n1,Up\n")
    assert model.find_items("Up").items == ["1"]
    job = client.refresh("shop", b"user,item,rating\nnew,1,5\n")
    assert client.succeeded(job).model == client.model("shop").id
    assert client.dataset("shop").entries == client.dataset(job.spec.dataset).entries == 4001
    client.name_model("shop", None)
    client.name_dataset("shop", None)
    assert client.prune(keep=1, dry_run=True).models
    client.backup("backup.tar")
    with pytest.raises(ApiError, match="of its own"):
        client.restore("backup.tar")


def run_a_live_shop(client, dataset):
    """Uses what 0.3.0 added."""
    first = client.succeeded(client.submit(dataset, name="live", dataset_name="live", **SHORT))
    model = client.download("live")
    [best] = client.recommend("live", 42, 3).results
    item = best.items[0]
    assert best.items == model.recommend(42, 3).items
    assert client.similar("live", item, 3).ids == model.similar_items(item, 3).ids
    assert client.predict("live", [42], [item]).scores == pytest.approx(best.scores[:1], abs=1e-4)
    assert client.explain("live", 42, item).score == pytest.approx(
        model.explain(42, item).score, abs=1e-4
    )
    assert client.send_events("live", [{"user": "guest", "item": item, "value": 5}]).accepted == 1
    assert client.update_items("live", [{"item": item, "on_sale": True}]).cells == 1
    assert client.download("live").recommend(42, where={"on_sale": True}).items == [item]
    job = client.refresh("live", key="monday")
    assert client.job_with_key("live", "monday") == job
    assert client.rollback("live").model == first.model
    assert client.promote(job.model, "live").model == job.model
    assert client.erase("guest").users == 1
    client.name_model("live", None)
    client.name_dataset("live", None)


def delete(client, dataset):
    [job], [model] = client.jobs(limit=1), client.models(limit=1)
    assert dataset in client.datasets()
    for remove, read, thing in [
        (client.delete_model, client.download, model),
        (client.delete_job, client.job, job),
        (client.delete_dataset, client.entries, dataset),
    ]:
        read(thing)
        remove(thing)
        with pytest.raises(ApiError, match=thing.id) as refusal:
            read(thing)
        assert refusal.value.status == 404


if __name__ == "__main__":
    url, ratings = sys.argv[1:]
    with WatchedClient(url, timeout=60) as client:
        assert sum(worker.alive for worker in client.workers()) == 7
        assert client.plan(users=2400, items=1500, workers=20, stragglers=3).alternatives
        dataset = client.upload(ratings, value="rating", duplicates="mean")
        train(client, dataset)
        fit_and_serve(client, dataset, ratings)
        if hasattr(Client, "tune"):
            tune_refresh_and_keep_house(client, ratings)
        if hasattr(Client, "promote"):
            run_a_live_shop(client, client.upload(ratings))
        cancel_and_retry(client, dataset)
        delete(client, dataset)
    methods = {name for name, _ in inspect.getmembers(Client) if not name.startswith("_")}
    assert methods <= called, methods - called
