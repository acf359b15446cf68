"""A whole cluster on this machine, for the length of a `with` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from coded_als.base.errors import CodedALSError
from coded_als.loopback.cluster import Cluster


@contextmanager
def local_cluster(
    workers: int = 7,
    *,
    port: int = 0,
    data_dir: str | PathLike[str] | None = None,
    slow_probability: float | None = None,
    slow_seconds: float | None = None,
) -> Iterator[str]:
    """Run a cluster on loopback and yield its master's URL.

    Without `data_dir`, its data is deleted when it stops. To imitate stragglers, each worker holds
    back an answer for `slow_seconds` with the chance `slow_probability`. Other CODED_ALS_ settings
    come from the environment.
    """
    if workers < 1:
        raise CodedALSError(f"a cluster needs at least 1 worker, not {workers}")
    settings = {
        "DATA_DIR": data_dir,
        "SLOW_PROBABILITY": slow_probability,
        "SLOW_SECONDS": slow_seconds,
    }
    with Cluster(workers, port, settings) as cluster:
        yield cluster.url
