"""Jobs that run while the cluster is disturbed, each with its undisturbed result."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from coded_als.data.synthetic import generate
from tests.kubernetes.kube import patiently
from tests.support.processes import until
from tests.support.reference import noise, relative_error, scores

LONG = {"rank": 4, "tolerance": 0, "stragglers": 1, "precision": "float64"}


def make_twins(installed):
    """A coded job and a replicated one, each as its dataset, its options and its result."""
    client = installed.client
    generate(users=200, items=150, entries=4000).write_csv(installed.folder / "sparse.csv")
    jobs = [
        (client.upload(noise(120, 80)), LONG | {"solver": "als", "max_iterations": 300}),
        (
            client.upload(installed.folder / "sparse.csv"),
            LONG | {"objective": "implicit", "max_iterations": 100},
        ),
    ]
    models = [client.succeeded(client.submit(data, **options)).model for data, options in jobs]
    return [(*job, scores(client.download(m))) for job, m in zip(jobs, models, strict=True)]


@contextmanager
def jobs_running(kube, twins):
    """Keep both kinds of job running. Yield a list that holds all of them afterwards."""
    client, ended, jobs = kube.client, threading.Event(), []

    def run_one(dataset, options, expected):
        key = uuid.uuid4().hex
        job = patiently(lambda: client.submit(dataset, idempotency_key=key, **options))
        job = patiently(lambda: client.wait(job, timeout=500))
        assert job.state == "succeeded", job.error
        model = patiently(lambda: client.download(job.model))
        assert relative_error(scores(model), expected) < 1e-8
        jobs.append(job)

    def repeat(twin):
        while not ended.is_set():
            run_one(*twin)

    with ThreadPoolExecutor() as threads:
        loops = [threads.submit(repeat, twin) for twin in twins]
        try:
            until(lambda: sum(j.state == "running" and j.rounds > 0 for j in client.jobs()) == 2)
            yield jobs
        finally:
            ended.set()
        for loop in loops:
            loop.result()
