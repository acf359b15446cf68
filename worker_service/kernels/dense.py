"""Products of dense matrices. BLAS brings its own threads."""

import numpy as np

from coded_als.internal.arrays import Array, panels
from coded_als.internal.errors import Problem, TooLarge, describe_bytes
from worker_service.kernels.runner import PanelRunner

_PANEL_MULTIPLICATIONS = 2e8  # a few milliseconds


def product(left: Array, right: Array, runner: PanelRunner) -> Array:
    slices = _slices(left, right)
    if (size := len(left) * right.shape[1] * right.itemsize) > runner.memory:
        raise TooLarge(f"an answer of {describe_bytes(size)} is beyond CODED_ALS_MEMORY_BUDGET")
    if len(slices) == 1:
        return np.asarray(left @ right)
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    for rows in runner.until_stopped(slices):
        np.matmul(left[rows], right, out=result[rows])
    return result


def add_product(total: Array, left: Array, right: Array, runner: PanelRunner) -> None:
    """total += leftᵀ · right, with no second array of that size."""
    slices = _slices(left.T, right)
    if (
        total.shape != (left.shape[1], right.shape[1])
        or not total.dtype == left.dtype == right.dtype
    ):
        raise Problem(f"a panel of {left.shape} and {right.shape} does not add to {total.shape}")
    for rows in runner.until_stopped(slices):
        total[rows] += left[:, rows].T @ right


def gram(block: Array, b: Array, weights: Array | None, runner: PanelRunner) -> Array:
    """Return blockᵀ · diag(weights) · block · b."""
    result = np.zeros(b.shape, np.result_type(block, b))
    for rows in runner.until_stopped(_slices(block, b)):
        image = block[rows] @ b
        result += block[rows].T @ (image if weights is None else image * weights[rows, None])
    return result


def _slices(left: Array, right: Array) -> list[slice]:
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right) or not len(right):
        raise Problem(f"cannot multiply {left.shape} by {right.shape}")
    # Panels of fewer than 128 rows would starve BLAS.
    return list(panels(len(left), right.size, max(_PANEL_MULTIPLICATIONS, 128 * right.size)))
