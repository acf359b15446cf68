"""Routes for workers, plans and health."""

from fastapi import APIRouter, Request

from coded_als.api import PlanReport, PlanRequest, WorkerList
from coded_als.internal.errors import Unavailable
from coded_als.internal.planning.inputs import Workload
from coded_als.internal.planning.planner import report
from coded_als.internal.speed import master_slowdown
from master_service.api.state import Master
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.policy.seating import plannable

router = APIRouter(tags=["cluster"])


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
    fleet = fleet_of(plannable(master.pool.workers, request.stragglers)).overridden_by(request)
    return report(workload, fleet)


@router.get("/healthz")
async def health(request: Request) -> dict[str, str]:
    """Answer 200 while the master runs. Models are served even with no worker."""
    return {"status": "ok", "version": request.app.version}


@router.get("/readyz")
async def readiness(master: Master) -> dict[str, int]:
    """Answer 503 while no job could run: no worker is alive, or the queue has a fault."""
    if fault := master.queue.fault:
        raise Unavailable(f"the job queue is stuck ({fault}); the master's log says more")
    if not (alive := master.pool.alive()):
        raise Unavailable("no workers are alive; start some, and check CODED_ALS_WORKERS")
    return {"workers": len(alive)}
