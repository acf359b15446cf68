"""Reads tables with a row for each rating."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from coded_als.base.arrays import panels
from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.base.scratch import PANEL_ENTRIES, Spool, compact
from coded_als.data.ratings import Ratings
from coded_als.reading.context import NO_VALUES, ReadContext, advice
from coded_als.reading.entries import Cells, assemble
from coded_als.reading.tables.baskets import Baskets
from coded_als.reading.tables.carry_over import MOST_REMEMBERED_COLUMNS
from coded_als.reading.tables.grid import Need
from coded_als.reading.tables.ids import Ids, gaps
from coded_als.reading.tables.lists import list_mark, unpacked
from coded_als.reading.tables.numbers import read_values, weigh
from coded_als.reading.tables.roles import Roles, find_roles
from coded_als.reading.tables.rows import data_rows
from coded_als.reading.tables.table import Table
from coded_als.reading.tables.times import Times
from coded_als.schema.datasets import Duplicates

_MOST_KINDS = 100  # a column with more distinct cells does not hold kinds of events


class LongReader:
    """Collects the entries of a table, and of any later parts with the same columns."""

    def __init__(self, first: Table, context: ReadContext) -> None:
        self._first, self._context = first, context
        self._roles = roles = find_roles(first, context)
        reading = context.reading
        reading.user, reading.item = first.name(roles.user), first.name(roles.item)
        reading.value = None if roles.value is None else first.name(roles.value)
        reading.columns = [
            first.name(n)[:200] for n in range(min(first.width, MOST_REMEMBERED_COLUMNS))
        ]
        self._users, self._items = Ids("user", context), Ids("item", context)
        self._values = Spool(context.arrays)
        self._times = None
        self._rated_kinds, self._unrated_kinds = set[str](), Counter[str]()
        if roles.time is not None:
            self._times = Times(first.name(roles.time), first.column(roles.time), context)
        if roles.time is not None and roles.clock is not None:
            both = " and ".join(quoted(first.name(n)) for n in (roles.time, roles.clock))
            context.note(f"the columns {both} were read as one time")
        self._baskets = None
        if roles.basket is not None:
            self._baskets = Baskets(first.column(roles.basket), context)
        self._mark = list_mark(first.column(roles.item), context)

    def add(self, table: Table) -> None:
        roles, context = self._roles_in(table), self._context
        need = self._need(table, roles)
        for batch in data_rows(table, need, context):
            if need.is_ragged and roles.basket is not None:
                batch = _without_slipped_baskets(batch, table, roles.basket)
            if self._mark:
                batch = unpacked(batch, table, roles.item, roles.value, self._mark, context)
            incomplete = gaps(batch[str(roles.user)]) | gaps(batch[str(roles.item)])
            if context.options.incomplete == "skip" and incomplete.any():
                context.skip("without a user or an item", int(incomplete.sum()))
                batch, incomplete = batch.filter(~incomplete), incomplete.filter(~incomplete)
            if len(batch):
                self._add_batch(table, roles, batch, incomplete)

    def finish(self) -> Ratings:
        if not self._values.count:
            raise Problem(NO_VALUES)
        context, roles = self._context, self._roles
        self._warn_of_lost_kinds()
        (rows, user_ids), (columns, item_ids) = self._users.finish(), self._items.finish()
        with ThreadPoolExecutor(1) as helper:
            joined = helper.submit(self._values.whole)
            times = self._times.finish() if self._times else None
        if context.options.ordered:
            # Rows are a microsecond apart, so that appended rows end before the next live event.
            places = (np.arange(p.start, p.stop) / 1e6 for p in panels(len(rows), 1, PANEL_ENTRIES))
            times, context.reading.ordered = context.arrays.joined(places, len(rows), float), True
        elif times is not None and roles.time is not None:
            context.reading.time = self._first.name(roles.time)
        is_counted = roles.value is None or bool(context.options.weights)
        baskets, basket_ids = self._baskets.finish() if self._baskets else (None, None)
        if basket_ids and roles.basket is not None:
            context.reading.basket = self._first.name(roles.basket)
        cells = Cells(rows, columns, joined.result(), times, baskets)
        del rows, columns, times, baskets, joined  # so that each is freed once it has been sorted
        rule: Duplicates = "sum" if is_counted else "last"
        return assemble(cells, user_ids, item_ids, context, rule, basket_ids)

    def _warn_of_lost_kinds(self) -> None:
        lost = {kind: n for kind, n in self._unrated_kinds.items() if kind not in self._rated_kinds}
        if lost and self._roles.kind is not None and len(self._rated_kinds) < _MOST_KINDS:
            column = self._first.name(self._roles.kind)
            every = sorted({*lost, *self._rated_kinds} - {None})
            weights = ",".join(f"{kind}=1" for kind in every)
            self._context.note(
                f"warning: every {', '.join(map(quoted, sorted(lost)[:6]))} in {quoted(column)} is "
                f"lost, since none of those {sum(lost.values()):,} rows has a value. Set "
                f"value=none to count all rows, or {advice(value=column, weights=weights[:200])} "
                "with numbers of your own"
            )

    def _add_batch(
        self, table: Table, roles: Roles, batch: pl.DataFrame, incomplete: pl.Series
    ) -> None:
        context = self._context
        if roles.value is None:
            values = np.ones(len(batch), np.float32)
        else:
            read = weigh if context.options.weights else read_values
            values = read(batch[str(roles.value)], table.places(batch, roles.value), context)
        rated = ~np.isnan(values)
        if (
            roles.kind is not None
            and len(self._rated_kinds) + len(self._unrated_kinds) < _MOST_KINDS
        ):
            kinds = batch[str(roles.kind)].cast(pl.String, strict=False)
            self._rated_kinds.update(kinds.filter(rated).unique())
            self._unrated_kinds.update(
                dict(kinds.filter(~rated).drop_nulls().value_counts().rows())
            )
        if not rated.all():
            rated |= incomplete.to_numpy()  # such a row is broken, and goes on to be refused
            context.skip("without a value", int((~rated).sum()))
            batch, values = batch.filter(rated), values[rated]
        self._users.add(batch[str(roles.user)], table.places(batch, roles.user))
        self._items.add(batch[str(roles.item)], table.places(batch, roles.item))
        self._values.append(compact(values))
        for collector, position in (self._times, roles.time), (self._baskets, roles.basket):
            if collector and position is None:  # a later part lacks the column
                collector.add(pl.repeat(None, len(batch), eager=True), str)
            elif isinstance(collector, Times) and position is not None and roles.clock is not None:
                days, clocks = batch[str(position)], batch[str(roles.clock)]
                collector.add(days, table.places(batch, position), clocks)
            elif collector and position is not None:
                collector.add(batch[str(position)], table.places(batch, position))

    def _roles_in(self, table: Table) -> Roles:
        """Return where a part has the first part's columns: by name if it has names."""
        first, roles = self._first, self._roles
        if table is first:
            return roles
        if not (table.header and first.header):
            if table.width != first.width:
                raise Problem(
                    f"it has {table.width} columns, and the first part has {first.width}; set "
                    "member to pick the parts"
                )
            return roles
        moved: dict[str, Any] = {}
        for role, position in vars(roles).items():
            name = None if position is None else first.header[position]
            moved[role] = None if name is None else table.named(name)
            if name is not None and moved[role] is None and role in ("user", "item", "value"):
                raise Problem(
                    f"it lacks the column {quoted(name)} of the first part; set member to pick the "
                    "parts"
                )
        return Roles(**moved)

    def _need(self, table: Table, roles: Roles) -> Need:
        options = self._context.options
        types: dict[int, type[pl.DataType]] = {
            n: pl.Int32 for n in (roles.user, roles.item) if table.column(n).whole_numbers
        }
        if roles.value is not None and options.decimal != "," and not options.weights:
            types[roles.value] = pl.Float64
        if roles.time is not None and len(table.column(roles.time).whole_numbers) == len(
            table.body
        ):
            types[roles.time] = pl.Int64
        optional = None if roles.basket == roles.kind else roles.basket
        is_ragged = _ends_in_remarks(table, roles)
        return Need(roles.positions, types, is_ragged=is_ragged, optional=optional)


def _without_slipped_baskets(batch: pl.DataFrame, table: Table, basket: int) -> pl.DataFrame:
    """Empty the basket of each row in which a stray delimiter may have shifted that cell."""
    follows_text = any(" " in cell for column in table.columns[:basket] for cell in column.filled)
    if not follows_text or basket >= table.own_width or "filled" not in batch:
        return batch
    return batch.with_columns(pl.when(pl.col("filled") <= table.own_width).then(str(basket)))


def _ends_in_remarks(table: Table, roles: Roles) -> bool:
    """Return whether the table ends in unused free text, where an extra delimiter does no harm."""
    last = max(replace(roles, kind=None, basket=None).positions)
    if not last + 1 < table.own_width <= len(table.columns):
        return False
    has_spaces = [not c.is_date and any(" " in cell for cell in c.filled) for c in table.columns]
    return (
        table.columns[last + 1].is_text
        and any(has_spaces[last + 1 :])
        and not any(has_spaces[: last + 1])
    )
