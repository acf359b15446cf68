"""Joins newly read ratings to those of an earlier dataset."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coded_als.base import texts
from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.data.ratings import Ratings, row_panels
from coded_als.reading.context import ReadContext, advice
from coded_als.reading.entries import Cells, assemble
from coded_als.reading.limits import ReadLimits
from coded_als.reading.reader import describe_merging, read
from coded_als.schema.datasets import Duplicates, Reading, ReadOptions


def read_onto(
    old: Ratings,
    earlier: Reading,
    path: Path,
    options: ReadOptions,
    limits: ReadLimits,
    memory: float,
) -> tuple[Ratings, Reading, list[str]]:
    """Return what `read` does, for the old entries followed by the file's.

    A rule for repeated pairs that was chosen for the old entries holds for the new ones too.
    """
    usual = "last" if earlier.value else "sum"
    chosen = (
        "latest" if earlier.by_time else None if earlier.duplicates == usual else earlier.duplicates
    )
    if earlier.layout == "ratings" and not options.duplicates:
        options = options.model_copy(update={"duplicates": chosen})
    new, reading, notes = read(path, ReadContext(options, limits, path.parent, memory))
    _check_alike(earlier, reading, options)

    if (old.times is None) != (new.times is None):
        notes.append(
            f"the {'old' if old.times is None else 'new'} entries have no times, so they count as "
            "the oldest"
        )
    context = ReadContext(options, limits, path.parent, memory)
    is_counted = reading.layout == "ratings" and reading.duplicates == "sum"
    joined = join(old, new, context, "sum" if is_counted else "last")
    notes[0] += f". {describe_growth(old, joined)}"  # it only reports, while the later notes warn
    reading.weights = reading.weights or earlier.weights
    if merged := context.reading.merged:
        reading = reading.model_copy(update={"duplicates": context.reading.duplicates})
        notes.append(f"pairs that were there already: {merged:,}; {describe_merging(reading)}")
        reading.merged += merged
    return joined, reading, notes


def join(old: Ratings, new: Ratings, context: ReadContext, default: Duplicates = "last") -> Ratings:
    """Return the old entries and the new as one matrix. The new may repeat pairs themselves."""
    (user_ids, users), (item_ids, items) = (
        _union(old.user_ids, new.user_ids),
        _union(old.item_ids, new.item_ids),
    )
    matrices, scratch = (old.sparse(), new.sparse()), context.arrays
    joined_of = partial(scratch.joined, count=old.entries + new.entries)

    def parts(of: Callable[[int, slice, Any], Array]) -> Iterator[Array]:
        """Yield what `of` makes of each panel, given 0 for the old entries or 1, and its rows."""
        return (of(n, *panel) for n in (0, 1) for panel in row_panels(matrices[n]))

    cells = Cells(
        joined_of(
            parts(lambda n, rows, m: users[n][rows].repeat(np.diff(m.indptr))), dtype=np.int32
        ),
        joined_of(parts(lambda n, _, m: items[n][m.indices]), dtype=np.int32),
        joined_of((m.data for m in matrices), dtype=np.result_type(*(m.data for m in matrices))),
    )
    if old.times is not None or new.times is not None:
        times = [
            np.broadcast_to(np.nan, each.entries) if each.times is None else each.times
            for each in (old, new)
        ]
        cells.times = joined_of(times, dtype=np.result_type(*times))
    return assemble(cells, user_ids, item_ids, context, default)


def describe_growth(old: Ratings, joined: Ratings) -> str:
    users, items = np.subtract(joined.matrix.shape, old.matrix.shape)
    return (
        f"Old entries: {old.entries:,}; new ones: {joined.entries - old.entries:,}, new users: "
        f"{users:,}, new items: {items:,}"
    )


def _check_alike(earlier: Reading, reading: Reading, options: ReadOptions) -> None:
    """Refuse a file that was read unlike the old entries, unless its sender has asked for that."""
    roles = earlier.user, earlier.item, earlier.value or "none"
    has_no_names = earlier.layout == reading.layout == "ratings" and not (
        earlier.header or reading.header
    )
    is_swapped = bool(earlier.user) and (reading.user, reading.item) == (earlier.item, earlier.user)
    differs = (reading.user, reading.item) != roles[:2]
    if differs and (has_no_names or is_swapped) and not options.user:
        raise Problem(
            f"the file would have its users in column {reading.user!r}, and the dataset had them "
            "in "
            f"{earlier.user!r}; to read it alike, set "
            f"{advice(user=roles[0], item=roles[1], value=roles[2])}. Else set user and item"
        )
    was_counted, is_counted = (r.layout == "ratings" and not r.value for r in (earlier, reading))
    if is_counted and earlier.value and not options.value:
        raise Problem(
            "the dataset has values, and the file has none; set value, and any weights, as for the "
            "dataset. To count each new row as 1, set value=none"
        )
    if was_counted and reading.value and not (options.value or options.weights):
        raise Problem(
            f"the dataset counts rows, and the file has values in {reading.value!r}; set "
            "value=none "
            "to count its rows too, or set value to that column to mix them"
        )


def _union(old: Array, new: Array) -> tuple[Array, list[Array]]:
    """Return all the ids in the reader's order, and each side's positions among them."""
    ids, places = np.unique(texts.joined(old, new), return_inverse=True)
    if all(name.isascii() and name.isdecimal() for name in ids.tolist()):
        order = np.argsort(np.strings.str_len(ids), kind="stable")
        ids, places = ids[order], np.argsort(order)[places]
    return ids, np.split(places.astype(np.int32), [len(old)])
