"""The compiled loops that solve for each row's vector by conjugate gradients.

A row's entries name rows y of the fixed factor. The row's vector x minimises

    Σ w·(y·x)² − 2t·(y·x) + constant + Σ penalty·x²

where an entry r has, as a rating, w = 1, t = r − its offset, and adds t² to the constant; and as a
confidence, w = alpha·|r|, t = 1 + w if r > 0, else 0, and adds t to the constant.

Every vector is padded with zeros to whole cache lines, and `lanes` is the length of one line. So
one compiled version serves every width; a version for rank 64 alone measured no faster. Sums that
end in a single number are kept in float64.
"""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.simd import (
    Lanes,
    at,
    four_totals,
    inlined_loop,
    inner_loop,
    lane,
    load,
    prefetch,
    store,
    total,
    vector_loop,
    wide,
    zeros,
)

_FOUR = (0, 0, 0, 0)
_AHEAD = 16  # entries by which fetching y leads its use; the best of 0, 8, 16 and 32 at rank 64
SPARE_ENTRIES = 3 + _AHEAD  # what the arrays for a row's entries need beyond its count


@inner_loop
def _sweep(
    fixed: Array,
    bias: int,
    lanes: Lanes,
    count: int,
    places: Array,
    weights: Array,
    targets: Array,
    is_first: bool,
    adds: bool,
    x: Array,
    out: Array,
) -> float:
    """Return Σ w·(y·x)² − 2t·(y·x) over a row; and if it `adds`, add Σ (t − w·(y·x))·y to `out`.

    After a row's first sweep, t counts as 0. Entries go four at a time, which shares the loads of
    x and the stores to `out`, and keeps four sums in flight.
    """
    width, line = fixed.shape[1], len(lanes)
    nothing = zeros(x, _FOUR)
    shift = nothing + x[bias] if bias >= 0 else nothing
    value = error_sum = wide(nothing)
    for e in range(0, count, 4):
        a, b, c, d = at(places, e), at(places, e + 1), at(places, e + 2), at(places, e + 3)
        next_a, next_b = at(places, e + _AHEAD), at(places, e + _AHEAD + 1)
        next_c, next_d = at(places, e + _AHEAD + 2), at(places, e + _AHEAD + 3)
        sum_a = sum_b = sum_c = sum_d = zeros(x, lanes)
        k = 0
        while k < width:
            prefetch(fixed, next_a + k, lanes)
            prefetch(fixed, next_b + k, lanes)
            prefetch(fixed, next_c + k, lanes)
            prefetch(fixed, next_d + k, lanes)
            part = load(x, k, lanes)
            sum_a += load(fixed, a + k, lanes) * part
            sum_b += load(fixed, b + k, lanes) * part
            sum_c += load(fixed, c + k, lanes) * part
            sum_d += load(fixed, d + k, lanes) * part
            k += line
        dots = four_totals(sum_a, sum_b, sum_c, sum_d) + shift
        weight, target = load(weights, e, _FOUR), load(targets, e, _FOUR) if is_first else nothing
        value += (wide(weight) * wide(dots) - wide(target) * 2.0) * wide(dots)
        if adds:
            errors = target - weight * dots
            error_sum += wide(errors)
            k = 0
            while k < width:
                part = load(out, k, lanes) + load(fixed, a + k, lanes) * lane(errors, 0)
                part += load(fixed, b + k, lanes) * lane(errors, 1)
                part += load(fixed, c + k, lanes) * lane(errors, 2)
                store(out, k, part + load(fixed, d + k, lanes) * lane(errors, 3))
                k += line
    if bias >= 0:
        out[bias] += total(error_sum)
    return total(value)  # type: ignore[no-any-return]


@inner_loop
def _add_rows(matrices: Array, which: int, weights: Array, lanes: Lanes, out: Array) -> None:
    """Add each row of one of the matrices, times its weight, to `out`."""
    rows, padded = matrices.shape[1], matrices.shape[2]
    for row in range(rows):
        weight, start = weights[row], (which * rows + row) * padded
        for k in range(0, padded, len(lanes)):
            store(out, k, load(out, k, lanes) + load(matrices, start + k, lanes) * weight)


@inlined_loop
def _whitened_sweep(
    fixed: Array,
    bias: int,
    whitening: Array,
    lanes: Lanes,
    count: int,
    places: Array,
    weights: Array,
    targets: Array,
    is_first: bool,
    adds: bool,
    x: Array,
    out: Array,
    plain_x: Array,
    plain_out: Array,
) -> float:
    """Do what `_sweep` does, as if every y had been multiplied by the matrix in `whitening`."""
    if not len(whitening):
        return _sweep(fixed, bias, lanes, count, places, weights, targets, is_first, adds, x, out)
    for k in range(len(plain_x)):
        plain_x[k] = plain_out[k] = 0
    _add_rows(whitening, 1, x, lanes, plain_x)
    value = _sweep(
        fixed, bias, lanes, count, places, weights, targets, is_first, adds, plain_x, plain_out
    )
    if adds:
        _add_rows(whitening, 0, plain_out, lanes, out)
    return value


@inner_loop
def _list_entries(
    columns: Array,
    values: Array,
    value_step: int,
    start: int,
    stop: int,
    offsets: Array,
    width: int,
    are_ratings: bool,
    alpha: float,
    places: Array,
    weights: Array,
    targets: Array,
) -> float:
    """Write down each entry's place in the fixed factor, w and t; and return the row's constant."""
    count, constant = stop - start, 0.0
    for e in range(count):
        column, rating = at(columns, start + e), at(values, (start + e) * value_step)
        places[e] = column * width
        if are_ratings:
            weights[e], targets[e] = 1, rating - offsets[column]
            constant += np.float64(targets[e]) * targets[e]
        else:
            weights[e] = alpha * abs(rating)
            targets[e] = (1 + weights[e]) * (rating > 0)
            constant += targets[e]
    # Entries without weight fill up the last four. Those of the next rows follow, to be prefetched.
    filled = (count + 3) // 4 * 4
    for e in range(count, filled):
        places[e], weights[e], targets[e] = places[0], 0, 0
    for e in range(min(_AHEAD, len(columns) - stop)):
        places[filled + e] = columns[stop + e] * width
    return constant


@vector_loop
def solve_by_gradients(
    starts: Array,
    columns: Array,
    values: Array,
    value_step: int,
    fixed: Array,
    offsets: Array,
    bias: int,  # the coordinate at which every y has a 1 that `fixed` leaves out, or −1
    penalties: Array,  # rows: flat and per entry for the penalty, then for the preconditioner
    whitening: Array,  # `white` and its transpose, if `fixed` is yet to be whitened; else empty
    are_ratings: bool,  # or else the values are confidences
    alpha: float,
    steps: int,
    epsilon: float,
    lanes: Lanes,
    places: Array,  # this and the next three are scratch space
    weights: Array,
    targets: Array,
    state: Array,  # eight vectors, of zeros at first
    first: int,
    last: int,
    result: Array,
) -> None:
    """Improve the vectors in `result`, and write each row's loss into its last column."""
    width, padded, line = result.shape[1] - 1, state.shape[1], len(lanes)
    x, residual, direction, change = state[0], state[1], state[2], state[3]
    penalty, metric, plain_x, plain_out = state[4], state[5], state[6], state[7]
    nothing = zeros(x, lanes)
    for row in range(first, last):
        start, stop = starts[row], starts[row + 1]
        count = stop - start
        if count == 0:
            continue
        loss = _list_entries(
            columns, values, value_step, start, stop, offsets, fixed.shape[1], are_ratings, alpha,
            places, weights, targets,
        )  # fmt: skip
        for k in range(width):
            x[k] = result[row, k]
        penalty_sum = wide(nothing)
        for k in range(0, padded, line):
            flat, per_entry = load(penalties, k, lanes), load(penalties, padded + k, lanes)
            store(penalty, k, flat + per_entry * np.float64(count))
            flat = load(penalties, 2 * padded + k, lanes)
            store(metric, k, flat + load(penalties, 3 * padded + k, lanes) * np.float64(count))
            penalised = load(penalty, k, lanes) * load(x, k, lanes)
            penalty_sum += wide(penalised) * wide(load(x, k, lanes))
            store(residual, k, nothing - penalised)
            store(direction, k, nothing)
        # Not the literal True, for which Numba would compile a second sweep.
        yes = count > 0
        loss += total(penalty_sum)
        loss += _whitened_sweep(
            fixed, bias, whitening, lanes, count, places, weights, targets, yes, yes,
            x, residual, plain_x, plain_out,
        )  # fmt: skip

        size = scale = floor = 0.0
        for step in range(steps):
            sizes = wide(nothing)
            for k in range(0, padded, line):
                part = load(residual, k, lanes)
                sizes += wide(part) * wide(part / load(metric, k, lanes))
            previous, size = size, total(sizes)
            if size <= floor:
                break
            if step == 0:
                # Below this the residual is rounding error, which a singular system would blow up.
                floor = size * 100 * epsilon * epsilon
            momentum = size / previous if step else 0.0
            penalty_sum = lengths = wide(nothing)
            for k in range(0, padded, line):
                part = load(residual, k, lanes) / load(metric, k, lanes)
                part += load(direction, k, lanes) * momentum
                penalised = load(penalty, k, lanes) * part
                store(direction, k, part)
                store(change, k, nothing - penalised)
                penalty_sum += wide(penalised) * wide(part)
                lengths += wide(load(metric, k, lanes) * part) * wide(part)
            goes_on, length = step < steps - 1, total(lengths)
            curvature = total(penalty_sum) + _whitened_sweep(
                fixed, bias, whitening, lanes, count, places, weights, targets, not yes, goes_on,
                direction, change, plain_x, plain_out,
            )  # fmt: skip
            if not curvature > 10 * epsilon * scale * length:
                break
            scale = max(scale, curvature / length)
            stride = size / curvature
            loss -= stride * size
            for k in range(0, padded, line):
                store(x, k, load(x, k, lanes) + load(direction, k, lanes) * stride)
                store(residual, k, load(residual, k, lanes) + load(change, k, lanes) * stride)

        for k in range(width):
            result[row, k] = x[k]
        result[row, width] = loss
