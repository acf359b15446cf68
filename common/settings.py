"""Settings that the services read from the environment."""

import ipaddress
import os
import sys
from typing import Annotated, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from coded_als.base.resources import usable_cores
from common.addresses import parse_names

PREFIX = "CODED_ALS_"

# A secret read from a file often ends in a line break, which no header can carry.
Token = Annotated[SecretStr, BeforeValidator(str.strip), Field(min_length=1)]


class ServiceSettings(BaseSettings):
    """The settings that master, replica and worker all have. Each is a CODED_ALS_ variable."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(ge=0, le=65535)
    # A socket that the parent process has bound already, in place of host and port.
    listen_fd: int | None = None
    # Where a container's port is published, as Docker writes it, or "none".
    published_at: str | None = None
    # The master's pool; and for a worker, the peers that it may fetch from.
    workers: Annotated[tuple[tuple[str, int], ...], NoDecode] = ()
    worker_token: Token | None = None
    # Without a token: host names, separated by commas, that callers may use beside addresses.
    allowed_hosts: str = ""
    threads: int = Field(default_factory=usable_cores, ge=1)
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    # The settings with the tokens that callers may show. The first gives every right.
    token_fields: ClassVar[tuple[str, ...]] = ("worker_token",)
    has_dashboard: ClassVar[bool] = False
    # For this long after SIGTERM the service still takes requests, and answers each with
    # `Connection: close`. Closing an idle connection at once would drop a request on its way.
    lame_duck_seconds: ClassVar[int] = 0
    # After that, the requests under way have this long to finish.
    grace_seconds: ClassVar[int] = 1

    @field_validator("workers", mode="before")
    @classmethod
    def _split(cls, given: object) -> object:
        return parse_names(given) if isinstance(given, str) else given

    @property
    def tokens(self) -> dict[str, SecretStr]:
        """The tokens that this service takes, by their settings. With none it is open."""
        given = {name: getattr(self, name) for name in self.token_fields}
        return {name: token for name, token in given.items() if token}

    @property
    def token_variable(self) -> str:
        """The name of the environment variable for the token that gives every right."""
        return PREFIX + self.token_fields[0].upper()

    @property
    def public_host(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """The address at which callers reach the service, or None if it is not published."""
        if self.published_at == "none":
            return None
        host = self.published_at.rpartition(":")[0] if self.published_at else self.host
        try:
            return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        except ValueError:  # a name, or a bare port, which Docker opens on every address
            return ipaddress.IPv4Address(0)

    @property
    def is_open_to_strangers(self) -> bool:
        host = self.public_host
        return not self.tokens and host is not None and not host.is_loopback

    @model_validator(mode="after")
    def _no_token_was_lost(self) -> Self:
        """Refuse an empty token, which is what an unset shell variable leaves in a Secret."""
        for name in (PREFIX + field.upper() for field in self.token_fields):
            if os.environ.get(name) == "" and self.is_open_to_strangers:
                raise ValueError(
                    f"{name} is empty, so anyone who can reach this port could use it; give it a "
                    "token, or unset it to go without"
                )
        return self

    @classmethod
    def from_environment(cls) -> Self:
        """Return the settings, or exit with a message that names the variable at fault."""
        try:
            return cls()
        except ValidationError as error:
            first = error.errors()[0]
            name = f"{PREFIX}{str(first['loc'][0]).upper()}: " if first["loc"] else ""
            sys.exit(f"error: {name}{first['msg'].removeprefix('Value error, ')}")


class ApiSettings(ServiceSettings):
    """The settings of a service that users call: the master, or a replica."""

    api_token: Token | None = None
    replica_token: Token | None = None
    shop_token: Token | None = None
    token_fields: ClassVar[tuple[str, ...]] = "api_token", "replica_token", "shop_token"

    @model_validator(mode="after")
    def _tokens_differ(self) -> Self:
        if len(set(self.tokens.values())) < len(self.tokens):
            names = ", ".join(PREFIX + name.upper() for name in self.tokens)
            raise ValueError(f"{names} give different rights, so they must differ")
        return self
