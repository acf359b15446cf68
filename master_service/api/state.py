"""The master's state as the routes see it, and the parameters that they share."""

import asyncio
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Query, Request

from master_service.cluster.membership.pool import Pool
from master_service.jobs.queue import JobQueue
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder


@dataclass(frozen=True)
class MasterState:
    """The long-lived parts of a running master."""

    settings: MasterSettings
    folder: DataFolder
    pool: Pool
    queue: JobQueue
    # Reading takes cores and memory, so only two uploads are read at a time.
    reader: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(2))


async def _state(request: Request) -> MasterState:
    state: MasterState = request.state.master
    return state


Master = Annotated[MasterState, Depends(_state)]
Limit = Annotated[int, Query(ge=1, le=1000, description="How many to give at most.")]
Offset = Annotated[int, Query(ge=0, le=10**9, description="How many to skip.")]
