"""The arithmetic that a worker offers. `common.messages` defines each kernel."""

from collections.abc import Mapping

from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from common.messages import Gram, Kernel, Product
from worker_service.kernels import dense
from worker_service.kernels.runner import PanelRunner


def apply(kernel: Kernel, inputs: Mapping[str, Array], panels: PanelRunner) -> Array:
    try:
        if isinstance(kernel, Product):
            left = inputs[kernel.left]
            return dense.product(left.T if kernel.transpose else left, inputs[kernel.right], panels)
        if isinstance(kernel, Gram) and "rows" in inputs:
            return dense.gram(inputs["rows"], inputs["B"], panels)
        from worker_service.kernels import sparse  # Numba takes a while, and coded jobs need none

        block = sparse.Block(inputs["starts"], inputs["columns"], inputs["values"])
        if isinstance(kernel, Gram):
            return sparse.gram(block, inputs["B"], panels)
        return sparse.solve_rows(
            kernel, block, inputs["fixed"], inputs["offsets"], inputs["guess"], panels
        )
    except KeyError as missing:
        raise Problem(f"the kernel {kernel.name} needs the array {missing}") from None


def is_trivial(kernel: Kernel, inputs: Mapping[str, Array]) -> bool:
    """Some tens of microseconds at most."""
    if not isinstance(kernel, Product) or not {kernel.left, kernel.right} <= inputs.keys():
        return False
    left, right = inputs[kernel.left], inputs[kernel.right]
    return right.ndim == 2 and 0 < left.size * right.shape[1] < 200_000
