"""Makes the shares of a matrix whose rows workers hold as they are."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.planning.inputs import Layout
from coded_als.training.prepared import Rows
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.seats import Content, Share

_Arrays = list[Mapping[str, Array | Streamed]]
_PANEL_BYTES = 4 * PIECE_BYTES


def shares_of(matrix: Rows, name: str, rows: slice, layout: Layout) -> list[Share]:
    """Return the shares that a worker needs to work on these rows.

    Which cells have an entry, their values and the scales are separate shares. So a job that
    changes only the values or the scales finds the rest on the workers.
    """
    details = *matrix.selection.steps, matrix.name, rows.start, rows.stop
    content = Content(matrix.selection.dataset, layout, details)
    valued = content.narrowed(matrix.dtype, matrix.value_map)
    if matrix.is_dense:
        shares = [Share(name, partial(_dense, matrix, rows), content=valued.narrowed("dense"))]
    else:
        shares = [Share(name, partial(_pattern, matrix, rows), content=content)]
        if not matrix.value_map.binary:
            shares.append(Share(f"{name}-values", partial(_values, matrix, rows), content=valued))
    if matrix.scales:
        scales = {"row_scales": matrix.scales[0][rows], "column_scales": matrix.scales[1]}
        shares.append(Share(f"{name}-scales", lambda: [scales]))
    return shares


def _dense(matrix: Rows, rows: slice) -> _Arrays:
    return [{"rows": _streamed(matrix.matrix()[rows], matrix.dtype, matrix.mapped)}]


def _pattern(matrix: Rows, rows: slice) -> _Arrays:
    starts = matrix.starts[rows.start : rows.stop + 1]
    columns = _streamed(matrix.matrix().indices[starts[0] : starts[-1]], "int32", np.asarray)
    return [{"starts": starts - starts[0], "columns": columns}]


def _values(matrix: Rows, rows: slice) -> _Arrays:
    values = matrix.matrix().data[matrix.starts[rows.start] : matrix.starts[rows.stop]]
    return [{"values": _streamed(values, matrix.dtype, matrix.mapped)}]


def _streamed(array: Array, dtype: str, transform: Callable[[Array], Array]) -> Array | Streamed:
    """Return the array transformed. A large one is made a panel at a time, as it is sent."""
    if array.nbytes <= _PANEL_BYTES:
        return np.array(transform(array), dtype, order="C")
    slices = panels(len(array), array[:1].nbytes, _PANEL_BYTES)
    return Streamed(array.shape, np.dtype(dtype), (transform(array[part]) for part in slices))
