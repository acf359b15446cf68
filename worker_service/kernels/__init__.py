"""The arithmetic that a worker offers.

A kernel takes its named inputs and a `stop` event. It works in panels and looks at the event
between them, so that a cancelled round costs at most one more panel.
"""

import threading
from collections.abc import Mapping

from common.arrays import Array
from common.errors import Problem
from common.messages import Kernel
from worker_service.kernels.dense import product


def apply(kernel: Kernel, inputs: Mapping[str, Array], stop: threading.Event) -> Array:
    try:
        left = inputs[kernel.left]
        return product(left.T if kernel.transpose else left, inputs[kernel.right], stop)
    except KeyError as missing:
        raise Problem(f"the kernel {kernel.name} needs the array {missing}") from None
