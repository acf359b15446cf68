"""Reads anyone's recommendations, for `Model.compare`."""

import re

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import ApiError
from coded_als.base.texts import id_array
from coded_als.evaluation.comparison import Lists
from coded_als.model.export import FORMULA
from coded_als.reading import read_here

_GUARDED = re.compile("'" + FORMULA.removeprefix("^"))
_PLACES = "place", "rank", "position"  # a column of this name gives the order, from low to high


def read_lists(data: object) -> Lists:
    """Return the lists in a table of user and item. An item that a list repeats counts once."""
    if callable(read := getattr(data, "read", None)):  # it may have to be read twice
        data = content if isinstance(content := read(), bytes) else content.encode()
    try:
        table, reading, _ = read_here(data, {"value": "none", "ordered": True})
        column = next((name for name in reading.columns if name.strip().lower() in _PLACES), None)
        if column:
            roles = {"user": reading.user, "item": reading.item, "value": column}
            table, _, _ = read_here(data, roles | {"ordered": True})
    except ApiError as error:
        raise ApiError(
            error.status, f"in the lists, which need the columns user and item: {error}"
        ) from None
    events, (users, items) = table.events, table.matrix.shape
    if events.times is None:
        raise ApiError(422, "the lists are a matrix; give a table of user and item, best first")
    cells = events.cells
    rows = np.arange(users).repeat(np.diff(cells.indptr))
    order = np.lexsort((events.times, cells.data, rows))
    order = order[np.sort(np.unique((rows * items + cells.indices)[order], return_index=True)[1])]
    starts = np.searchsorted(rows[order], np.arange(users + 1))
    return Lists(
        _unguarded(table.user_ids), _unguarded(table.item_ids), starts, cells.indices[order]
    )


def _unguarded(ids: Array) -> Array:
    """Return ids without the apostrophe that an export puts before a spreadsheet's formula."""
    names = ids.tolist()
    given = set(names)
    return id_array([n[1:] if _GUARDED.match(n) and n[1:] not in given else n for n in names])
