"""Routes for workers, plans and health."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from coded_als.api import PlanReport, PlanRequest, WorkerList
from coded_als.base.errors import Unavailable
from coded_als.planning.inputs import Workload
from coded_als.planning.planner import report
from coded_als.planning.speed import master_slowdown
from common.bodies import BoundedRoute
from master_service.api.state import Master
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.policy.placement import plannable

router = APIRouter(tags=["cluster"], route_class=BoundedRoute)


@router.get("/v1/workers")
async def list_workers(master: Master) -> WorkerList:
    """List every worker that the master knows of, and how its last health probe went."""
    return WorkerList(workers=[worker.describe() for worker in master.pool.workers])


@router.post("/v1/plans")
def explain_plan(request: PlanRequest, master: Master) -> PlanReport:
    """Return the plan that a job would get, and its alternatives, without running it."""
    memory = master.memory.room
    if request.dataset:
        workload = Workload.of(
            master.folder.datasets.get(request.dataset), request, memory, master_slowdown()
        )
    else:
        workload = Workload.of_shape(request, memory)
    cluster = cluster_spec(plannable(master.pool.workers, request.stragglers))
    return report(workload, cluster.overridden_by(request))


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def health(request: Request) -> dict[str, str]:
    """Answer 200 while the master runs. Models are served even with no worker."""
    return {"status": "ok", "version": request.app.version}


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
async def readiness(
    master: Master, workers: Annotated[int, Query(ge=1, description="How many to demand.")] = 1
) -> dict[str, int]:
    """Answer 503 while too few workers are alive, or the queue has a fault."""
    if fault := master.queue.fault:
        raise Unavailable(f"the job queue is stuck ({fault}); the master's log says more")
    if not (alive := master.pool.alive()):
        raise Unavailable("no workers are alive; start some, and check CODED_ALS_WORKERS")
    if len(alive) < workers:
        raise Unavailable(f"only {len(alive)} of {workers} workers are alive")
    return {"workers": len(alive)}
