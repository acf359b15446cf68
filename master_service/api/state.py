"""The master's state as the routes see it, and the parameters that they share."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated
from weakref import WeakValueDictionary

from fastapi import Depends, Query, Request
from fastapi.concurrency import run_in_threadpool

from coded_als.api import Erasure
from coded_als.base.errors import Conflict
from common.accounts import Account
from master_service.api.replicas import Replicas
from master_service.cluster.membership.pool import Pool
from master_service.isolation import Isolation
from master_service.jobs.erasure import erase, is_unfinished
from master_service.jobs.queue import JobQueue
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder
from master_service.storage.intake import Intake


@dataclass(frozen=True)
class MasterState:
    """The long-lived parts of a running master."""

    settings: MasterSettings
    folder: DataFolder
    pool: Pool
    queue: JobQueue
    memory: Account
    isolation: Isolation
    intake: Intake
    replicas: Replicas = field(default_factory=Replicas)
    # Datasets that an upload is adding to, which must not be deleted meanwhile.
    being_extended: Counter[str] = field(default_factory=Counter)
    # Uploads that extend and move the same name take turns, or the later would undo the earlier.
    name_locks: WeakValueDictionary[str, asyncio.Lock] = field(default_factory=WeakValueDictionary)
    # Erasures queue on the event loop, or a burst of them would take up all the routes' threads.
    erasing: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def erase(self, users: Sequence[str]) -> Erasure:
        """Erase these users and those of any unfinished erasure, and free the workers' shares."""
        async with self.erasing:
            stale = await run_in_threadpool(_stale_datasets, self.folder)
            erasure = await run_in_threadpool(erase, self.folder, users, self.queue.holding)
        for dataset in stale.union(erasure.datasets):
            await self.pool.free_dataset(dataset)
        return erasure

    @contextmanager
    def unless_needed(self, record_id: str) -> Iterator[None]:
        """Raise Conflict if a job or an upload needs this record; else let the block delete it."""
        with self.queue.unless_needed(record_id):
            if self.being_extended[record_id]:
                raise Conflict(f"an upload is extending {record_id}; try again when it has ended")
            yield


def _stale_datasets(folder: DataFolder) -> set[str]:
    """Return the datasets that an unfinished erasure may have rewritten: all, if there is one."""
    return folder.datasets.records.ids() if is_unfinished(folder) else set()


async def _state(request: Request) -> MasterState:
    state: MasterState = request.state.master
    return state


Master = Annotated[MasterState, Depends(_state)]
Limit = Annotated[int, Query(ge=1, le=1000, description="How many to give at most.")]
Offset = Annotated[int, Query(ge=0, le=10**9, description="How many to skip.")]
Force = Annotated[bool, Query(description="Delete it even if it has a name, and free the name.")]
