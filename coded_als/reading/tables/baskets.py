"""Collects each row's basket. A fault in the baskets fails a file only if they were asked for."""

import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.data.baskets import BasketIds, BasketWriter
from coded_als.reading.context import ReadContext
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.ids import check_lengths
from coded_als.reading.tables.numbers import Place, as_text


class Baskets:
    """Collects a column of basket ids batch by batch. A row may have none."""

    def __init__(self, head: Column, context: ReadContext) -> None:
        self._context = context
        self._writer: BasketWriter | None = BasketWriter(context.arrays)
        # pandas writes whole numbers like 7.0 if their column has gaps.
        self._is_of_floats = all(cell.endswith(".0") or cell == "NaN" for cell in head.filled)

    def add(self, cells: pl.Series, place: Place) -> None:
        if not self._writer:
            return
        try:
            ids = as_text(cells.fill_nan(None) if cells.dtype.is_float() else cells, place)
            check_lengths(ids, place, self._context)
        except Problem as problem:
            if self._context.is_asked_for("basket"):
                raise
            self._context.note(f"no baskets were kept: {problem}")
            self._writer = None
            return
        self._writer.add(ids.str.replace(r"^(\d+)\.0$", "$1") if self._is_of_floats else ids)

    def finish(self) -> tuple[Array, BasketIds] | tuple[None, None]:
        return self._writer.finish() if self._writer else (None, None)
