"""Rank 1,024 on Gowalla, against SciPy's `eigsh` and scikit-learn's randomized SVD.

Quality is the *energy* that the factors capture: ‖R‖² less the loss. Each peer starts at a loose
setting, and gets tighter ones until it captures as much as our job, or has clearly lost.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import load_npz
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.utils.extmath import randomized_svd

from benchmarks.harness import Figure, Setup, timed_job
from coded_als import Client, local_cluster

_RANK, _ITERATIONS = 1024, 3
_PATIENCE = 3  # `eigsh` is stopped at this many times our time
_SAME = 1 - 1e-4  # a peer within this of our energy counts as equal


def measure(setup: Setup) -> Iterator[Figure]:
    if not (path := setup.public("gowalla/train.npz")):
        return
    stored: Any = load_npz(path)
    matrix = stored.tocsr().astype(np.float32)
    with local_cluster(7) as url, Client(url) as client:
        dataset = client.upload(path)
        timed_job(client, dataset, precision="float32", max_iterations=1)  # compiles the loops
        ours, job = timed_job(
            client, dataset, rank=_RANK, precision="float32", max_iterations=_ITERATIONS
        )
        target = _energy(matrix, client.download(job.model or "").user_factors)

    def race(name: str, solve: Callable[[float], Any], settings: list[float]) -> Figure:
        for setting in settings:
            started = time.perf_counter()
            users = solve(setting)
            seconds = time.perf_counter() - started
            share = 0 if users is None else _energy(matrix, users) / target
            if share >= _SAME or seconds > ours:  # a tighter setting would only take longer
                break
        reached = "and was stopped" if users is None else f"with {share:.4f} of our energy"
        detail = f"{ours:.1f} s against {seconds:.1f} s at {setting:g}, {reached}"
        return Figure(f"rank {_RANK:,} / {name}", ours / seconds, at_most=1, detail=detail)

    def by_sketching(iterations: float) -> Any:
        return randomized_svd(matrix, _RANK, n_iter=int(iterations), random_state=0)[0]

    def by_arpack(tolerance: float) -> Any:
        transposed, deadline = matrix.T.tocsr(), time.perf_counter() + _PATIENCE * ours

        def times(y: Any) -> Any:
            if time.perf_counter() > deadline:
                raise TimeoutError
            return matrix @ (transposed @ y)

        gram: Any = LinearOperator((matrix.shape[0],) * 2, times, dtype=np.float32)
        with suppress(TimeoutError):
            return eigsh(gram, _RANK, tol=tolerance)[1]

    yield race("randomized SVD, by n_iter", by_sketching, [4, 7, 10, 15, 25])
    yield race("`eigsh`, by tol", by_arpack, [1e-1, 1e-2, 1e-3])


def _energy(matrix: Any, users: Any) -> float:
    """Return ‖QᵀR‖² for an orthonormal basis Q of these user factors."""
    image = (matrix.T @ users).astype(float)
    users = users.astype(float)
    return float(np.trace(np.linalg.solve(users.T @ users, image.T @ image)))
