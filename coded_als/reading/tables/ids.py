"""Maps user or item ids to positions in the matrix. Ids are text, and come back as given."""

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem, TooLarge
from coded_als.base.notes import Note, quoted
from coded_als.base.scratch import Spool
from coded_als.base.texts import id_array
from coded_als.reading.context import ReadContext
from coded_als.reading.tables.numbers import Place, as_text

_SMALL = 1 << 25  # the largest id for the lookup table, which bounds it to 2²⁵ entries


def positions(count: int) -> Array:
    """Return the ids of a matrix without labels: "0", "1", …."""
    return np.arange(count).astype(f"U{len(str(count - 1))}")


def gaps(cells: pl.Series) -> pl.Series:
    """Return where a column of ids has none."""
    return (cells.fill_nan(None) if cells.dtype.is_float() else cells).is_null()


def check_lengths(ids: pl.Series, place: Place, context: ReadContext) -> None:
    limit = context.limits.max_id_length
    if (ids.str.len_bytes() > limit).any():
        for index in (ids.str.len_chars() > limit).arg_true().head(1):
            raise TooLarge(
                f"{place(index)} holds an id of more than {limit} characters; "
                "choose another column, or raise CODED_ALS_MAX_ID_LENGTH"
            )


class Ids:
    """Collects a column of ids batch by batch, and then numbers them."""

    def __init__(self, noun: str, context: ReadContext) -> None:
        self._noun, self._context = noun, context
        self._dtype = pl.Categorical(pl.Categories.random())
        # A cell's code is the id itself while all are small plain numbers, which needs no hashing.
        # After that it is the id's category, and `_texts` has each category once.
        self._codes, self._is_seen = Spool(context.arrays), np.zeros(0, bool)
        self._texts: list[pl.Series] | None = None
        self._is_rounded = False

    def add(self, cells: pl.Series, place: Place) -> None:
        """Take one batch of cells, refusing an id that is empty or too long."""
        for gap in gaps(cells).arg_true().head(1):
            way_out = (
                "" if self._noun == "label" else ", or set incomplete=skip to leave such rows out"
            )
            raise Problem(f"{place(gap)} has no {self._noun}; add one{way_out}")
        if self._texts is None:
            numbers = _small_numbers(cells)
            if numbers is not None:
                self._append(numbers)
                return
            earlier, self._codes = self._codes, Spool(self._context.arrays)
            self._texts, self._is_seen = [], np.zeros(0, bool)
            for numbers in earlier.drain():
                self._add_text(pl.Series(numbers).cast(pl.String), self._texts)
        if cells.dtype.is_float():
            self._warn_if_rounded(cells.to_numpy())
        text = as_text(cells, place)
        check_lengths(text, place, self._context)
        self._add_text(text, self._texts)

    def finish(self) -> tuple[Array, Array]:
        """Return each cell's position among the distinct ids, and those ids.

        The ids are sorted, so that the order of the file's rows cannot matter.
        """
        if self._texts is None:
            numbers = np.flatnonzero(self._is_seen)
            rows = np.cumsum(self._is_seen, dtype=np.int32) - 1
            return self._codes.whole(rows), numbers.astype(f"U{len(str(numbers[-1]))}")
        seen = pl.concat(self._texts)
        text = self._tidied(seen.cast(pl.String))
        ids = text.unique().sort()
        if ids.str.contains(r"^[0-9]+$").all():
            ids = ids.to_frame("id").sort(pl.col("id").str.len_bytes(), "id").to_series()
        rows = np.zeros(len(self._is_seen), np.int32)
        rows[seen.to_physical().to_numpy()] = text.replace_strict(
            ids, np.arange(len(ids))
        ).to_numpy()
        return self._codes.whole(rows), id_array(ids.to_list())

    def _warn_if_rounded(self, numbers: Array) -> None:
        exact = 2 ** (np.finfo(numbers.dtype).nmant + 1)
        if not self._is_rounded and np.abs(numbers).max(initial=0) > exact:
            self._is_rounded = True
            self._context.note(
                f"warning: the {self._noun} ids are {numbers.dtype}, in which those above "
                f"{exact:,} are rounded, and so merged; give them as integers or as text"
            )

    def _add_text(self, text: pl.Series, texts: list[pl.Series]) -> None:
        categories = text.cast(self._dtype).alias("")
        codes = categories.to_physical().to_numpy()
        is_new = ~np.append(self._is_seen, False).take(codes, mode="clip")
        texts.append(categories.filter(is_new).unique())
        self._append(codes)

    def _append(self, codes: Array) -> None:
        lacking = int(codes.max(initial=0)) + 1 - len(self._is_seen)
        if lacking > 0:
            self._is_seen = np.pad(self._is_seen, (0, lacking))
        self._is_seen[codes.astype(np.intp)] = True  # several times as fast as `put`
        self._codes.append(codes)

    def _tidied(self, ids: pl.Series) -> pl.Series:
        """Return the ids, with 1.0 read as 1 if all are written so, and note suspicious ones."""
        noun, note = self._noun, self._context.note

        def named(name: str) -> str | list[str]:
            return quoted(name) if noun == "item" else [name]  # a matrix's label may be a user

        for bad in ids.filter(ids.str.contains("\0", literal=True)).head(1):
            raise Problem(f"the {noun} {quoted(bad)} has a zero character; remove it")
        if ids.str.contains(r"^-?[0-9]+[.,]0+$").all():
            note(f"every {noun} id is written like 1.0, and was read like 1")
            return ids.str.replace(r"[.,]0+$", "")
        plain = ids.str.strip_suffix(".0")
        if ids.str.contains(r"^-?[0-9]+(\.0)?$").all() and plain.n_unique() < len(ids):
            note(f"some {noun} ids are written both like 1 and like 1.0, and were read like 1")
            return plain
        for rounded in ids.filter(ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$")).head(1):
            why = " looks rounded by a spreadsheet, which merges ids"
            note(Note(f"the {noun} ", named(rounded), why))
        for remark in ids.filter(ids.str.starts_with("#")).sort().head(1):
            note(Note(named(remark), " was read as an id, not as a comment"))
        return ids


def _small_numbers(cells: pl.Series) -> Array | None:
    """Return the cells as small integers if that keeps their exact text, and else None."""
    if cells.dtype != pl.String and not cells.dtype.is_integer():
        return None
    numbers = cells.cast(pl.Int32, strict=False)
    if numbers.has_nulls() or numbers.to_numpy().view(np.uint32).max(initial=0) > _SMALL:
        return None
    # A sign or a leading zero sorts before "1".
    if cells.dtype == pl.String and (cells.filter(cells < "1") != "0").any():
        return None
    return numbers.to_numpy()
