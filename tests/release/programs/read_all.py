"""`read_all.py URL JOB...` lists and reads jobs with their datasets and models, and serves those.

It prints what each model recommends to its first user.
"""

import json
import math
import sys

from coded_als import Client, Model


def serve(model):
    model.save("saved.npz")
    model = Model.load("saved.npz")
    user = model.user_ids[0]
    best = model.recommend(user, 3, include_seen=True)
    assert best.known
    assert len(model.recommend_many(model.user_ids[:2], 3)) == 2
    assert not model.recommend("a stranger").known
    history = dict.fromkeys(best.items, 4)
    assert len(model.recommend_for_history(history, 3)) == 3
    assert math.isfinite(model.predict([user], best.items[:1]).scores[0])
    assert len(model.similar_items(best.items[0], 3)) == len(model.similar_users(user, 3)) == 3
    assert math.isfinite(model.explain_for_history(history, best.items[0]).score)
    return best


def read(client, job_ids):
    jobs = {job.id: job for job in client.jobs(limit=1000)}
    datasets = {dataset.id: dataset for dataset in client.datasets(limit=1000)}
    models = {model.id: model for model in client.models(limit=1000)}
    for job in map(client.job, job_ids):
        assert job == jobs[job.id]
        assert len(client.rounds(job)) == job.rounds
        assert len(client.entries(job.spec.dataset)) == datasets[job.spec.dataset].entries
        model = client.download(models[job.model])
        assert model.user_factors.shape == (models[job.model].users, job.spec.rank)
        assert (model.loss, model.metrics) == (job.loss, job.metrics)
        yield serve(model).scores


if __name__ == "__main__":
    with Client(sys.argv[1], timeout=60) as client:
        print(json.dumps(list(read(client, sys.argv[2:]))))
