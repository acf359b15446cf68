"""A matrix whose rows workers hold as they are, and how its shares are made."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from coded_als.internal.arrays import Array, panels
from coded_als.internal.objectives.values import ValueMap
from coded_als.internal.planning.inputs import Layout
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.seats import Content, Share

_Arrays = list[Mapping[str, Array | Streamed]]
_PANEL_BYTES = 4 * PIECE_BYTES


@dataclass(frozen=True)
class Rows:
    """A dense or CSR matrix. Its numbers are touched only if a worker lacks a share of it.

    Which cells have an entry, their values and the scales are separate shares. So a job that
    changes only the values or the scales finds the rest on the workers.
    """

    name: str
    counts: Array  # of entries, in each row
    width: int
    matrix: Callable[[], Any]
    pick: Callable[[Array], Any]  # gives the rows of these numbers, without making `matrix`
    is_dense: bool
    dtype: str
    content: Content  # of the matrix before its values are mapped
    value_map: ValueMap
    scales: tuple[Array, Array] | None = None  # for each row, and for each column

    @property
    def height(self) -> int:
        return len(self.counts)

    @property
    def entries(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def starts(self) -> Array:
        """Where each row's entries begin, and at last their number."""
        return np.concatenate([[0], self.counts.cumsum(dtype=np.int64)])

    def shares(self, name: str, rows: slice, layout: Layout) -> list[Share]:
        """Return the shares that a worker needs to work on these rows."""
        content = replace(self.content, layout=layout).narrowed(self.name, rows.start, rows.stop)
        valued = content.narrowed(self.dtype, self.value_map)
        if self.is_dense:
            shares = [Share(name, partial(self._dense, rows), content=valued.narrowed("dense"))]
        else:
            shares = [Share(name, partial(self._pattern, rows), content=content)]
            if not self.value_map.binary:
                shares.append(Share(f"{name}-values", partial(self._values, rows), content=valued))
        if self.scales:
            scales = {"row_scales": self.scales[0][rows], "column_scales": self.scales[1]}
            shares.append(Share(f"{name}-scales", lambda: [scales]))
        return shares

    def entries_of(self, rows: Array) -> list[tuple[Array, Array]]:
        """Return the columns and the values of each of these rows, as a worker holds them."""
        picked = self.pick(rows)
        if isinstance(picked, np.ndarray):
            mapped = self.value_map(_at_least(picked, self.dtype))
            return [(np.arange(self.width), values) for values in mapped]
        picked = picked.tocsr()
        mapped = self.value_map(_at_least(picked.data, self.dtype))
        spans = itertools.pairwise(picked.indptr.tolist())
        return [(picked.indices[start:stop], mapped[start:stop]) for start, stop in spans]

    def _dense(self, rows: slice) -> _Arrays:
        return [{"rows": _streamed(self.matrix()[rows], self.dtype, self.value_map)}]

    def _pattern(self, rows: slice) -> _Arrays:
        starts = self.starts[rows.start : rows.stop + 1]
        columns = _streamed(self.matrix().indices[starts[0] : starts[-1]], "int32", np.asarray)
        return [{"starts": starts - starts[0], "columns": columns}]

    def _values(self, rows: slice) -> _Arrays:
        values = self.matrix().data[self.starts[rows.start] : self.starts[rows.stop]]
        return [{"values": _streamed(values, self.dtype, self.value_map)}]


def _streamed(array: Array, dtype: str, transform: Callable[[Array], Array]) -> Array | Streamed:
    """Return the array transformed. A large one is made a panel at a time, as it is sent."""
    if array.nbytes <= _PANEL_BYTES:
        return np.array(transform(_at_least(array, dtype)), dtype, order="C")
    slices = panels(len(array), array[:1].nbytes, _PANEL_BYTES)
    return Streamed(
        array.shape,
        np.dtype(dtype),
        (transform(_at_least(array[p], dtype)) for p in slices),
    )


def _at_least(array: Array, dtype: str) -> Array:
    """Return the array in this type, or in its own if that is wider: a map may need the range."""
    return array.astype(np.promote_types(array.dtype, dtype), copy=False)
