"""Services in containers with little memory, a CPU quota, another processor, or IPv6."""

import pytest
import scipy.sparse

from coded_als import ApiError
from tests.deployment.pair import master_and_worker

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]


@pytest.mark.heavy
def test_a_small_worker_on_another_processor_survives_the_largest_jobs_that_it_admits(
    engine, image
):
    """The image's loops are for this processor, so the worker compiles, with its shares loaded."""
    limits = {"mem_limit": "400m", "memswap_limit": "400m"}
    with master_and_worker(
        engine, image, for_worker=limits | {"environment": {"NUMBA_CPU_NAME": "generic"}}
    ) as started:
        client, master, worker = started
        assert master.exec_run("coded-als-healthcheck").exit_code == 0  # it listens on ::
        ratings = scipy.sparse.random_array((60_000, 20_000), density=1e-3, rng=0)
        dataset, compiled = client.upload(ratings), 0
        for objective in ("implicit", "explicit", "full"):
            job, rank = None, 200
            while not job:
                try:
                    job = client.submit(dataset, objective=objective, rank=rank, max_iterations=2)
                except ApiError as refusal:
                    assert "each worker would hold" in str(refusal)  # noqa: PT017
                    rank -= 4
            job = client.succeeded(job)
            compiled += "compile" in job.seconds
            assert rank < 200
        worker.reload()
        assert (worker.status, worker.attrs["State"]["OOMKilled"]) == ("running", False)
        assert compiled


@pytest.mark.heavy
def test_a_local_cluster_knows_that_its_workers_share_one_quota(engine, image):
    program = """if True:
        import httpx
        from coded_als.loopback.cluster import Cluster
        from common.messages import Health
        from master_service.cluster.membership.capacity import cluster_spec
        from master_service.cluster.membership.worker import Worker
        with Cluster(3) as cluster:
            workers = [Worker(each.address, 1, 1) for each in cluster.workers]
            for worker in workers:
                health = httpx.get(f"http://{worker.address}/healthz").json()
                worker.health = Health(**health | {"slowdown": 1})
        print(cluster_spec(workers).cores)
    """
    printed = engine.containers.run(
        image, ["python", "-c", program], nano_cpus=1_200_000_000, remove=True
    )
    assert float(printed) == pytest.approx(0.4)
