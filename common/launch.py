"""Starts a service. Imports little, since the order of the first steps matters."""

import faulthandler
import gc
import pkgutil
import signal
import sys


def launch(settings_class: str, app_factory: str) -> None:
    """Run a service, given its settings class and its app factory as `module:name`."""
    # A container's first process ignores SIGTERM unless it has a handler, and imports take a while.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time

    from coded_als.base.errors import Problem
    from coded_als.base.resources import allow_many_open_files, cap_threads, keep_freed_memory
    from common.service import serve

    settings = pkgutil.resolve_name(settings_class).from_environment()
    cap_threads(settings.threads)  # before the application loads NumPy
    keep_freed_memory()
    allow_many_open_files()
    faulthandler.enable()  # a crash in compiled code then leaves its place in the log
    try:
        app = pkgutil.resolve_name(app_factory)(settings)
    except Problem as problem:
        sys.exit(f"error: {problem}")
    gc.freeze()
    gc.enable()
    serve(app, settings)
