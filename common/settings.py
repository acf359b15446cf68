"""Settings that both services read from the environment."""

import sys
from typing import Literal, Self

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from common.resources import usable_cores

PREFIX = "CODED_ALS_"


class ServiceSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(ge=0, le=65535)
    # A socket that the parent process has bound already, in place of host and port.
    listen_fd: int | None = None
    worker_token: SecretStr | None = None
    threads: int = Field(default_factory=usable_cores, ge=1)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @classmethod
    def from_environment(cls) -> Self:
        """The settings, or else an exit that names the variable at fault."""
        try:
            return cls()
        except ValidationError as error:
            first = error.errors()[0]
            sys.exit(f"error: {PREFIX}{str(first['loc'][0]).upper()}: {first['msg']}")
