"""Finds a table's layout: "ratings", with a row for each rating, or "matrix", one for each user.

The thresholds here are rules of thumb, and the `layout` option overrules them.
"""

from collections.abc import Sequence

from coded_als.base.errors import Problem
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.table import Table
from coded_als.schema.datasets import Layout, ReadOptions


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Return the layout that the options, names and values point to, or refuse if it is unclear."""
    if options.layout:
        return "matrix" if options.layout == "matrix" else "ratings"
    has_baskets = options.basket not in (None, "none")
    if options.user or options.item or options.value or options.weights or has_baskets:
        return "ratings"
    if options.row_labels is not None:
        return "matrix"
    header = [name for n, name in enumerate(table.header or []) if n not in table.dropped]
    columns = [column for n, column in enumerate(table.columns) if n not in table.dropped]
    if layout := _judged(columns, header):
        return layout
    could_be_lists = (
        not header
        and columns[0].is_unique
        and not any(c.is_stars or c.has_fractions for c in columns[1:])
    )
    listed = ", or layout=lists if each row is a user and their items" if could_be_lists else ""
    raise Problem(
        f"the {table.width - len(table.dropped)} columns could be user, item, rating and more, or "
        f"those of a matrix; set layout=ratings or layout=matrix{listed}. {table.preview()}"
    )


def _judged(columns: list[Column], header: Sequence[str]) -> Layout | None:
    if names.names_a_pair(header):
        return None if _is_named_by_chance(columns, header) else "ratings"
    while len(columns) > 2 and not columns[-1].filled and not "".join(header[len(columns) - 1 :]):
        columns = columns[:-1]  # after a delimiter that ends each line
    if len(columns) == 2 and columns[1].list_mark:
        return "ratings"
    if len(columns) < 2 or not all(column.is_numeric for column in columns[1:]):
        return "matrix" if _has_text_beside_a_matrix(columns, header) else "ratings"
    while len(header) > 3 and all(map(names.is_index, header[:2])) and columns[1].is_unique:
        columns, header = columns[1:], header[1:]  # saved with its index more than once
    first = columns[0]
    is_indexed = names.is_index(header[0]) and first.is_unique if header else first.is_counter
    if is_indexed and first.is_numeric and _follow_an_index(columns[1:], header[1:]):
        return "ratings"
    if is_indexed and first.is_numeric and _is_unnamed_frame(columns[1:], header[1:]):
        return _of_unnamed_frame(columns[1:])
    if header and not header[0]:
        return "matrix"
    return _by_values(columns, header)


def _is_unnamed_frame(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether these are a frame's columns 0, 1 and maybe 2, with ids in the first two."""
    count = len(columns) - (len(columns) > 3 and columns[-1].is_time)
    is_counted = bool(header) and list(header) == [str(n) for n in range(len(columns))]
    return is_counted and count in (2, 3) and all(column.could_be_ids for column in columns[:2])


def _of_unnamed_frame(columns: list[Column]) -> Layout | None:
    """Return the layout of such a frame. Only small numbers throughout can be a matrix."""
    users, items, *rest = columns
    if not (users.is_stars and items.is_stars) or any(c.has_fractions or c.is_time for c in rest):
        return "ratings"
    has_repeats = len(set(zip(users.cells, items.cells, strict=True))) < len(users.cells)
    return "matrix" if has_repeats or users.is_unique else None


def _is_named_by_chance(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether a header that names a user and an item may still belong to a matrix.

    A film called "Hotel" looks like an item column by its name, but its values are like all the
    others.
    """
    first, *rest = columns
    named = max(names.find("user", header)[0], names.find("item", header)[0])
    if len(rest) < 4 or len(first.cells) < 4 or not first.is_unique or names.is_index(header[0]):
        return False
    if not all(column.is_numeric and not column.is_time for column in rest):
        return False
    others = [column for n, column in enumerate(rest, 1) if n != named]
    is_alike = named >= len(columns) or columns[named].largest <= 2 * max(c.largest for c in others)
    return is_alike and (len(header) > 8 or not names.find("value", header))


def _has_text_beside_a_matrix(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether a table with a text column is a labelled matrix.

    It is if several columns hold values, and the first two cannot both be ids.
    """
    values = [column for column in columns if column.is_numeric and not column.is_time]
    labelled = any(c.is_unique and (c.is_text or c is columns[0]) for c in columns)
    no_ids = not all(column.could_be_ids for column in columns[:2])
    return (
        bool(header) and len(values) > 2 and labelled and no_ids and not names.find("value", header)
    )


def _follow_an_index(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether these columns, which follow row numbers, are plainly user, item and rating."""
    if not 3 <= len(columns) <= 8 or not all(column.could_be_ids for column in columns[:2]):
        return False
    outgrown = columns[1].largest > 2 * columns[2].largest and not columns[0].is_unique
    outgrown |= columns[2].is_stars and not any(column.is_stars for column in columns[:2])
    return outgrown or bool(names.find("value", header))


def _by_values(columns: list[Column], header: Sequence[str]) -> Layout | None:
    """Return the layout that a table's numbers suggest, or None if both are likely.

    All columns but the first must be numeric.
    """
    first, second, *rest = columns
    if len(columns) <= 8 and (
        names.find("value", header) or second.is_timestamp or any(c.is_time for c in rest)
    ):
        return "ratings"
    # A matrix's columns resemble each other. A column of ids does not resemble one of ratings.
    sizes = [
        "stars" if c.is_stars else "ids" if c.could_be_ids and c.largest > 100 else ""
        for c in columns[:3]
    ]
    is_listed = first.could_be_ids and not first.is_unique and len(first.cells) > 7
    if is_listed and len(columns) <= 8 and sizes[1:3] == ["stars", "ids"] and second.has_fractions:
        return "ratings"
    if len(columns) > 8 and sizes[:3] == ["ids", "ids", "stars"]:
        return None
    if not second.could_be_ids or (first.is_numeric and not first.could_be_ids):
        return "matrix"
    has_labels = bool(header) and first.is_unique
    if not first.is_numeric and not first.is_unique:
        return "ratings"
    # In a matrix the second column is like the rest. Item ids soon outgrow any rating.
    alike = bool(rest) and second.largest <= 2 * max(column.largest for column in rest)
    alike = alike or not all(column.could_be_ids for column in rest[1:])
    if len(columns) <= 3:
        return None if has_labels and alike else "ratings"
    if len(columns) > 8:
        return "matrix"
    if alike:
        return "matrix" if has_labels or not first.is_numeric else None
    return "ratings"
