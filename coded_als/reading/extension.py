"""Reads a file as an earlier dataset was read, and joins its events to that dataset's."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.base.scratch import Scratch, in_parts
from coded_als.base.texts import union_of_ids
from coded_als.data.baskets import concatenated
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import row_panels
from coded_als.reading.context import ReadContext, advice
from coded_als.reading.entries import Cells, assemble
from coded_als.reading.reader import describe_merging, read
from coded_als.reading.spelling import as_known
from coded_als.reading.tables import names
from coded_als.schema.datasets import Duplicates, Reading, ReadOptions

_LEAST_DATE = 1e8  # in seconds since 1970; a smaller time is a count of something


def read_alike(
    old: Ratings, path: Path, context: ReadContext
) -> tuple[Ratings, Reading, list[str]]:
    """Return what `read` does, for a file that extends the old entries, or refuse one unlike them.

    The choices that `context.earlier` records hold for the file too, unless its options differ.
    """
    earlier, given = context.earlier, context.options
    assert earlier
    usual = "last" if earlier.value and not earlier.weights else "sum"
    has_rule = earlier.layout == "ratings" and earlier.rule != usual
    kept = {"duplicates": earlier.rule if has_rule else None, "day_first": earlier.day_first}
    kept |= {"missing": earlier.missing, "incomplete": earlier.incomplete}
    kept |= {"ordered": earlier.ordered or None}
    kept = {name: choice for name, choice in kept.items() if getattr(given, name) is None}
    context.options, context.carried = given.model_copy(update=kept), frozenset(kept)
    new, reading, notes = read(path, context)
    user_ids, of_users = as_known("user", new.user_ids, old.user_ids, may_refuse=not given.user)
    item_ids, of_items = as_known("item", new.item_ids, old.item_ids, may_refuse=not given.item)
    new = replace(new, user_ids=user_ids, item_ids=item_ids)
    if reading.ordered and old.times is not None and new.times is not None:
        _shift_times(new, np.nan_to_num(np.fmax.reduce(old.times)) + 1e-6)
    if earlier.layout == reading.layout == "ratings":
        _check_ids(old, earlier, new, reading, given)
        _check_times(old, new, reading)
    _check_values(earlier, reading, given)
    reading.weights = reading.weights or earlier.weights
    reading.basket = reading.basket or (None if given.basket else earlier.basket)
    reading.day_first = earlier.day_first if reading.day_first is None else reading.day_first
    if (old.times is None) != (new.times is None):
        notes.append(
            f"the {'old' if old.times is None else 'new'} entries have no times, so they count as "
            "the oldest"
        )
    return new, reading, [*notes, *of_users, *of_items]


def _shift_times(ratings: Ratings, seconds: float) -> None:
    for times in {id(each): each for each in (ratings.times, ratings.events.times)}.values():
        if times is not None:
            times += seconds


def extended(
    old: Ratings, new: Ratings, reading: Reading, notes: list[str], context: ReadContext
) -> Ratings:
    """Return the old events followed by a file's, and add to the file's record and notes."""
    is_counted = reading.layout == "ratings" and reading.duplicates == "sum"
    rule, before = context.options.duplicates or ("sum" if is_counted else "last"), _rule_of(old)
    if before and before != rule and context.is_asked_for("duplicates"):
        old = replace(old, unmerged=replace(old.events, rule=rule))
        notes.append(f"the dataset's own repeated pairs now follow {advice(duplicates=rule)} too")
    elif before and before != rule:
        notes.append(
            f"the dataset's repeated pairs keep the values that {advice(duplicates=before)} gave "
            f"them, as one event each; set {advice(duplicates=before)} to keep all of its rows"
        )
    joined = join(old, new, context, "sum" if is_counted else "last")
    users, items = np.subtract(joined.matrix.shape, old.matrix.shape)
    notes[0] += (  # clients show every note but the first as a warning
        f". Old entries: {old.entries:,}; new ones: {joined.entries - old.entries:,}, new users: "
        f"{users:,}, new items: {items:,}"
    )
    if merged := old.entries + new.entries - joined.entries:
        reading.duplicates = context.reading.duplicates
        notes.append(f"pairs that were there already: {merged:,}; {describe_merging(reading)}")
        reading.merged += merged
    return joined


def join(old: Ratings, new: Ratings, context: ReadContext, default: Duplicates = "last") -> Ratings:
    """Return the old events and then the new, with the matrix that merging them all gives.

    If one side was merged by another rule, its entries count as its events. So the repeated cells
    of a SciPy matrix stay summed, although a later matrix replaces cells.
    """
    user_ids, users = union_of_ids(old.user_ids, new.user_ids)
    item_ids, items = union_of_ids(old.item_ids, new.item_ids)
    rule, scratch = context.options.duplicates or default, context.arrays
    sides = [
        each.events if _rule_of(each) in (None, rule) else Events(each.sparse(), each.times)
        for each in (old, new)
    ]
    joined_of = partial(scratch.joined, count=sum(map(len, sides)))

    def parts(of: Callable[[int, slice, Any], Array]) -> Iterator[Array]:
        """Yield what `of` makes of each panel, given 0 for the old events or 1, and its rows."""
        return (of(n, *panel) for n in (0, 1) for panel in row_panels(sides[n].cells))

    values = [side.cells.data for side in sides]
    cells = Cells(
        joined_of(
            parts(lambda n, rows, m: users[n][rows].repeat(np.diff(m.indptr))), dtype=np.int32
        ),
        joined_of(parts(lambda n, _, m: items[n][m.indices]), dtype=np.int32),
        joined_of(values, dtype=np.result_type(*values)),
    )
    if any(side.times is not None for side in sides):
        times = [np.broadcast_to(np.nan, len(s)) if s.times is None else s.times for s in sides]
        cells.times = joined_of(times, dtype=np.result_type(*times))
    basket_ids = None
    if tables := [side.basket_ids for side in sides if side.basket_ids]:
        basket_ids = concatenated(tables, scratch)
        cells.baskets = _joined_baskets(sides, len(basket_ids), scratch)
    return assemble(cells, user_ids, item_ids, context, default, basket_ids)


def _rule_of(ratings: Ratings) -> str | None:
    """Return the rule that merged repeated pairs, or None if no pair repeats."""
    return None if ratings.event_count == ratings.entries else ratings.events.rule


def _joined_baskets(sides: list[Events], count: int, scratch: Scratch) -> Array:
    """Return both sides' numbers of baskets, with the second side's following the first's."""
    dtype = np.int32 if count < 2**31 else np.int64
    parts = (
        np.where(part < 0, -1, part.astype(dtype) + shift)
        for side, shift in zip(sides, (0, len(sides[0].basket_ids or ())), strict=True)
        for part in in_parts(
            np.broadcast_to(-1, len(side)) if side.baskets is None else side.baskets
        )
    )
    return scratch.joined(parts, sum(map(len, sides)), dtype)


def _check_ids(
    old: Ratings, earlier: Reading, new: Ratings, reading: Reading, given: ReadOptions
) -> None:
    """Refuse ids from another column than the dataset's, unless the user has chosen that."""
    for role, known, ids in (
        ("user", old.user_ids, new.user_ids),
        ("item", old.item_ids, new.item_ids),
    ):
        before, now = getattr(earlier, role), getattr(reading, role)
        if getattr(given, role) or earlier.header != reading.header or _stem(before) == _stem(now):
            continue
        # A plain name says what its column holds, as in a query that renames the columns.
        is_plain = role in (_stem(before), _stem(now))
        if not (is_plain and _shapes(ids) & _shapes(known)):
            raise Problem(
                f"the dataset took its {role}s from the column {quoted(before)}, and the file "
                f"would give them from {quoted(now)}; rename that, or set "
                f"{advice(**{role: now})} if it holds the same ids"
            )


def _stem(name: str | None) -> str:
    """Return a column's name without what does not change its meaning."""
    return re.sub(r"(ids?|s)$", "", names.plain(name or ""))


def _shapes(ids: Array) -> set[str]:
    """Return how some of these ids are built, such as "a-0" for "sku-17"."""
    some = ids[:: 1 + len(ids) // 1000].tolist()
    return {re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", each)) for each in some}


def _check_times(old: Ratings, new: Ratings, reading: Reading) -> None:
    """Refuse small counts beside dates, since every new entry would be the oldest or the latest."""
    if old.times is None or new.times is None or reading.ordered:
        return
    before, now = (
        np.fmax.reduce(np.abs(times[:: 1 + len(times) // 10_000]))
        for times in (old.times, new.times)
    )
    low, high = min(before, now), max(before, now)
    if low < _LEAST_DATE <= high and high > 100 * low:
        numbers = f"numbers such as {low:g}"
        ours, theirs = ("dates", numbers) if now < before else (numbers, "dates")
        raise Problem(
            f"the dataset's times are {ours}, and the column {quoted(reading.time)} holds "
            f"{theirs}; write them alike, or set time=none"
        )


def _check_values(earlier: Reading, reading: Reading, options: ReadOptions) -> None:
    """Refuse values of another kind than the dataset's, unless the user has chosen them."""
    before, now = _stem(earlier.value), _stem(reading.value)
    is_other = earlier.header and reading.header and before != now and "value" not in (before, now)
    is_other = is_other or bool(earlier.weights and not reading.weights)
    is_chosen = options.value or options.weights
    if before and now and is_other and not is_chosen:
        weighed = f", weighed by {earlier.weights}" if earlier.weights else ""
        raise Problem(
            f"the dataset took its values from the column {quoted(earlier.value)}{weighed}, and "
            f"the file would give the numbers in {quoted(reading.value)}; add that column, or set "
            f"{advice(value=reading.value)} if they are on the same scale"
        )
    was_counted, is_counted = (r.layout == "ratings" and not r.value for r in (earlier, reading))
    if is_counted and earlier.value and not options.value:
        raise Problem(
            "the dataset has values, and the file has none; set value, and any weights, as for the "
            "dataset. To count each new row as 1, set value=none"
        )
    if was_counted and reading.value and not is_chosen:
        raise Problem(
            f"the dataset counts rows, and the file has values in {reading.value!r}; set "
            "value=none to count its rows too, or set value to that column to mix them"
        )
