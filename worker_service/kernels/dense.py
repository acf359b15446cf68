"""Products of dense matrices."""

import threading

import numpy as np

from common.arrays import Array, panels
from common.errors import Problem

_PANEL_MULTIPLICATIONS = 1e8  # a few milliseconds


def product(left: Array, right: Array, stop: threading.Event) -> Array:
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right):
        raise Problem(f"cannot multiply {left.shape} by {right.shape}")
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    # Panels of fewer than 128 rows would starve BLAS.
    for rows in panels(len(result), right.size, max(_PANEL_MULTIPLICATIONS, 128 * right.size)):
        if stop.is_set():
            break
        np.matmul(left[rows], right, out=result[rows])
    return result
