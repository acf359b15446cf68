from fastapi import APIRouter

from coded_als.api import WorkerList
from common.errors import Unavailable
from master_service.api.state import Master

router = APIRouter(tags=["cluster"])


@router.get("/v1/workers")
async def list_workers(master: Master) -> WorkerList:
    """Every address that DNS gives, and how its last probe went."""
    return WorkerList(workers=[worker.describe() for worker in master.pool.workers])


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
