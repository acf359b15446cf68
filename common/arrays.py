"""Array vocabulary shared by the codes, the wire format and the kernels."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ceil_div(total: int, parts: int) -> int:
    return -(-total // parts)


def panels(rows: int, row_cost: float, budget: float) -> Iterator[slice]:
    """Cut `rows` into consecutive slices that cost about `budget` each."""
    step = max(1, int(budget / max(row_cost, 1)))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))
