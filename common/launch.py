"""Starts a service. Its imports are late, since threads must be capped before NumPy loads."""

import faulthandler
import gc
import pkgutil
import signal
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

    from common.settings import ServiceSettings


def launch(settings_class: str, app_factory: str) -> None:
    """Run a service, given its settings class and its app factory as `module:name`."""
    # A container's first process ignores SIGTERM unless it has a handler, and imports take a while.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time

    from common.service import serve

    settings = pkgutil.resolve_name(settings_class).from_environment()
    serve(load_app(settings, app_factory), settings)


def load_app(settings: "ServiceSettings", app_factory: str) -> "FastAPI":
    """Set this process up for serving, and return the app that the factory `module:name` makes."""
    from coded_als.base.errors import Problem
    from coded_als.base.resources import allow_many_open_files, cap_threads, keep_freed_memory
    from common.logs import set_up_logs

    gc.disable()
    cap_threads(settings.threads)
    keep_freed_memory()
    allow_many_open_files()
    faulthandler.enable()  # a crash in compiled code then leaves a traceback in the log
    set_up_logs(settings.log_level, as_json=settings.log_format == "json")
    try:
        app: FastAPI = pkgutil.resolve_name(app_factory)(settings)
    except Problem as problem:
        sys.exit(f"error: {problem}")
    gc.freeze()
    gc.enable()
    return app
