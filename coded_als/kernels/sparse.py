"""Products of a sparse block R and a dense matrix b.

b is cut into strips of columns, and each strip is padded to one of a few widths for which the loop
is compiled. A row of a strip is then one vector, and an entry of R costs a few instructions.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from coded_als.base.arrays import Array, copy_by_panels
from coded_als.kernels.block import Block, aligned_zeros, check_floats, frozen
from coded_als.kernels.compiled import call
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.simd import Lanes, at, load, prefetch, store, vector_loop, zeros

# The sizes of a strip's row. Each takes half a second to compile, and on 20 million entries one
# strip of 256 bytes was about as fast as two of 128.
STRIP_BYTES = 16, 32, 64, 128
# With more columns than this, the widest strips fall out of the processor's cache. On 200,000, two
# strips of 64 bytes took 0.7 of the time of one of 128, and on 18,000 just as long.
_MOST_CACHED_COLUMNS = 1 << 16
# Rows are fetched this many entries before their use. On 20 million entries, 48 and 96 measured
# alike, and up to twice as fast as no prefetching.
_AHEAD = 64


def times(block: Block, b: Array, runner: PanelRunner) -> Array:
    """Return R · b."""
    check_floats("b", b, block.width, None)
    return _by_strips(block, b, len(block), runner, lambda s: _pass(block, s, runner, gathers=True))


def transposed_times(block: Block, b: Array, runner: PanelRunner) -> Array:
    """Return Rᵀ · b."""
    check_floats("b", b, len(block), None)
    return _by_strips(
        block, b, block.width, runner, lambda s: _pass(block, s, runner, scatters=True)
    )


def gram(block: Block, b: Array, weights: Array | None, runner: PanelRunner) -> Array:
    """Return Rᵀ · diag(weights) · R · b. There is a weight for each row of R, or None for ones."""
    check_floats("b", b, block.width, None)
    scales = _checked_weights(weights, len(block), b)

    def product(strip: Array) -> Array:
        return _pass(block, strip, runner, gathers=True, scatters=True, weights=scales)

    return _by_strips(block, b, block.width, runner, product)


def transposed_gram(block: Block, b: Array, weights: Array | None, runner: PanelRunner) -> Array:
    """Return R · diag(weights) · Rᵀ · b. There is a weight for each column, or None for ones."""
    check_floats("b", b, len(block), None)
    scales = _checked_weights(weights, block.width, b)
    runner.check_memory(block.width * min(b.shape[1] * b.itemsize, STRIP_BYTES[-1]))

    def product(strip: Array) -> Array:
        middle = _pass(block, strip, runner, scatters=True)
        if scales is not None:
            middle *= scales[:, None]
        return _pass(block, middle, runner, gathers=True)

    return _by_strips(block, b, len(block), runner, product)


def _checked_weights(weights: Array | None, count: int, b: Array) -> Array | None:
    if weights is None:
        return None
    check_floats("the weights", weights, count)
    return weights.astype(b.dtype, copy=False)


def _by_strips(
    block: Block, b: Array, rows: int, runner: PanelRunner, product: Callable[[Array], Array]
) -> Array:
    """Apply a product to each padded strip of b, and join the answers, which have `rows` rows."""
    runner.check_memory(rows * b.shape[1] * b.itemsize)
    # Solvers and workers keep a vector in each row, and get their answer that way too.
    result = np.zeros((rows, b.shape[1]), b.dtype, "F" if np.isfortran(b) else "C")
    sizes = STRIP_BYTES[: -1 if block.width > _MOST_CACHED_COLUMNS else None]
    widths = [size // b.itemsize for size in sizes]
    for columns in runner.until_stopped(_cuts(b.shape[1], widths[-1])):
        used = b[:, columns].shape[1]
        strip = aligned_zeros(len(b), min(width for width in widths if width >= used), b.dtype)
        copy_by_panels(b[:, columns], strip[:, :used])
        copy_by_panels(product(strip)[:, :used], result[:, columns])
    return result


def _cuts(count: int, widest: int) -> list[slice]:
    """Return the strips' columns. Two narrow strips are faster than a wide one a quarter empty."""
    starts = list(range(0, count, widest))
    if widest // 2 < count % widest <= widest * 3 // 4:
        starts.append(starts[-1] + widest // 2)
    return [slice(start, stop) for start, stop in itertools.pairwise([*starts, count])]


def _pass(
    block: Block,
    strip: Array,
    runner: PanelRunner,
    *,
    gathers: bool = False,
    scatters: bool = False,
    weights: Array | None = None,
) -> Array:
    """Go over the block once: return R · strip, Rᵀ · strip, or with both flags Rᵀ · R · strip."""
    width, dtype, source = strip.shape[1], strip.dtype, frozen(strip)
    scales = frozen(np.empty(0, dtype) if weights is None else weights)
    settings = *block.for_loops(dtype), scales, gathers, scatters, (0,) * width
    # Threads write to rows of their own, but would add to the same columns.
    shared = None if scatters else aligned_zeros(len(block), width, dtype)

    def work(panels: Iterator[slice]) -> Array:
        target = aligned_zeros(block.width, width, dtype) if shared is None else shared
        for rows in panels:
            call(_multiply, *settings, rows.start, rows.stop, source, target)
        return target

    result, *others = runner.spread(
        work, block.panels(width * (gathers + scatters), runner.threads)
    )
    if scatters:
        for other in others:
            result += other
    return result


@vector_loop
def _multiply(
    starts: Array,
    columns: Array,
    values: Array,
    value_step: int,
    weights: Array,  # one for each row, or empty
    gathers: bool,
    scatters: bool,
    lanes: Lanes,
    first: int,
    last: int,
    source: Array,
    target: Array,
) -> None:
    """Take each row's image from `source`, weight it, and put it into `target`.

    If the loop `gathers`, the image is row · source; if not, it is that row of `source`. If the
    loop `scatters`, it adds rowᵀ · image to `target`; if not, it writes that row of `target`.
    The rows of both matrices are `lanes` long.
    """
    width = len(lanes)
    for row in range(first, last):
        start, stop = at(starts, row), at(starts, row + 1)
        ahead = min(_AHEAD, len(columns) - stop)
        if gathers:
            # Two sums take turns, so that an entry need not wait for the one before it.
            image = other = zeros(source, lanes)
            for e in range(start, stop):
                prefetch(source, at(columns, e + ahead) * width, lanes)
                term = load(source, at(columns, e) * width, lanes) * at(values, e * value_step)
                image, other = other, image + term
            image += other
        else:
            image = load(source, row * width, lanes)
        if len(weights):
            image *= at(weights, row)
        if scatters:
            for e in range(start, stop):
                prefetch(target, at(columns, e + ahead) * width, lanes)
                place, term = at(columns, e) * width, image * at(values, e * value_step)
                store(target, place, load(target, place, lanes) + term)
        else:
            store(target, row * width, image)
