"""Describes real workers to the planner, allowing for the cores and memory that they share."""

import math
from collections import Counter
from collections.abc import Sequence

from coded_als.base.resources import machine_id
from coded_als.planning.inputs import ClusterSpec
from common.messages import Machine
from master_service.cluster.membership.worker import Worker

# The fraction of a machine's memory that all its services may fill with jobs, and that its workers
# alone may. The rest is for the system and the page cache.
_SERVICES_FRACTION, _WORKERS_FRACTION = 0.85, 0.75
_OWN_MACHINE = machine_id()
_INTERPRETER_BYTES = 150 << 20  # what an idle worker takes


def share_out_memory(workers: Sequence[Worker]) -> None:
    """Limit each worker's budget to its part of any machine or control group that it shares."""
    tenants = _tenants([worker for worker in workers if not worker.lost])
    for worker in workers:
        parts = [home.memory / tenants[home] for home in _homes(worker) if tenants[home] > 1]
        part = min(parts, default=math.inf)
        worker.machine_share = max(_WORKERS_FRACTION * part - _INTERPRETER_BYTES, part / 8)


def cluster_spec(workers: Sequence[Worker]) -> ClusterSpec:
    """Return what the planner may assume of these workers. A plan for fewer omits the last."""
    if not workers:
        return ClusterSpec(0)
    healths = [worker.health for worker in workers if worker.health]
    tenants = _tenants(workers)
    beside = [(m.memory, n) for m, n in tenants.items() if m.id == _OWN_MACHINE]
    cores = [health.cores for health in healths] + [m.cores / n for m, n in tenants.items()]
    return ClusterSpec(
        workers=len(workers),
        memory=min(worker.budget for worker in workers),
        # Each is copied first, since the event loop may append to it meanwhile.
        paces=tuple(pace for worker in workers for pace in tuple(worker.paces)),
        budgets=tuple((worker.address, worker.budget) for worker in workers),
        cores=min(cores, default=1) / max((health.slowdown for health in healths), default=1),
        beside_master=next(
            ((_SERVICES_FRACTION * m - n * _INTERPRETER_BYTES, n) for m, n in beside), None
        ),
        has_peers=all(health.has_peers for health in healths),
        kept=_kept(workers[0]).intersection(*(_kept(w) for w in workers if w.alive)),
    )


def _tenants(workers: Sequence[Worker]) -> Counter[Machine]:
    """Return how many of the workers run in each machine and control group."""
    return Counter(home for worker in workers for home in _homes(worker))


def _homes(worker: Worker) -> list[Machine]:
    """Return the machine and the control groups that a worker runs in."""
    return (
        [home for home in (worker.health.machine, *worker.health.groups) if home]
        if worker.health
        else []
    )


def _kept(worker: Worker) -> frozenset[tuple[str, str]]:
    return frozenset((dataset, layout) for (dataset, _), layout in worker.kept.items())
