"""Distributed matrix factorization that does not wait for its slowest machine.

The names below are public, and so are the modules `coded_als.api` and `coded_als.sklearn`. All
other modules and folders are private.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coded_als._client import Client
    from coded_als._errors import ApiError, JobFailed
    from coded_als._fitting import fit, tune
    from coded_als._loopback import local_cluster
    from coded_als._model import Model
    from coded_als.base.errors import CodedALSError, UnknownId

__all__ = [
    "ApiError",
    "Client",
    "CodedALSError",
    "JobFailed",
    "Model",
    "UnknownId",
    "fit",
    "local_cluster",
    "tune",
]

# Names load on first use: the services import this package, and must size NumPy's thread pools
# before NumPy loads.
_HOMES = {
    "ApiError": "_errors",
    "Client": "_client",
    "CodedALSError": "base.errors",
    "JobFailed": "_errors",
    "Model": "_model",
    "UnknownId": "base.errors",
    "fit": "_fitting",
    "local_cluster": "_loopback",
    "tune": "_fitting",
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
