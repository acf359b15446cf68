"""Makes ratings of live events, which were checked when they arrived."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from coded_als.base.scratch import Spool
from coded_als.base.texts import id_array
from coded_als.data.baskets import BasketWriter
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadContext
from coded_als.reading.entries import Cells, assemble


def read_events(
    batches: Iterable[pl.DataFrame], context: ReadContext, *, with_times: bool
) -> Ratings | None:
    """Return frames of user, item, value, time and basket as ratings, or None if there are none."""
    columns = {name: Spool(context.arrays) for name in ("user", "item", "value", "time")}
    # Unlike a file's ids, these are never tidied: "7.0" stays "7.0".
    ids: dict[str, dict[str, int]] = {"user": {}, "item": {}}
    baskets = BasketWriter(context.arrays)
    for batch in batches:
        for name, known in ids.items():
            numbers = (known.setdefault(each, len(known)) for each in batch[name].to_list())
            columns[name].append(np.fromiter(numbers, np.int32, len(batch)))
        columns["value"].append(batch["value"].to_numpy())
        columns["time"].append(batch["time"].to_numpy())
        baskets.add(batch["basket"])
    if not ids["user"]:
        return None
    users, items, values, times = (column.whole() for column in columns.values())
    numbered, basket_ids = baskets.finish()
    cells = Cells(users, items, values, times if with_times else None, numbered)
    user_ids, item_ids = (id_array(list(known)) for known in ids.values())
    return assemble(cells, user_ids, item_ids, context, basket_ids=basket_ids)
