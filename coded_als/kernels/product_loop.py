"""The compiled loop behind every product of a sparse block."""

from coded_als.base.arrays import Array
from coded_als.kernels.vectors import Lanes, at, load, prefetch, store, vector_loop, zeros

# Rows are fetched this many entries before their use. On 20 million entries, 48 and 96 measured
# alike, and up to twice as fast as no prefetching.
_AHEAD = 64


@vector_loop
def multiply(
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
