"""The settings that only a worker has."""

import socket

from pydantic import ByteSize, Field

from coded_als.base.resources import worker_memory_budget
from common.settings import ServiceSettings


class WorkerSettings(ServiceSettings):
    """What a worker reads from its environment. docs/reference.md describes each."""

    port: int = Field(8001, ge=0, le=65535)
    name: str = Field(default_factory=socket.gethostname, max_length=255)
    slow_probability: float = Field(0, ge=0, le=1)
    slow_seconds: float = Field(0, ge=0, allow_inf_nan=False)
    memory_budget: ByteSize = Field(default_factory=lambda: ByteSize(worker_memory_budget()))
    share_expiry_seconds: float = Field(30, gt=0)
