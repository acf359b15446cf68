from dataclasses import replace

from fastapi import APIRouter

from coded_als.api import PlanReport, PlanRequest, WorkerList
from common.errors import Unavailable
from master_service.api.state import Master
from master_service.cluster.pool import fleet_of
from master_service.planning.inputs import Workload
from master_service.planning.planner import report

router = APIRouter(tags=["cluster"])


@router.get("/v1/workers")
async def list_workers(master: Master) -> WorkerList:
    """Every address that DNS gives, and how its last probe went."""
    return WorkerList(workers=[worker.describe() for worker in master.pool.workers])


@router.post("/v1/plans")
def explain_plan(request: PlanRequest, master: Master) -> PlanReport:
    """The plan that such a job would get, and its alternatives. Nothing runs."""
    memory = master.settings.memory_budget
    if request.dataset:
        workload = Workload.of(master.folder.datasets.records.get(request.dataset), request, memory)
    else:
        users, items = request.users or 1, request.items or 1
        entries = min(request.entries or users * items, users * items)
        workload = Workload(users, items, entries, request, not request.entries, memory)
    fleet = fleet_of(master.pool.members(request.stragglers))
    fleet = replace(
        fleet,
        workers=request.workers or fleet.workers,
        are_real=not request.workers,
        memory=request.worker_memory or fleet.memory,
        bandwidth=request.bandwidth or fleet.bandwidth,
    )
    return report(workload, fleet)


@router.get("/healthz")
async def health() -> dict[str, str]:
    """Answers while the master runs. Models are served even with no worker."""
    return {"status": "ok"}


@router.get("/readyz")
async def readiness(master: Master) -> dict[str, int]:
    """503 until a worker is alive, so that a job can run."""
    if not (alive := master.pool.alive()):
        raise Unavailable("no workers are alive; start some, and check CODED_ALS_WORKERS")
    return {"workers": len(alive)}
