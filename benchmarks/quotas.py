"""Wall times of coded jobs, with the same small CPU quota for every process. It needs root.

Eighteen processes with a ninth of a core each fit two cores without competing, so they behave as
slow machines of their own would. Data is uploaded, and shares are loaded, before the quotas apply.
"""

import os
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from benchmarks.alone import alone
from benchmarks.coded import CODED
from benchmarks.harness import (
    FEW_ITEMS,
    MANY_ITEMS,
    SIX_ITERATIONS,
    Figure,
    Setup,
    frozen,
    process_of,
    ratio,
    timed_job,
)
from benchmarks.load import under_quota
from coded_als import Client, api
from coded_als.loopback.cluster import Cluster, Service

_CORES = os.cpu_count() or 1
_QUOTA = min(1, 0.99 * _CORES / 18)


class _Rationed(Cluster):
    """Starts each service in a control group of its own, so that the planner sees its quota."""

    def __init__(self, workers: int, settings: Mapping[str, object], room: int = 0) -> None:
        self._room = room  # each worker's memory budget
        super().__init__(workers, settings={"THREADS": 1, **settings})
        self._groups, self._quotas = ExitStack(), list[Callable[[float], None]]()

    def add_service(self, module: str, port: int) -> Service:
        is_picky = module == "master_service" and "KEPT_BACK" in self._settings
        service = super().add_service("benchmarks.picky_master" if is_picky else module, port)
        start = service.start

        def start_in_a_group() -> None:
            if self._room and module == "worker_service":
                service.settings["MEMORY_BUDGET"] = self._room
            start()
            self._quotas.append(self._groups.enter_context(under_quota(process_of(service), 1)))

        service.start = start_in_a_group  # type: ignore[method-assign]
        return service

    def __exit__(self, *_: object) -> None:
        with ExitStack() as stack:
            stack.callback(super().__exit__)
            self._groups.close()

    @contextmanager
    def limited(self, cores: float = _QUOTA) -> Iterator[None]:
        for allow in self._quotas:
            allow(cores)
        yield
        for allow in self._quotas:
            allow(1)


def measure(setup: Setup) -> Iterator[Figure]:
    for part in (against_one_core, dense_rounds, beyond_a_workers_memory):
        for figure in part(setup):
            print(*figure.row(), flush=True)  # it takes long
            yield figure


def against_one_core(setup: Setup) -> Iterator[Figure]:
    path = setup.ratings_file(MANY_ITEMS)
    with _Rationed(16, {}) as cluster, Client(cluster.url) as client:
        dataset = client.upload(path)
        plan = _timed(client, dataset, CODED | {"max_iterations": 1})[1].plan
        assert plan
        spare = cluster.workers[: plan.workers - plan.threshold]
        with alone(path, SIX_ITERATIONS, _QUOTA) as wait, cluster.limited():
            healthy, job = _timed(client, dataset, CODED)
            with frozen(spare):
                hurt, _ = _timed(client, dataset, CODED)
            one = wait()
    detail = f"losses {one.loss:.7g} and {job.loss:.7g}; {job.plan and job.plan.reason}"
    yield ratio("no cluster / 16 workers", [one.wall], [healthy], at_least=3, detail=detail)
    yield ratio(f"{len(spare)} spare workers frozen / healthy", [hurt], [healthy], at_most=1.1)


def beyond_a_workers_memory(setup: Setup) -> Iterator[Figure]:
    """The ratings take 480 MB, and a worker has a third of that. One answer in ten is late."""
    path, jobs = setup.ratings_file(FEW_ITEMS), {}
    settings: dict[str, object] = {"DATA_DIR": setup.scratch / "master"}
    for scheme in ("healthy", "coded", "replicated"):
        options = SIX_ITERATIONS | {"stragglers": 2, "scheme": scheme.replace("healthy", "coded")}
        with (
            _Rationed(16, settings, 8 * FEW_ITEMS["entries"] // 3) as cluster,
            Client(cluster.url) as client,
        ):
            dataset = next(iter(client.datasets()), None) or client.upload(path)
            _timed(client, dataset, options | {"max_iterations": 1})
            with cluster.limited():
                jobs[scheme] = _timed(client, dataset, options)
            if scheme == "healthy":
                delay = 10 * statistics.median(
                    each.seconds for each in client.rounds(jobs[scheme][1])
                )
                settings |= {"SLOW_PROBABILITY": 0.1, "SLOW_SECONDS": delay}
    (coded, job), (replicated, _) = jobs["coded"], jobs["replicated"]
    detail = f"{jobs['healthy'][0]:.3g} s with none late; {job.plan and job.plan.reason}"
    what = "three times a worker's memory: coded / replicated"
    yield ratio(what, [coded], [replicated], at_most=0.7, detail=detail)


def dense_rounds(setup: Setup) -> Iterator[Figure]:
    """What each kind of dense round saves a search at a high rank, on 7 workers."""
    if not (path := setup.public("gowalla/train.npz")):
        return
    kept_back, seconds = setup.scratch / "kept back", {}
    kept_back.write_text("")
    with _Rationed(7, {"KEPT_BACK": kept_back}) as cluster, Client(cluster.url) as client:
        dataset = client.upload(path)
        _timed(client, dataset, {"tune": {"trials": 1}, "rank": 64, "max_iterations": 1})
        with cluster.limited(min(1, 0.99 * _CORES / 8)):
            for kind in ("", "basis", "scores"):
                kept_back.write_text(kind)
                seconds[kind] = _timed(client, dataset, {"tune": {"trials": 3}, "rank": 512})[0]
    for kind in ("basis", "scores"):
        what = f"with the rounds for the {kind} / without"
        yield ratio(what, [seconds[""]], [seconds[kind]], at_most=0.9)


def _timed(client: Client, dataset: api.Dataset, options: dict[str, Any]) -> tuple[float, api.Job]:
    seconds, job = timed_job(client, dataset, **options)
    client.delete_model(job.model or "")
    print(f"{seconds:.1f} s: {options}", flush=True)
    return seconds, job
