"""Puts the cells that were set by PATCH into an item table, for training and for serving.

A change that is older than an uploaded table gives way to it, in the cells that the table has.
"""

from collections.abc import Iterable

import numpy as np

from coded_als.base.texts import id_array, joined, rows_in
from coded_als.catalog.table import Catalog
from coded_als.recommenders.recommender import Recommender
from coded_als.training.attributes import Table
from common.serving.log import Cell


def table_with_cells(
    uploaded: Table | None, cells: Iterable[Cell], uploaded_at: int
) -> Table | None:
    """Return the table that a job trains with. The model then has all changes up to its upload."""
    if not (cells := list(cells)):
        return uploaded
    ids, table = uploaded or (id_array([]), Catalog.empty(0))
    items = id_array([item for _, item, _, _ in cells])
    own, covered = len(ids), _columns_of(table, cells)
    ids = joined(ids, np.unique(items[rows_in(ids, items) < 0]))
    changes = (
        (row, column, text)
        for row, (position, _, column, text) in zip(
            rows_in(ids, items).tolist(), cells, strict=True
        )
        if position > uploaded_at or row >= own or column not in covered
    )
    rows = np.arange(len(ids))
    return ids, table.with_rows(np.where(rows < own, rows, -1)).with_cells(changes)


def model_with_cells(
    model: Recommender, trained: Recommender, cells: Iterable[Cell], uploaded_at: int
) -> Recommender:
    """Return a model with more cells. It is `trained` with any earlier ones."""
    cells = list(cells)
    covered = _columns_of(trained.catalog, cells)
    if not (cells := [each for each in cells if each[0] > uploaded_at or each[2] not in covered]):
        return model
    _, items, columns, texts = zip(*cells, strict=True)
    rows = model.items.rows(items)
    if model.attribute_names and (rows < 0).any():  # any item of the table is the model's
        strangers = id_array(model.items.unknown(items))
        new = strangers[rows_in(model.item_ids, strangers) < 0].tolist()
        # Ties go by row, so the rows must not depend on the order in which the cells came.
        model = model.with_items(new, sorted_from=len(trained.item_ids))
        rows = rows_in(model.item_ids, id_array(items))
    before = model.catalog or Catalog.empty(len(model.item_ids))
    table = before.with_cells(zip(rows.tolist(), columns, texts, strict=True))
    if table is before:
        return model
    model, is_changed = model.with_catalog(table), np.zeros(len(model.item_ids), bool)
    for name in model.attribute_names:
        is_changed |= table.cells[:, table.find(name)] != before.cells[:, before.find(name)]
    return model.with_attributes_of(np.flatnonzero(is_changed))


def _columns_of(table: Catalog | None, cells: list[Cell]) -> set[str]:
    """Return the cells' columns that the table has."""
    names = {column for _, _, column, _ in cells}
    return {name for name in names if table and table.find(name) is not None}
