"""The arithmetic that a worker offers. `common.messages` defines each kernel."""

from collections.abc import Mapping
from typing import Any

from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from common.messages import BlockProduct, Kernel, Product
from worker_service.kernels import dense, on_blocks
from worker_service.kernels.runner import PanelRunner

Memo = dict[Any, Any]  # what a seat's kernels keep from one task to the next


def apply(kernel: Kernel, inputs: Mapping[str, Array], memo: Memo, runner: PanelRunner) -> Array:
    """Return the result of a kernel on these arrays, or raise Problem if they do not suit it."""
    try:
        if isinstance(kernel, Product):
            left = inputs[kernel.left]
            return dense.product(left.T if kernel.transpose else left, inputs[kernel.right], runner)
        if isinstance(kernel, BlockProduct):
            return on_blocks.multiply(kernel, inputs, memo, runner)
        return on_blocks.solve(kernel, inputs, memo, runner)
    except KeyError as missing:
        raise Problem(f"the kernel {kernel.name} needs the array {missing}") from None


def working_bytes(kernel: Kernel, inputs: Mapping[str, Array]) -> int:
    """Return about how much a kernel allocates: copies of its operand, and its answer."""
    if isinstance(kernel, Product):
        return 2 * inputs[kernel.right].nbytes if kernel.right in inputs else 0
    rows, operand = (
        inputs.get("rows", inputs.get("starts")),
        inputs.get("vectors", inputs.get("flat")),
    )
    if rows is None or operand is None or not (rows.ndim and operand.ndim):
        return 0  # `apply` refuses these
    length = (
        kernel.width
        if kernel.name == "block product" and kernel.operation == "gram"
        else len(rows) + kernel.width
    )
    return 3 * length * len(operand) * operand.itemsize


def is_trivial(kernel: Kernel, inputs: Mapping[str, Array]) -> bool:
    """Return whether the kernel takes some tens of microseconds at most."""
    if not isinstance(kernel, Product) or not {kernel.left, kernel.right} <= inputs.keys():
        return False
    left, right = inputs[kernel.left], inputs[kernel.right]
    return right.ndim == 2 and 0 < left.size * right.shape[1] < 200_000
