"""Carries a dataset's choice of columns over to a table that extends the dataset."""

from coded_als.reading.context import ReadAgain, ReadContext
from coded_als.reading.tables import names
from coded_als.reading.tables.table import Table
from coded_als.schema.datasets import Reading, parse_weights

MOST_REMEMBERED_COLUMNS = 200
_ROLES = "user", "item", "value", "time", "basket"


def carry_over(table: Table, context: ReadContext) -> None:
    """Add the dataset's choices to the context's options, where the user has made none."""
    earlier, options = context.earlier, context.options
    if not earlier or earlier.layout != "ratings" or options.layout in ("matrix", "lists"):
        return
    if earlier.grouping or context.reading.grouping:
        return
    _refuse_false_header(table, earlier, context)
    overrides = [override for role in _ROLES if (override := getattr(options, role))]
    taken, carried = {*map(table.find, overrides), *table.dropped}, dict[str, str]()
    # If the user picks columns of a file without a header, its layout differs from the dataset's.
    for role in _ROLES if table.header or not (options.user or options.item) else ():
        position = _position(table, earlier, getattr(earlier, role))
        if not getattr(options, role) and position is not None and position not in taken:
            carried[role] = table.name(position)
    if options.weights:
        carried.pop("value", None)  # the words show which column is meant
    elif not (earlier.value or options.value) and _has_no_new_column(table, earlier):
        carried["value"] = "none"
    elif earlier.weights and _has_words(table, earlier, options.value or carried.get("value")):
        carried["weights"] = earlier.weights
    if not (earlier.basket or options.basket) and _has_no_new_column(table, earlier):
        carried["basket"] = "none"
    if earlier.decimal and not options.decimal and context.reading.delimiter == earlier.delimiter:
        carried["decimal"] = earlier.decimal
    context.options, context.carried = options.model_copy(update=carried), frozenset(carried)


def _refuse_false_header(table: Table, earlier: Reading, context: ReadContext) -> None:
    """Read again without a header, if the dataset had none and this one names no columns."""
    is_guessed = table.header and not table.grid.names and context.options.header is None
    is_alike = earlier.header is False and table.width == len(earlier.columns)
    if is_guessed and is_alike and not names.find("user", table.header or []):
        raise ReadAgain(header=False)


def _position(table: Table, earlier: Reading, name: str | None) -> int | None:
    """Return where the table has the dataset's column of this name."""
    if name is None:
        return None
    if table.header:
        return table.named(name) if earlier.header else None
    if earlier.columns:
        is_alike = table.width == len(earlier.columns) and name in earlier.columns
        return earlier.columns.index(name) if is_alike else None
    return None if earlier.header else table.find(name)  # an earlier release noted no columns


def _has_no_new_column(table: Table, earlier: Reading) -> bool:
    if table.header:
        return set(table.header) <= set(earlier.columns)
    return table.width == len(earlier.columns)


def _has_words(table: Table, earlier: Reading, value: str | None) -> bool:
    """Return whether the value column is the one that the dataset weighed, and holds its words."""
    position = table.find(value) if value else None
    if position is None or position != _position(table, earlier, earlier.value):
        return False
    column = table.column(position)
    return (
        not column.is_numeric or set(column.filled) <= parse_weights(earlier.weights or "").keys()
    )
