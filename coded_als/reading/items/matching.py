"""Matches an item table to a dataset: finds its header and its ids, and why some do not match."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.notes import quoted
from coded_als.data.ratings import id_series
from coded_als.reading.context import ReadContext, advice
from coded_als.reading.spelling import DIFFERENCES, same_but_for_spelling
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import is_value
from coded_als.reading.tables.table import Table

_USUAL_NAMES = "id handle slug code name title label description category categories genre genres "
_USUAL_NAMES += "tags type brand author artist price year"


@dataclass(frozen=True)
class KnownItems:
    """A dataset's items, and the name of the column that they came from."""

    item_ids: Array
    column: str | None

    @cached_property
    def ids(self) -> pl.Series:
        return id_series(self.item_ids)

    def matches(self, cells: pl.Series) -> int:
        """Return how many of the items are among these cells."""
        return int(self.ids.is_in(cells.drop_nulls().implode()).sum())

    def difference(self, cells: pl.Series) -> tuple[int, str] | None:
        """Return how many more items would match if spelt alike, and the difference in words."""
        ours = self.ids.filter(~self.ids.is_in(cells.implode()))
        theirs, found = cells.filter(~cells.is_in(self.ids.implode())).unique(), []
        for way, key in DIFFERENCES.items():
            if len(pairs := same_but_for_spelling(ours, theirs, key)):
                rated, listed = map(quoted, pairs.row(0))
                found.append((len(pairs), f"{way}, as {rated} and the table's {listed} do"))
        return max(found, key=lambda each: each[0], default=None)


def has_header(table: Table, rated: KnownItems) -> bool:
    """Return whether an item table has a header. Its cells are text, so the known ids must tell."""
    first = table.header or table.body[0].cells
    known = set(rated.ids.filter(rated.ids.is_in(list(first))))
    below = [
        pl.Series(column.filled[not table.header :], dtype=pl.String) for column in table.columns
    ]
    hits = [rated.matches(cells) for cells in below]
    position = hits.index(max(hits))
    own = first[position] if position < len(first) else ""
    if own in known or any(map(is_value, first)):
        return bool(table.header) and not (own in known and not own.isdecimal())
    is_named = any(names.plain(cell) in _USUAL_NAMES.split() for cell in first)
    is_named |= own == rated.column or names.hint("item", own) is not None
    has_digit = re.search(r"\d", own)
    is_unlike = not has_digit and bool(below[position].str.contains(r"\d").all())
    is_the_only_unknown = hits[position] == below[position].n_unique()
    return bool(table.header) or is_named or is_unlike or (is_the_only_unknown and not has_digit)


def id_position(
    table: Table, columns: dict[int, pl.Series], rated: KnownItems, context: ReadContext
) -> int:
    """Return the column with most of the items. A name counts, since numbers match by chance."""

    def weight(position: int) -> float:
        name = table.title(position)
        if name and names.plain(name) == names.plain(rated.column or ""):
            return 1.2
        if names.find("item", [name]) or names.hint("item", name) is not None:
            return 1 if names.words_of(name)[-1:] not in (["title"], ["name"]) else 0.7
        is_id = "".join(names.words_of(name)[-1:]).endswith("id")
        return 0.8 if is_id else 0.3 if table.header and names.is_index(name) else 0.5

    matches = {position: rated.matches(cells) for position, cells in columns.items()}
    for position in [n for n in columns if weight(n) >= 0.8 and matches[n] < len(rated.ids)]:
        more, _ = rated.difference(columns[position]) or (0, "")
        matches[position] += more
    best, *others = sorted(columns, key=lambda n: (-matches[n] * weight(n), -weight(n), n))
    for rival in others[:1]:
        is_close = weight(rival) >= 0.8 and 2 * matches[rival] > matches[best]
        if is_close and not columns[rival].equals(columns[best]):
            context.note(
                f"the ids were taken from {quoted(table.name(best))}, though "
                f"{quoted(table.name(rival))} has {matches[rival]:,} of the items too; to take "
                f"that, set {advice(item=table.name(rival))}"
            )
    return best
