"""The services' log: plain lines, or one JSON object a line."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

log = logging.getLogger("coded_als")

# Fields, such as the job and its round, that every line logged in this thread or task carries.
context: ContextVar[dict[str, object] | None] = ContextVar("log_context", default=None)


def set_up_logs(level: str, *, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler])
    log.setLevel(level.upper())


class _Formatter(logging.Formatter):
    """Formats a record with its time, level and `context` fields, as text or as JSON."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), super().format(record)
        fields = context.get() or {}
        if self._as_json:
            return json.dumps({"time": time, "level": level, **fields, "message": message})
        return " ".join([time, level, *(f"{name}={v}" for name, v in fields.items()), message])
