from pathlib import Path
from typing import ClassVar, Self

from pydantic import ByteSize, Field, model_validator

from coded_als.base.resources import master_memory_budget
from coded_als.schema.limits import ReadLimits
from common.settings import ApiSettings


class MasterSettings(ApiSettings, ReadLimits):
    """What the master reads from its environment. docs/reference.md describes each."""

    port: int = Field(8000, ge=0, le=65535)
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
    max_event_backlog: int = Field(10_000_000, ge=1)

    @model_validator(mode="after")
    def _can_be_managed(self) -> Self:
        if self.tokens and not self.api_token:
            raise ValueError(f"a shop's or a replica's token needs {self.token_variable} beside it")
        return self
