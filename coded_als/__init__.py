"""Distributed matrix factorization that does not wait for its slowest machine.

The names below are public, and so are the modules `coded_als.api` and `coded_als.sklearn`. All
other modules and folders are private.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coded_als._client import Client
    from coded_als.base.errors import ApiError, CodedALSError, UnknownId
    from coded_als.jobs.local import fit, learn, tune
    from coded_als.loopback.cluster import local_cluster
    from coded_als.model import Model
    from coded_als.schema.jobs import JobFailed

__all__ = [
    "ApiError",
    "Client",
    "CodedALSError",
    "JobFailed",
    "Model",
    "UnknownId",
    "fit",
    "learn",
    "local_cluster",
    "tune",
]

import_module("coded_als.base.forks")  # it must see every fork from now on

# Names load on first use: the services import this package, and must size NumPy's thread pools
# before NumPy loads.
_HOMES = {
    "ApiError": "base.errors",
    "Client": "_client",
    "CodedALSError": "base.errors",
    "JobFailed": "schema.jobs",
    "Model": "model",
    "UnknownId": "base.errors",
    "fit": "jobs.local",
    "learn": "jobs.local",
    "local_cluster": "loopback.cluster",
    "tune": "jobs.local",
}

# Polars sets this as it loads, and needs it no more. The caller's environment is left as it was.
_POLARS_VARIABLE = "_RJEM_MALLOC_CONF"

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name == "api":
            return import_module("coded_als.api")
        if name not in _HOMES:
            raise AttributeError(f"module 'coded_als' has no attribute {name!r}")
        before = os.environ.get(_POLARS_VARIABLE)
        found = getattr(import_module(f"coded_als.{_HOMES[name]}"), name)
        os.environ.pop(_POLARS_VARIABLE, None)
        os.environ.update({_POLARS_VARIABLE: before} if before else {})
        globals()[name] = found
        return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "api"})
