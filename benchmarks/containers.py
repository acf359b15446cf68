"""Clusters of real containers, whose CPU quotas can be set while they run."""

import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import docker

from benchmarks.harness import ROOT
from coded_als import Client, CodedALSError
from tests.deployment.stand_in import base_image_for

_PERIOD = 40_000  # microseconds; at the default of 100 ms, every message would wait out a pause
_START_SECONDS = 300
_PROBED_SECONDS = 8  # by then a throttled master has probed every worker, and knows its new quota


class Containers:
    """A master and its workers on a network of their own."""

    def __init__(self, engine: Any, image: str, workers: int, cleanup: ExitStack) -> None:
        self._engine, self._image, self._cleanup = engine, image, cleanup
        name = f"coded-als-bench-{uuid.uuid4().hex[:8]}"
        self._network = engine.networks.create(name)
        cleanup.callback(self._network.remove)
        self.workers = [self._start("worker", {"PORT": 8001}) for _ in range(workers)]
        # Probes are given longer, since a throttled worker answers them late.
        self.master = self._start(
            "master", {"WORKER_TIMEOUT_SECONDS": 20}, ports={8000: ("127.0.0.1", None)}
        )
        self.master.reload()
        port = self.master.ports["8000/tcp"][0]["HostPort"]
        self.client = cleanup.enter_context(Client(f"127.0.0.1:{port}"))
        self.wait_until_alive()

    def wait_until_alive(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            with suppress(CodedALSError):
                if sum(worker.alive for worker in self.client.workers()) == len(self.workers):
                    return
            time.sleep(0.5)
        raise TimeoutError(f"{len(self.workers)} workers did not start in {_START_SECONDS} s")

    @contextmanager
    def frozen(self, count: int) -> Iterator[None]:
        for container in self.workers[:count]:
            container.pause()
        try:
            yield
        finally:
            for container in self.workers[:count]:
                container.unpause()
        self.wait_until_alive()

    def master_usage(self) -> tuple[float, int]:
        """Return the master's CPU seconds and network bytes so far, as the kernel counts them."""
        stats = self.master.stats(stream=False, one_shot=True)
        moved = sum(each["rx_bytes"] + each["tx_bytes"] for each in stats["networks"].values())
        return stats["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9, moved

    def _start(self, service: str, settings: dict[str, object], **options: Any) -> Any:
        settings = settings | {"WORKERS": "workers:8001", "THREADS": 1}
        environment = {f"CODED_ALS_{name}": str(value) for name, value in settings.items()}
        endpoint = self._engine.api.create_endpoint_config(aliases=[f"{service}s"])
        container = self._engine.containers.run(
            self._image,
            ["python", "-m", f"{service}_service"],
            detach=True,
            environment=environment,
            healthcheck={"test": ["NONE"]},  # it would eat into the quota
            network=self._network.name,
            networking_config={self._network.name: endpoint},
            **options,
        )
        self._cleanup.callback(container.remove, force=True, v=True)
        return container


@contextmanager
def throttled(clusters: Collection[Containers], cores: float) -> Iterator[None]:
    """Give every container, the masters too, this share of a core."""
    everyone = [each for cluster in clusters for each in (cluster.master, *cluster.workers)]
    for container in everyone:
        container.update(cpu_period=_PERIOD, cpu_quota=round(cores * _PERIOD))
    time.sleep(_PROBED_SECONDS)
    try:
        yield
    finally:
        for container in everyone:
            container.update(cpu_quota=-1)


@contextmanager
def containers(sizes: Sequence[int]) -> Iterator[dict[int, Containers]]:
    """Build the project's image, and yield a cluster of it for each number of workers."""
    engine, tag = docker.from_env(timeout=600), "coded-als:bench"
    arguments = {"BASE_IMAGE": base_image_for(engine)}
    engine.images.build(path=str(ROOT), tag=tag, buildargs=arguments, rm=True, forcerm=True)
    with ExitStack() as cleanup:
        yield {workers: Containers(engine, tag, workers, cleanup) for workers in sizes}
