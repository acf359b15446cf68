"""The loops over sparse rows, compiled by Numba.

A row's entries name rows y of the fixed factor. The row's vector x minimises

    Σ w·(y·x)² − 2t·(y·x) + constant + Σ penalty·x²

where an entry r has, for explicit ratings, w = 1 and t = r − its offset; and for implicit ones,
w = alpha·|r| and t = 1 + w if r > 0, else 0.

Entries go four at a time. That shares the loads of x, and keeps four sums in flight.
"""

import numpy as np

from coded_als.internal.arrays import Array
from common.compiled import compiled, prefetch

_MOST_SWEEPS = 200
# The rows of a fixed factor that outgrows the cache are fetched some entries ahead of their use.
_CACHE_BYTES, _AHEAD = 8 << 20, 8


@compiled
def _sweep(
    fixed: Array, columns: Array, x: Array, weights: Array, dots: Array, out: Array, adds: bool
) -> None:
    """dots[e] = y_e · x; and if it `adds`, out += Σ (t − w·dots[e])·y_e, with t in dots on entry.

    One pass does both, since on large data fetching y is most of the cost.
    """
    zero, count = fixed.dtype.type(0), len(columns)
    base, row_bytes = np.intp(fixed.ctypes.data), fixed.strides[0]
    is_far = fixed.nbytes > _CACHE_BYTES
    for e in range(0, count - 3, 4):
        for ahead in range(e + _AHEAD, min(e + _AHEAD + 4, count) if is_far else 0):
            for line in range(0, row_bytes, 64):
                prefetch(base + columns[ahead] * row_bytes + line)
        a, b, c, d = columns[e], columns[e + 1], columns[e + 2], columns[e + 3]
        sum_a = sum_b = sum_c = sum_d = zero
        for k in range(len(x)):
            sum_a += fixed[a, k] * x[k]
            sum_b += fixed[b, k] * x[k]
            sum_c += fixed[c, k] * x[k]
            sum_d += fixed[d, k] * x[k]
        if adds:
            sa, sb = dots[e] - weights[e] * sum_a, dots[e + 1] - weights[e + 1] * sum_b
            sc, sd = dots[e + 2] - weights[e + 2] * sum_c, dots[e + 3] - weights[e + 3] * sum_d
            for k in range(len(out)):
                out[k] += sa * fixed[a, k] + sb * fixed[b, k] + sc * fixed[c, k] + sd * fixed[d, k]
        dots[e], dots[e + 1], dots[e + 2], dots[e + 3] = sum_a, sum_b, sum_c, sum_d
    for e in range(count - count % 4, count):
        a, sum_a = columns[e], zero
        for k in range(len(x)):
            sum_a += fixed[a, k] * x[k]
        sa, dots[e] = dots[e] - weights[e] * sum_a, sum_a
        for k in range(len(out) if adds else 0):
            out[k] += sa * fixed[a, k]


@compiled
def _add_rows(fixed: Array, columns: Array, scales: Array, out: Array) -> None:
    """out += Σ scales[e] · y_e."""
    count = len(columns)
    for e in range(0, count - 3, 4):
        a, b, c, d = columns[e], columns[e + 1], columns[e + 2], columns[e + 3]
        sa, sb, sc, sd = scales[e], scales[e + 1], scales[e + 2], scales[e + 3]
        for k in range(len(out)):
            out[k] += sa * fixed[a, k] + sb * fixed[b, k] + sc * fixed[c, k] + sd * fixed[d, k]
    for e in range(count - count % 4, count):
        a, sa = columns[e], scales[e]
        for k in range(len(out)):
            out[k] += sa * fixed[a, k]


@compiled
def _longest(starts: Array, first: int, last: int) -> int:
    longest = 0
    for row in range(first, last):
        longest = max(longest, starts[row + 1] - starts[row])
    return longest


@compiled
def add_gram(
    starts: Array, columns: Array, values: Array, first: int, last: int, b: Array, total: Array
) -> None:
    """total += Σ rowᵀ (row · b)."""
    image = np.empty(b.shape[1], b.dtype)
    for row in range(first, last):
        start, stop = starts[row], starts[row + 1]
        items, weights = columns[start:stop], values[start:stop]
        image[:] = 0
        _add_rows(b, items, weights, image)
        for e in range(len(items)):
            item, weight = items[e], weights[e]
            for k in range(len(image)):
                total[item, k] += weight * image[k]


@compiled
def solve_by_gradients(
    starts: Array,
    columns: Array,
    values: Array,
    fixed: Array,
    offsets: Array,
    flat: Array,
    per_entry: Array,
    alpha: float,  # negative for explicit ratings
    steps: int,
    epsilon: float,
    first: int,
    last: int,
    result: Array,
) -> None:
    """Conjugate gradients from the vectors in `result`, whose last column gets each row's loss."""
    width, real = fixed.shape[1], fixed.dtype.type
    x, penalty = np.empty(width, fixed.dtype), np.empty(width, fixed.dtype)
    residual, direction = np.empty(width, fixed.dtype), np.empty(width, fixed.dtype)
    longest = _longest(starts, first, last)
    dots, weights = np.empty(longest, fixed.dtype), np.empty(longest, fixed.dtype)
    targets, change = np.empty(longest, fixed.dtype), np.empty(width, fixed.dtype)

    for row in range(first, last):
        start, stop = starts[row], starts[row + 1]
        items, ratings, count = columns[start:stop], values[start:stop], stop - start
        loss = 0.0
        for k in range(width):
            x[k] = result[row, k] if count else 0
            penalty[k] = flat[k] + per_entry[k] * count
            residual[k] = -penalty[k] * x[k]
            loss += penalty[k] * x[k] * x[k]

        if alpha < 0:
            for e in range(count):
                weights[e], targets[e] = 1, ratings[e] - offsets[items[e]]
        else:
            for e in range(count):
                weights[e] = real(alpha) * abs(ratings[e])
                targets[e] = real(1) + weights[e] if ratings[e] > 0 else real(0)
        for e in range(count):
            dots[e] = targets[e]
        _sweep(fixed, items, x, weights, dots, residual, count > 0)
        if alpha < 0:
            for e in range(count):
                loss += (targets[e] - dots[e]) ** 2
        else:
            for e in range(count):
                loss += targets[e] + dots[e] * (weights[e] * dots[e] - targets[e] - targets[e])

        size = scale = 0.0
        for k in range(width):
            direction[k] = residual[k]
            size += float(residual[k]) ** 2
        # Below this the residual is rounding error, which a singular system would blow up.
        floor = size * (10 * epsilon) ** 2
        for step in range(steps):
            for e in range(count):
                dots[e] = 0
            for k in range(width):
                change[k] = -penalty[k] * direction[k]
            _sweep(fixed, items, direction, weights, dots, change, step < steps - 1)
            curvature = length = 0.0
            for e in range(count):
                curvature += float(weights[e] * dots[e]) * dots[e]
            for k in range(width):
                curvature += float(penalty[k] * direction[k]) * direction[k]
                length += float(direction[k]) ** 2
            if not curvature > 10 * epsilon * scale * length:
                break
            scale = max(scale, curvature / length)
            stride = size / curvature
            loss -= stride * size
            for k in range(width):
                x[k] += real(stride) * direction[k]
            if step == steps - 1:
                break

            previous, size = size, 0.0
            for k in range(width):
                residual[k] += real(stride) * change[k]
                size += float(residual[k]) ** 2
            if size <= floor:
                break
            for k in range(width):
                direction[k] = residual[k] + real(size / previous) * direction[k]

        for k in range(width):
            result[row, k] = x[k]
        result[row, width] = loss


@compiled
def solve_nonnegative(
    starts: Array,
    columns: Array,
    values: Array,
    fixed: Array,
    offsets: Array,
    flat: Array,
    per_entry: Array,
    bounded: int,  # this many coordinates stay at 0 or above
    first: int,
    last: int,
    result: Array,
) -> None:
    """Coordinate descent on each row's normal equations, for explicit ratings."""
    width = fixed.shape[1]
    normal, x, residual = np.empty((width, width)), np.empty(width), np.empty(width)
    for row in range(first, last):
        start, stop = starts[row], starts[row + 1]
        normal[:], loss = 0, 0.0
        for k in range(width):
            x[k] = result[row, k] if stop > start else 0
            if k < bounded:
                x[k] = max(x[k], 0)
            normal[k, k] = flat[k] + per_entry[k] * (stop - start)
            residual[k] = -normal[k, k] * x[k]
            loss += normal[k, k] * x[k] ** 2
        for e in range(start, stop):
            y, error = fixed[columns[e]], float(values[e] - offsets[columns[e]])
            for k in range(width):
                error -= y[k] * x[k]
            loss += error**2
            for k in range(width):
                residual[k] += error * y[k]
                scale = float(y[k])
                for j in range(width if scale else 0):
                    normal[k, j] += scale * y[j]

        for _ in range(_MOST_SWEEPS):
            gain = 0.0
            for k in range(width):
                move = residual[k] / normal[k, k] if normal[k, k] > 1e-20 else 0.0
                move = max(move, -x[k]) if k < bounded else move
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
