"""Numbers the ids of one side. They are opaque text, and come back as given."""

import numpy as np
import polars as pl

from common.arrays import Array
from common.errors import Problem, TooLarge
from master_service.datasets.context import ReadContext, quoted
from master_service.datasets.tables.numbers import Place, as_text


def positions(count: int) -> Array:
    """The ids of a matrix without labels: "0", "1", …."""
    return np.arange(count).astype(f"U{len(str(count - 1))}")


class Ids:
    def __init__(self, noun: str, context: ReadContext) -> None:
        self._noun, self._context = noun, context
        self._dtype = pl.Categorical(pl.Categories.random())
        self._batches: list[pl.Series] = []

    def add(self, cells: pl.Series, place: Place) -> None:
        if cells.dtype.is_float():
            cells = cells.fill_nan(None)
        for gap in cells.is_null().arg_true().head(1):
            raise Problem(f"{place(gap)} has no {self._noun}; add one")
        text, limit = as_text(cells, place), self._context.limits.id_length
        if (text.str.len_bytes() > limit).any():
            for index in (text.str.len_chars() > limit).arg_true().head(1):
                raise TooLarge(
                    f"{place(index)} holds an id of more than {limit} characters; "
                    "choose another column, or raise CODED_ALS_MAX_ID_LENGTH"
                )
        self._batches.append(text.cast(self._dtype))

    def finish(self) -> tuple[Array, Array]:
        """Each cell's row in the ids; and the ids, sorted, so that row order cannot matter."""
        cells = pl.concat(self._batches, rechunk=False)
        codes = cells.to_physical().to_numpy()
        self._batches.clear()
        seen = cells.unique()
        text = self._tidied(seen.cast(pl.String))
        ids = text.unique().sort()
        if ids.str.contains(r"^[0-9]+$").all():
            ids = ids.to_frame("id").sort(pl.col("id").str.len_bytes(), "id").to_series()
        self._context.limits.check_unpacked(4 * len(ids) * max(ids.str.len_chars()))
        rows = np.zeros(codes.max() + 1, np.int32)
        rows[seen.to_physical().to_numpy()] = text.replace_strict(
            ids, np.arange(len(ids))
        ).to_numpy()
        return rows[codes], np.array(ids.to_list(), str)

    def _tidied(self, ids: pl.Series) -> pl.Series:
        noun, note = self._noun, self._context.note
        for bad in ids.filter(ids.str.contains("\0", literal=True)).head(1):
            raise Problem(f"the {noun} {quoted(bad)} has a zero character; remove it")
        if ids.str.contains(r"^-?[0-9]+[.,]0+$").all():
            note(f"every {noun} id is written like 1.0, and was read like 1")
            return ids.str.replace(r"[.,]0+$", "")
        for rounded in ids.filter(ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$")).head(1):
            note(f"the {noun} {quoted(rounded)} looks rounded by a spreadsheet, which merges ids")
        for remark in ids.filter(ids.str.starts_with("#")).sort().head(1):
            note(f"{quoted(remark)} was read as an id, not as a comment")
        return ids
