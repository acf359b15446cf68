"""Distributed matrix factorization that does not wait for its slowest machine.

The names below and those in `coded_als.api` are public. Modules with a leading underscore are not.
"""

from coded_als._client import Client
from coded_als._errors import ApiError, CodedALSError, JobFailed, UnknownId
from coded_als._local import local_cluster
from coded_als._model import Model

__all__ = [
    "ApiError",
    "Client",
    "CodedALSError",
    "JobFailed",
    "Model",
    "UnknownId",
    "local_cluster",
]
