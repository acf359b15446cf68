"""Picks the partition of D: p×r blocks, whose product needs K = pr + r − 1 answers."""

from coded_als.api import JobOptions, Plan
from common.arrays import ceil_div
from common.entangled import EntangledCode
from common.errors import Conflict

# Moving a number costs about as much as this many multiplications.
_TRANSFER_COST = 100


def default_stragglers(workers: int) -> int:
    return max(0, min(ceil_div(workers, 5), workers - 1))


def make_plan(options: JobOptions, side: int, workers: int) -> Plan:
    """`side` is the length of the matrix's shorter side."""
    if not workers:
        raise Conflict("no workers are alive; start some, and check CODED_ALS_WORKERS")
    stragglers = default_stragglers(workers) if options.stragglers is None else options.stragglers
    needed = EntangledCode(options.h or 1, 1, options.h or 1).threshold + stragglers
    if needed > workers:
        wish = f"h={options.h} with {stragglers}" if options.h else f"outrunning {stragglers}"
        raise Conflict(
            f"{wish} stragglers needs {needed} workers; {workers} are alive. "
            "Add workers, or lower h or stragglers"
        )
    most = workers - stragglers
    codes = [EntangledCode((most + 1) // r - 1, 1, r) for r in range(1, (most + 1) // 2 + 1)]
    code = min(codes, key=lambda c: side / (c.p * c.r) + _TRANSFER_COST * (1 / c.p + 1 / c.r))
    if options.h:
        code = EntangledCode(options.h, 1, options.h)
    return Plan(
        scheme="coded",
        workers=workers,
        threshold=code.threshold,
        stragglers=stragglers,
        p=code.p,
        r=code.r,
        redundancy=workers / (code.p * code.r),
        precision="float64" if options.precision == "auto" else options.precision,
        reason=f"coded in {code.p}×{code.r} blocks: any {code.threshold} of {workers} answers do",
    )


def relaxed_plan(options: JobOptions, side: int, workers: int) -> Plan:
    """As near to the job's wishes as these workers allow."""
    try:
        return make_plan(options, side, workers)
    except Conflict:
        stragglers = options.stragglers and min(options.stragglers, workers - 1)
        return make_plan(
            options.model_copy(update={"h": None, "stragglers": stragglers}), side, workers
        )
