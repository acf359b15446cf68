"""Forms D = RᵀR, by BLAS or by pairs of entries, whichever suits R's density."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.resources import threads_allowed
from coded_als.data.ratings import Matrix, dense_rows
from coded_als.planning.costs import is_faster_by_pairs

_STRIP = 256  # rows of D at a time: enough for BLAS's full speed, and a tile fits the cache


def form_gram(r: Matrix, precision: str) -> Array:
    """Return RᵀR. Its upper triangle is filled a strip of rows at a time, and then mirrored."""
    length, side = r.shape
    d = np.zeros((side, side), precision)
    strips = list(panels(side, 1, _STRIP))
    with ThreadPoolExecutor(threads_allowed()) as pool:
        r = r if isinstance(r, np.ndarray) else r.tocsr()
        if not isinstance(r, np.ndarray) and is_faster_by_pairs(_pairs(r), length, side):
            from coded_als.kernels import pairs  # loads Numba

            list(pool.map(pairs.strip_adder(r, d), strips))
        else:
            # Panels of at least 512 rows, or adding each to D would cost more than multiplying it.
            for rows in panels(length, side, max(1 << 22, 512 * side)):
                panel = dense_rows(r, rows, precision)
                for strip in strips:
                    d[strip, strip.start :] += panel[:, strip].T @ panel[:, strip.start :]

        def mirror(strip: slice) -> None:
            for above in strips[: strip.start // _STRIP]:  # in tiles that fit the cache
                d[strip, above] = d[above, strip].T
            corner = d[strip, strip]
            corner[:] = np.triu(corner) + np.triu(corner, 1).T

        list(pool.map(mirror, strips))
    return d


def _pairs(r: Any) -> float:
    counts = np.diff(r.indptr).astype(float)
    return float(counts @ counts) / 2
