"""The compiled loop that fits explicit ratings with vectors that have no negative factor."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.simd import vector_loop

_MOST_SWEEPS = 200  # a cap for nearly singular rows; the others stop once they gain nothing


@vector_loop
def solve_nonnegative(
    starts: Array,
    columns: Array,
    values: Array,
    value_step: int,
    fixed: Array,
    offsets: Array,
    bias: int,  # the coordinate at which every y has a 1 that `fixed` leaves out, or −1
    penalties: Array,  # rows: flat and per entry
    bounded: int,  # this many coordinates stay at 0 or above
    normal: Array,  # this and the next are scratch space in float64
    state: Array,  # three vectors
    first: int,
    last: int,
    result: Array,
) -> None:
    """Improve the vectors in `result` by coordinate descent on each row's normal equations.

    The last column of `result` gets each row's loss.
    """
    width = len(normal)
    x, y, residual = state[0], state[1], state[2]
    for row in range(first, last):
        start, stop = starts[row], starts[row + 1]
        if start == stop:
            continue
        loss = 0.0
        for k in range(width):
            for j in range(width):
                normal[k, j] = 0
            x[k] = 0 if k < bounded and result[row, k] < 0 else result[row, k]
            normal[k, k] = penalties[0, k] + penalties[1, k] * (stop - start)
            residual[k] = -normal[k, k] * x[k]
            loss += normal[k, k] * x[k] * x[k]
        for e in range(start, stop):
            column = columns[e]
            error = np.float64(values[e * value_step]) - offsets[column]
            for k in range(width):
                y[k] = 1 if k == bias else fixed[column, k]
                error -= y[k] * x[k]
            loss += error * error
            for k in range(width):
                scale = y[k]
                residual[k] += error * scale
                for j in range(width if scale else 0):
                    normal[k, j] += scale * y[j]

        for _ in range(_MOST_SWEEPS):
            gain = 0.0
            for k in range(width):
                move = residual[k] / normal[k, k] if normal[k, k] > 1e-20 else 0.0
                move = -x[k] if k < bounded and move < -x[k] else move
                gain += move * (2 * residual[k] - move * normal[k, k])
                x[k] += move
                for j in range(width if move else 0):
                    residual[j] -= move * normal[k, j]
            loss -= gain
            if gain <= 1e-14 * loss:
                break

        for k in range(width):
            result[row, k] = x[k]
        result[row, width] = loss
