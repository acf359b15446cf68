"""Reads a table with a row for each rating."""

import numpy as np
import polars as pl

from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings
from coded_als.internal.reading.context import NO_VALUES, ReadContext
from coded_als.internal.reading.entries import assemble, compact
from coded_als.internal.reading.tables.ids import Ids
from coded_als.internal.reading.tables.layout import Table
from coded_als.internal.reading.tables.numbers import read_values
from coded_als.internal.reading.tables.roles import find_roles
from coded_als.internal.reading.tables.rows import data_rows


def read_long(table: Table, context: ReadContext) -> Ratings:
    user, item, value = find_roles(table, context)
    reading = context.reading
    reading.user, reading.item = table.name(user), table.name(item)
    reading.value = None if value is None else table.name(value)

    users, items, parts = Ids("user", context), Ids("item", context), []
    hints: dict[str, type[pl.DataType]] = {str(user): pl.Int32, str(item): pl.Int32}
    if value is not None and context.options.decimal != ",":
        hints[str(value)] = pl.Float64
    for batch in data_rows(table, hints, context):
        values = np.ones(len(batch))
        if value is not None:
            values = read_values(batch[str(value)], table.places(batch, value), context)
        rated = ~np.isnan(values)
        if not rated.all():
            # A row that lacks an id too is broken, and goes on to be refused.
            rated |= (batch[str(user)].is_null() | batch[str(item)].is_null()).to_numpy()
            context.skip("without a value", int((~rated).sum()))
            batch, values = batch.filter(rated), values[rated]
        users.add(batch[str(user)], table.places(batch, user))
        items.add(batch[str(item)], table.places(batch, item))
        parts.append(compact(values))
    if not sum(map(len, parts)):
        raise Problem(NO_VALUES)

    (rows, user_ids), (columns, item_ids) = users.finish(), items.finish()
    shape = len(user_ids), len(item_ids)
    matrix = assemble(
        rows, columns, np.concatenate(parts), shape, context, "sum" if value is None else "last"
    )
    return Ratings(matrix, user_ids, item_ids)
