from pathlib import Path
from typing import ClassVar

from pydantic import ByteSize, Field

from coded_als.base.resources import master_memory_budget
from coded_als.reading.limits import ReadLimits
from common.settings import ServiceSettings, Token


class MasterSettings(ServiceSettings, ReadLimits):
    """What the master reads from its environment. docs/reference.md describes each."""

    port: int = Field(8000, ge=0, le=65535)
    api_token: Token | None = None
    token_field: ClassVar[str] = "api_token"
    has_dashboard: ClassVar[bool] = True
    data_dir: Path = Path("coded-als-data")
    # A worker that has ignored its probes this long is lost, and no longer merely late.
    worker_timeout_seconds: float = Field(10, gt=0)
    # How long a job that has no worker left waits for one.
    worker_wait_seconds: float = Field(60, ge=0)
    set_aside_seconds: float = Field(60, gt=0)
    checkpoint_seconds: float = Field(5, ge=0)
    memory_budget: ByteSize = Field(default_factory=lambda: ByteSize(master_memory_budget()))
    max_queued_jobs: int = Field(100, ge=1)
    max_running_jobs: int = Field(4, ge=1)
    max_upload_bytes: ByteSize = ByteSize(16 << 30)
