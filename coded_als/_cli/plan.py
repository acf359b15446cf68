"""The `plan` command, which shows how a job would be spread over workers."""

from typing import Any

from pydantic import ByteSize

from coded_als._cli.flags import Json, Url, flags_of
from coded_als._client import Client
from coded_als._terminal.output import print_json, print_table
from coded_als.api import Partition, PlanReport, PlanRequest
from coded_als.base.errors import CodedALSError
from coded_als.base.resources import master_memory_budget
from coded_als.planning import planner
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.schema.base import checked

_COLUMNS = "p×r K μ tolerates memory down up multiplications amplification round remarks"


@flags_of(PlanRequest, "The job")
def plan(url: Url = None, json: Json = False, **flags: Any) -> None:
    """List the ways to partition a job, fastest first. Needs no running cluster.

    Example: `coded-als plan --users 2400 --items 1500 --rank 200 --workers 50 --stragglers 9`
    """
    request = checked(PlanRequest, flags)
    if url:
        with Client(url) as client:
            report = client.plan(**flags)
    else:
        report = _plan_here(request)
    if json:
        print_json(report)
        return
    print(f"Plan: {report.plan.reason}.\n")
    seconds = [
        (s.scheme, f"{s.loading_seconds:.3g}s", f"{s.running_seconds:.3g}s") for s in report.schemes
    ]
    print_table(["scheme", "loading shares", "running"], seconds)
    if report.alternatives:
        print()
        print_table(_COLUMNS.split(), map(_row, report.alternatives))
        print("\nMemory, traffic and multiplications are one worker's; the last two, in one round.")


def _plan_here(request: PlanRequest) -> PlanReport:
    """Return the plan for imagined workers, and a master with this machine's memory budget."""
    if not request.workers:
        raise CodedALSError("give --workers, or the --url of a master to plan for its workers")
    if request.dataset:
        raise CodedALSError("--dataset is the id of a dataset on a running master; give --url")
    workload = Workload.of_shape(request, master_memory_budget())
    return planner.report(workload, ClusterSpec(0).overridden_by(request))


def _row(each: Partition) -> list[object]:
    remarks = [each.chosen and "chosen", each.is_h_star and "h*", each.obstacle]
    sizes = (each.memory_bytes, each.bytes_down, each.bytes_up)
    return [
        f"{each.q} groups of columns" + f" in {each.p} blocks" * (each.p > 1)
        if each.code == "column"
        else f"{each.p}×{each.r}",
        each.threshold,
        f"{each.redundancy:.2f}",
        each.stragglers,
        *(ByteSize(size).human_readable() for size in sizes),
        f"{each.multiplications:.2g}",
        f"{each.amplification:.2g}",
        f"{1e3 * each.round_seconds:,.1f}ms",
        ", ".join(remark for remark in remarks if remark),
    ]
