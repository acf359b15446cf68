"""The whole public surface of the code as it is now."""

import httpx
import numpy as np

from coded_als import ApiError, Client, JobFailed
from coded_als._cli import build_app
from master_service.settings import MasterSettings
from serving_service.settings import ReplicaSettings
from tests.release import python_surface, service_surface
from worker_service.settings import WorkerSettings

PAGES = ["/", "/docs", "/openapi.json"]


def collect(url):
    """`url` is a master with workers. It runs one small job, so that every metric has a sample."""
    with (
        Client(url, timeout=60) as client,
        httpx.Client(base_url=url, trust_env=False, timeout=60, verify=False) as http,
    ):
        dataset = client.upload(np.random.default_rng(0).random((30, 20)))
        job = client.wait(client.submit(dataset, rank=2, max_iterations=2), timeout=60)
        instances = [client, client.result(job), ApiError(404, "gone"), JobFailed(job)]
        lines = python_surface.package(instances) | service_surface.commands(build_app())
        lines |= service_surface.routes(http.get("/openapi.json").json())
        lines |= {f"route GET {page}": {} for page in PAGES if http.get(page).is_success}
        lines |= service_surface.settings("master", MasterSettings)
        lines |= service_surface.settings("worker", WorkerSettings)
        lines |= service_surface.settings("replica", ReplicaSettings)
        lines |= python_surface.estimator()
        worker = next(each.address for each in client.workers() if each.alive)
        lines |= service_surface.metrics("master", http.get("/metrics").text)
        lines |= service_surface.metrics("worker", http.get(f"http://{worker}/metrics").text)
    return lines
