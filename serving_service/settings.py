from pathlib import Path
from typing import ClassVar

from pydantic import ByteSize, Field, field_validator

from coded_als.base.resources import master_memory_budget
from common.settings import ApiSettings


class ReplicaSettings(ApiSettings):
    """What a replica reads from its environment. docs/reference.md describes each."""

    port: int = Field(8002, ge=0, le=65535)
    url: str = "http://127.0.0.1:8000"
    replicas_url: str = ""  # of the other replicas, to start from while the master is away
    max_deferred_events: int = Field(1_000_000, ge=0)
    model_file: Path | None = None  # to serve, in place of a master's models
    data_dir: Path = Path("coded-als-replica")
    processes: int = Field(1, ge=1, le=256)
    memory_budget: ByteSize = Field(default_factory=lambda: ByteSize(master_memory_budget()))
    lame_duck_seconds: ClassVar[int] = 1
    grace_seconds: ClassVar[int] = 10

    @field_validator("url", "replicas_url")
    @classmethod
    def _with_scheme(cls, url: str) -> str:
        return (url if "://" in url or not url else f"http://{url}").rstrip("/")

    @property
    def credentials(self) -> dict[str, str]:
        """The header that this replica shows to the master."""
        token = self.replica_token or self.api_token
        return {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
