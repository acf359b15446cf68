"""Rank 1,024 on Gowalla, against SciPy's `eigsh` and scikit-learn's randomized SVD.

Quality is the *energy* that the factors capture: ‖R‖² less the loss. Each peer is given the
loosest setting tried that captures as much as our job, and so is stopped no later than it must be.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import load_npz
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.utils.extmath import randomized_svd

from benchmarks.harness import Figure, Setup, timed_job
from coded_als import Client, local_cluster

_RANK, _ITERATIONS = 1024, 3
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

    def race(name: str, seconds: float, users: Any, setting: str) -> Figure | None:
        share = _energy(matrix, users) / target
        detail = (
            f"{ours:.1f} s against {seconds:.1f} s at {setting}, with {share:.5f} of our energy"
        )
        return (
            Figure(f"rank {_RANK:,} / {name}", ours / seconds, 1, detail=detail)
            if share >= _SAME
            else None
        )

    for iterations in range(4, 40, 2):
        started = time.perf_counter()
        users = randomized_svd(
            matrix, _RANK, n_oversamples=_RANK // 4, n_iter=iterations, random_state=0
        )[0]
        if figure := race(
            "randomized SVD", time.perf_counter() - started, users, f"n_iter={iterations}"
        ):
            yield figure
            break
    transposed = matrix.T.tocsr()
    gram: Any = LinearOperator(
        (matrix.shape[0],) * 2, lambda y: matrix @ (transposed @ y), dtype=np.float32
    )
    for tolerance in (1e-1, 1e-2, 1e-3):
        started = time.perf_counter()
        users = eigsh(gram, _RANK, tol=tolerance)[1]
        if figure := race("`eigsh`", time.perf_counter() - started, users, f"tol={tolerance}"):
            yield figure
            break


def _energy(matrix: Any, users: Any) -> float:
    """Return ‖QᵀR‖² for an orthonormal basis Q of these user factors."""
    image = (matrix.T @ users).astype(float)
    users = users.astype(float)
    return float(np.trace(np.linalg.solve(users.T @ users, image.T @ image)))
