"""Requests that arrive together share a batch, and each still gets its own answer."""

import asyncio

import httpx
import pytest

from common.serving.batches import in_batch
from tests.serving.shop import QUICK, ratings, user


def test_a_batch_outlives_the_request_that_opened_it():
    def recommend(users):
        batches.append(list(users))
        return [name.upper() for name in users]

    async def ask():
        keys = {"a": 1, "b": 1, "c": 2, "d": 1}
        first, *others = (asyncio.create_task(in_batch(k, u, recommend)) for u, k in keys.items())
        await asyncio.sleep(0)
        first.cancel()
        return [*await asyncio.gather(*others), await in_batch(1, "e", recommend)]

    batches = []
    assert asyncio.run(ask()) == ["B", "C", "D", "E"]
    assert batches == [["a", "b", "d"], ["c"], ["e"]]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_requests_at_once_get_what_they_get_one_by_one(shop, client):
    async def ask(connections):
        limits = httpx.Limits(max_connections=connections)
        async with httpx.AsyncClient(base_url=shop.url, limits=limits, trust_env=False) as http:
            posts = (http.post(f"/v1/models/{name}/recommend", json=body) for name, body in asked)
            answers = [answer.json() for answer in await asyncio.gather(*posts)]
        return [a.get("detail") or (a["model"], a["results"][0]["items"]) for a in answers]

    for seed, name in enumerate(["shop", "other"]):
        client.fit(ratings(seed), name=name, **QUICK)
    client.send_events("shop", [{"user": user(1), "item": "i1", "value": 50}])
    kinds = {}, {"n": 2}, {"include_seen": True}, {"where": {"absent": 1}}
    asked = [
        (name, {"users": [user(number)], **kind})
        for name in ("shop", "other")
        for kind in kinds
        for number in (0, 1, 2, 3, 99)
    ]
    assert asyncio.run(ask(1)) == asyncio.run(ask(40))
