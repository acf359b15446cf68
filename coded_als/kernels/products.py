"""Products with a dense or sparse block of rows. For dense ones, BLAS brings its own threads."""

from typing import TYPE_CHECKING

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import Problem
from coded_als.kernels.method import Operation
from coded_als.kernels.runner import PanelRunner

if TYPE_CHECKING:
    from coded_als.kernels.block import Block

_PANEL_MULTIPLICATIONS = 2e8  # a few milliseconds


def scaled_product(
    block: "Block | Array",
    operation: Operation,
    b: Array,
    scales: tuple[Array | None, Array | None],
    runner: PanelRunner,
) -> Array:
    """Return XB (times), XᵀB (transposed_times), XᵀXB (gram) or XXᵀB (transposed_gram).

    X is the block, with its rows multiplied by the first scales and its columns by the second.
    """
    is_transposed, is_gram = operation.startswith("transposed"), "gram" in operation
    near, far = scales if is_transposed else scales[::-1]  # B meets the near side first
    b = b if near is None else b * near[:, None]
    weights = None if far is None else far * far
    if isinstance(block, np.ndarray):
        left = block.T if is_transposed else block
        result = (
            _dense_gram(left, b, weights, runner) if is_gram else dense_product(left, b, runner)
        )
    else:
        from coded_als.kernels import sparse

        if is_gram:
            gram = sparse.transposed_gram if is_transposed else sparse.gram
            result = gram(block, b, weights, runner)
        else:
            result = (sparse.transposed_times if is_transposed else sparse.times)(block, b, runner)
    last = near if is_gram else far
    return result if last is None else np.multiply(result, last[:, None], out=result)


def dense_product(left: Array, right: Array, runner: PanelRunner) -> Array:
    slices = _slices(left, right)
    runner.check_memory(len(left) * right.shape[1] * right.itemsize)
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


def _dense_gram(block: Array, b: Array, weights: Array | None, runner: PanelRunner) -> Array:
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
