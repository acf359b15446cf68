"""Describes real workers to the planner."""

from collections import Counter
from collections.abc import Sequence

from coded_als.planning.inputs import Fleet
from master_service.cluster.membership.worker import Worker


def fleet_of(workers: Sequence[Worker]) -> Fleet:
    """Return what the planner may assume of these workers. Spares come from the list's end."""
    if not workers:
        return Fleet(0)
    healths = [worker.health for worker in workers if worker.health]
    tenants = Counter(m for health in healths for m in (health.machine, *health.groups) if m)
    cores = [health.cores for health in healths] + [m.cores / n for m, n in tenants.items()]
    return Fleet(
        workers=len(workers),
        memory=min(worker.budget for worker in workers),
        # Each is copied first, since the event loop may append to it meanwhile.
        paces=tuple(pace for worker in workers for pace in tuple(worker.paces)),
        budgets=tuple((worker.address, worker.budget) for worker in workers),
        cores=min(cores, default=1) / max((health.slowdown for health in healths), default=1),
        machine_memory=min((m.memory / n for m, n in tenants.items()), default=None),
        has_peers=all(health.has_peers for health in healths),
        kept=_kept(workers[0]).intersection(*(_kept(w) for w in workers if w.alive)),
    )


def _kept(worker: Worker) -> frozenset[tuple[str, str]]:
    return frozenset((dataset, layout) for (dataset, _), layout in worker.kept.items())
