"""What the steps of a job cost. They are for an AMD Zen 3 core; `speed` scales them to others.

A worker's *work* is counted in multiplications of a dense float64 product that would take as long,
so that one measured speed serves every kernel. The master's steps are in seconds.
"""

from coded_als.base.arrays import ceil_div

ASSUMED_RATE = 15e9  # of work a second, by one core
REQUEST_SECONDS = 8e-4  # of the master's time, for each request
JOB_SECONDS = 0.06  # of the master's time: records, and a model file's fixed costs
STORING_RATE = 5e8  # bytes a second, for a model's files
ALGEBRA_RATE = 1.2e11  # the master's dense multiplications a second, times the bytes of a number
SCIPY_RATE = 1.2e10  # likewise, its sparse multiplications
EIGEN_SLOWDOWN = 6  # an n×n eigenproblem takes as long as this many n×n products
FOLDING_RATE = 2e9  # multiplications a second in encoding and decoding, which wait on memory
RECONNECT_SECONDS = 3e-4  # cancelling a request closes its connection
LEAST_KEPT_BYTES = 1 << 22  # a smaller factor costs the master less than a round to gather it
TRANSPOSING_SECONDS = 2e-8  # for each entry
# Seconds in forming D in float32: per pair of sparse entries, per dense multiplication, per cell.
_PAIR_SECONDS, _DENSE_SECONDS, CELL_SECONDS = 7e-10, 2e-11, 1e-8
_NANOSECOND = ASSUMED_RATE / 1e9  # the work that one core does in a nanosecond
_VECTOR_BYTES = 32  # the sparse loops take this much of a row at a time
_CACHE_BYTES = 32 << 20  # the last level


def product_work(
    visits: float,
    shape: tuple[float, float],
    columns: int,
    number_bytes: int,
    *,
    is_dense: bool = False,
) -> float:
    """Return the work of a product that reads `visits` entries, for an operand of `columns`.

    `shape` is the matrix's. Operand and answer are laid out along its two sides.
    """
    layout = sum(shape) * columns * number_bytes * _NANOSECOND
    if is_dense:  # with few columns, reading the matrix takes longer than multiplying it
        return layout + visits * max(columns, 12) * number_bytes / 8
    # An entry has a cost for each cache line that it reaches, and for each SIMD vector.
    lines, vectors = (ceil_div(columns * number_bytes, n) for n in (64, _VECTOR_BYTES))
    missed = min(1, 128 * shape[1] / _CACHE_BYTES)  # a line costs more once the strips are large
    return layout + visits * ((0.9 + 1.5 * missed) * lines + 0.5 * vectors) * _NANOSECOND


def solve_work(
    entries: float, rows: float, width: int, steps: int | None, number_bytes: int
) -> float:
    """Return the work of solving rows by gradient `steps`. None means the nonnegative solver."""
    if steps is None:
        return (entries + 30 * rows) * width**2 * 0.25 * _NANOSECOND
    vectors = ceil_div(width * number_bytes, _VECTOR_BYTES)
    return (entries + 10 * rows) * (steps + 1.5) * (1 + 0.7 * vectors) * _NANOSECOND


def miss_work(entries: float, fixed_rows: int, row_bytes: int) -> float:
    """Return the work lost to cache misses in fetching the fixed vector of each entry."""
    missed = min(1, fixed_rows * row_bytes / _CACHE_BYTES)
    return entries * missed * 3 * ceil_div(row_bytes, _VECTOR_BYTES) * _NANOSECOND


def layout_work(size: float, width: int, *, is_whitened: bool) -> float:
    """Return a worker's work in laying out a fixed factor of so many bytes for its loops."""
    return size * (0.4 * _NANOSECOND + is_whitened * width * ASSUMED_RATE / ALGEBRA_RATE)


def transfer_work(size: float) -> float:
    """Return a worker's work in receiving or sending so many bytes."""
    return size * 0.8 * _NANOSECOND


def fetch_work(requests: float) -> float:
    """Return a worker's work in sending `requests` to its peers, and in answering as many."""
    return requests * 8e5 * _NANOSECOND


def is_faster_by_pairs(pairs: float, length: int, side: int) -> bool:
    """Return whether D is formed faster from the pairs of entries within rows than by BLAS."""
    by_pairs, by_blas = forming_seconds(pairs, length, side)
    return by_pairs + 0.05 < by_blas  # a small gain is not worth loading the compiler for


def forming_seconds(pairs: float, length: int, side: int) -> tuple[float, float]:
    """Return the time to form D from pairs of entries, and by BLAS."""
    return pairs * _PAIR_SECONDS, length * side**2 / 2 * _DENSE_SECONDS


def scoring_work(users: int, rank: int, variants: int) -> float:
    """Return the work of scoring one item for these users, in `variants` lists up to `rank`."""
    return users * (
        rank + 40 * variants
    )  # adding up and picking a score costs forty multiplications
