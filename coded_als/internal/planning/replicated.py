"""The replicated scheme's plan: W blocks of rows, each on s + 1 workers."""

from coded_als.internal.planning.inputs import REQUEST_SECONDS, Fleet, Workload
from coded_als.internal.schema.plans import Plan

_SPARSE_SLOWDOWN = 2  # of a multiplication with a gathered row, against one inside BLAS


def plan(workload: Workload, fleet: Fleet, why: str) -> Plan | None:
    if fleet.memory is not None and memory_bytes(workload, fleet) > fleet.memory:
        return None
    if workload.master_bytes > workload.master_memory:
        return None
    stragglers = workload.stragglers(fleet.workers)
    copies = (
        f"replicated on {stragglers + 1} workers each" if stragglers else "without spare copies"
    )
    return Plan(
        scheme="replicated",
        workers=fleet.workers,
        threshold=fleet.workers - stragglers,
        stragglers=stragglers,
        p=fleet.workers,
        r=1,
        redundancy=stragglers + 1,
        precision=workload.precisions[0],
        memory_bytes=memory_bytes(workload, fleet),
        reason=f"{fleet.workers} blocks of rows, {copies}: {why}",
    )


def memory_bytes(workload: Workload, fleet: Fleet) -> int:
    """The most that one worker holds."""
    is_linear = workload.objective.is_linear
    operand = (workload.side if is_linear else workload.length) * _row_bytes(workload)
    return int(_share_bytes(workload, fleet)) + 3 * operand


def job_seconds(workload: Workload, fleet: Fleet) -> float:
    """Of the full objective, to weigh against forming D."""
    multiplications = 2 * workload.entries * workload.options.rank / fleet.workers
    rate = fleet.speeds.multiplications_per_second * 8 / _number_bytes(workload) / _SPARSE_SLOWDOWN
    for_each = 2 * workload.side * _row_bytes(workload) / fleet.bandwidth + REQUEST_SECONDS
    loading = fleet.workers * _share_bytes(workload, fleet) / fleet.bandwidth
    return loading + workload.expected_rounds * (multiplications / rate + fleet.workers * for_each)


def _share_bytes(workload: Workload, fleet: Fleet) -> float:
    """A worker's blocks: by user, and for the per-row objectives by item too."""
    is_linear = workload.objective.is_linear
    entry = _number_bytes(workload) + (0 if is_linear and workload.is_dense else 4)
    whole = (1 if is_linear else 2) * workload.entries * entry + 8 * (
        workload.users + workload.items
    )
    return whole * (workload.stragglers(fleet.workers) + 1) / fleet.workers


def _number_bytes(workload: Workload) -> int:
    return 4 if workload.precisions[0] == "float32" else 8


def _row_bytes(workload: Workload) -> int:
    return workload.options.rank * _number_bytes(workload)
