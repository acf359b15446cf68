"""Distributed matrix factorization that does not wait for its slowest machine.

The names below and those in `coded_als.api` are public. `coded_als.internal` and modules with a
leading underscore are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coded_als._client import Client
    from coded_als._errors import ApiError, JobFailed
    from coded_als._local import local_cluster
    from coded_als._model import Model
    from coded_als.internal.errors import CodedALSError, UnknownId

__all__ = [
    "ApiError",
    "Client",
    "CodedALSError",
    "JobFailed",
    "Model",
    "UnknownId",
    "local_cluster",
]

# Names load on first use: the services import this package, and must size NumPy's thread pools
# before NumPy loads.
_HOMES = {
    "ApiError": "_errors",
    "Client": "_client",
    "CodedALSError": "internal.errors",
    "JobFailed": "_errors",
    "Model": "_model",
    "UnknownId": "internal.errors",
    "local_cluster": "_local",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name == "api":
            return import_module("coded_als.api")
        if name not in _HOMES:
            raise AttributeError(f"module 'coded_als' has no attribute {name!r}")
        return getattr(import_module(f"coded_als.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "api"})
