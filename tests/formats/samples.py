"""Writes a release's samples, and the answers that the release itself gives from them.

Run it with the release's code on the path, and never change what it wrote:

    PYTHONPATH=RELEASE python tests/formats/samples.py tests/formats/release-COMMIT

`tests/test_formats.py` puts the same questions to the current code.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import coded_als
from coded_als import Client, Model
from coded_als.loopback.cluster import Cluster
from coded_als.sklearn import CodedALS

FILMS = ["Up", "Her", "It", "Jaws", "007", "Ça"]
BASKETS = {"ann": "04", "bob": "0125", "cy": "314", "di": "5203", "ed": "12", "gone": "341"}
RATINGS = "user,item,rating,timestamp\n" + "".join(
    f"{user},{FILMS[int(film)]},{1 + (2 * n + int(film)) % 5},{10**9 + 100 * place + n}\n"
    for n, (user, films) in enumerate(BASKETS.items())
    for place, film in enumerate(films)
)
# Nobody has rated Alien, so its vector can come only from its genres.
ITEMS = """item,title,genre,price
Up,Up (2009),family,4
Her,Her (2013),drama|family,6
It,It (2017),horror,8
Jaws,Jaws (1975),action|horror,3
007,Skyfall (2012),action,9
Ça,Ça (1990),drama|horror,2
Alien,Alien (1979),horror,5
"""
IN_ORDER = {"rank": 2, "recency": 2, "attributes": "genre"}
MODELS = {
    "full": IN_ORDER | {"transitions": 1, "popularity": -0.2},
    "implicit": IN_ORDER | {"objective": "implicit", "regularization": 0.5, "popularity": 0.3},
    "explicit": IN_ORDER | {"objective": "explicit"},
}
EVENT = {"user": "new", "item": "007", "value": 4, "time": 10**9 + 2000, "id": "order-2"}
MATRIX = np.arange(20.0).reshape(5, 4) % 7


def model_answers(model):
    answers = {
        "ann": dict(model.recommend("ann")),
        "titles": model.recommend("ann").titles,
        "new": dict(model.recommend_for_history({"007": 5, "Her": 2})),
        "similar": dict(model.similar_items("Up")),
        "explained": model.explain("ann", "Her").score,
        "user ids": [len(model.user_ids), max(map(len, model.user_ids))],
    }
    if model.options.attributes:
        answers["cheap"] = model.recommend("ann", where={"price": {"lt": 6}}).items
    if model.options.transitions:
        answers["next"] = dict(model.similar_items("Up", next=True))
    return answers


def estimator_answers(estimator):
    return {"rank": estimator.get_params()["rank"], "rows": estimator.transform(MATRIX).tolist()}


def master_answers(client):
    """Ask a master that has the sample's data. The later questions change what it stores."""

    def lists(**filters):
        found = client.recommend("shop", ["ann", "bob", "new", "gone"], **filters).results
        return {each.user: {"known": each.known, "scores": dict(each)} for each in found}

    [failed] = [job for job in client.jobs() if job.state == "failed"]
    answers = {
        "datasets": {d.id: sorted(client.entries(d).rows(), key=str) for d in client.datasets()},
        "models": {m.id: model_answers(client.download(m)) for m in client.models()},
        "jobs": {job.id: [job.state, len(client.rounds(job))] for job in client.jobs()},
        "key": client.job_with_key("shop", "monday").id,
        "lists": lists(),
        "sold out": lists(where={"in_stock": False}),
        "repeated": client.send_events("shop", [EVENT]).repeated,
    }
    resumed = client.succeeded(client.retry(failed))
    answers["resumed"] = [resumed.loss, "resumed from the checkpoint" in resumed.notes[-1]]
    answers["rolled back"] = [client.rollback("shop").model, lists()]
    client.refresh("shop")
    answers["refreshed"] = sorted(client.entries("shop").rows(), key=str)
    return json.loads(json.dumps(answers, default=str))


def write_models(folder):
    models = {
        f"{name}.npz": coded_als.fit(RATINGS.encode(), items=ITEMS.encode(), **options)
        for name, options in MODELS.items()
    }
    os.environ["CODED_ALS_MAX_ID_LENGTH"] = "20000"
    others = "".join(f"{user},Up,3,1000000000\n" for user in ["x" * 15_000, *range(300)])
    models["long-id.npz"] = coded_als.fit((RATINGS + others).encode(), rank=2)
    for name, model in models.items():
        model.save(folder / name)
    estimator = CodedALS(2).fit(MATRIX)
    (folder / "model.pickle").write_bytes(pickle.dumps(models["full.npz"]))
    (folder / "estimator.pickle").write_bytes(pickle.dumps(estimator))
    answers = {name: model_answers(Model.load(folder / name)) for name in models}
    return answers | {"estimator.pickle": estimator_answers(estimator)}


def write_data(folder, scratch):
    settings = {"DATA_DIR": scratch, "CHECKPOINT_SECONDS": 0, "WORKER_WAIT_SECONDS": 1}
    slow = {"SLOW_PROBABILITY": 1, "SLOW_SECONDS": 0.1}  # so that a job can be cut short
    with Cluster(1, settings=settings | slow) as cluster, Client(cluster.url) as client:
        client.fit(RATINGS.encode(), items=ITEMS.encode(), name="shop", **MODELS["full"])
        client.send_events("shop", [EVENT | {"user": "bob", "time": 10**9 + 1000, "id": "order-1"}])
        client.refresh("shop", key="monday")
        client.send_events("shop", [EVENT])
        client.update_items("shop", [{"item": "Jaws", "in_stock": False, "price": 7}])
        client.update_items("shop", [{"item": "Dune", "title": "Dune (2021)", "genre": "action"}])
        client.erase("gone")
        job = client.submit("shop", rank=2, solver="als", max_iterations=30, tolerance=0)
        while client.job(job).iteration < 2:
            time.sleep(0.02)
        cluster.workers[0].process.kill()
        assert client.wait(job, timeout=60).state == "failed"
        client.backup(folder / "backup.tar")
    remade_at_start = shutil.ignore_patterns(".*", "lock", "*-shm")
    shutil.copytree(scratch, folder / "folder", ignore=remade_at_start)
    with Cluster(1, settings=settings) as cluster, Client(cluster.url) as client:
        return master_answers(client)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        expected = {"master": write_data(folder, scratch)} | write_models(folder)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
