"""Finds the user, item and value columns in a table of ratings."""

from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.tables import names
from coded_als.internal.reading.tables.layout import Table
from coded_als.internal.reading.tables.names import Role


def find_roles(table: Table, context: ReadContext) -> tuple[int, int, int | None]:
    """Return the positions of the user, item and value columns. The last may be None.

    The user's overrides decide first, then the columns' names, and then their order.
    """
    options, header = context.options, list(table.header or [])
    wishes: dict[Role, str | None] = {
        "user": options.user,
        "item": options.item,
        "value": options.value,
    }
    no_value = options.value == "none" and "none" not in header
    if no_value:
        del wishes["value"]
    roles = {role: _given(role, wish, table) for role, wish in wishes.items() if wish}
    if len(set(roles.values())) < len(roles):
        raise Problem("two of user, item and value name the same column; give each its own")

    for role in [role for role in wishes if role not in roles]:
        unused = ["" if n in roles.values() else name for n, name in enumerate(header)]
        found = names.find(role, unused)
        if len(found) > 1:
            name = quoted(header[found[0]])
            raise Problem(f"columns {found} are all named like {name}; set {role} to a position")
        if found:
            roles[role] = found[0]

    free = [position for position in _candidates(table) if position not in roles.values()]
    for role in ("user", "item"):
        if role not in roles:
            free = [n for n in free if not (header and names.is_time(header[n]))]
            if not free:
                raise Problem(f"no column is left for the {role}; set {role}, or delimiter")
            roles[role] = free.pop(0)
            if header:
                context.note(
                    f"the {role} column was taken by position; set {role} to choose another"
                )
    if "value" not in roles and not no_value:
        return roles["user"], roles["item"], _unnamed_value(table, free, context)
    return roles["user"], roles["item"], roles.get("value")


def _given(role: Role, wish: str, table: Table) -> int:
    """Return the position of the column that an override gives by name or by position."""
    header = list(table.header or [])
    if wish in header:
        return header.index(wish)
    if wish.isdecimal() and len(wish) < 10 and int(wish) < table.width:
        return int(wish)
    plain = [names.plain(name) for name in header]
    if names.plain(wish) in plain:
        return plain.index(names.plain(wish))
    columns = ", ".join(map(quoted, header[:20])) or f"0 to {table.width - 1}, without names"
    raise Problem(f"{role}={quoted(wish)} is no column; they are {columns}")


def _candidates(table: Table) -> list[int]:
    """Return the positions of all columns but the empty ones and the row numbers."""
    columns, header = table.columns, table.header
    positions = [position for position, column in enumerate(columns) if column.filled]
    if len(positions) < 3:
        return positions
    if header:
        index = positions[0]
        is_index = names.is_index(header[index]) and columns[index].is_unique
        # A bare "id" may be the user's, unless enough columns remain without it.
        is_index &= not header[index] or len(positions) > 3 or names.names_a_pair(header)
    else:
        timeless = [position for position in positions if not columns[position].is_time]
        is_index = len(timeless) > 3 and len(table.body) > 2 and columns[positions[0]].is_counter
    return positions[is_index:]


def _unnamed_value(table: Table, free: list[int], context: ReadContext) -> int | None:
    """Return the first free column that could hold the values, or None."""
    for position in free:
        column, name = table.columns[position], table.header[position] if table.header else ""
        if column.is_time or names.is_time(name):
            continue
        if not table.header:
            return position
        is_id = names.plain(name).endswith("id") or (names.is_index(name) and position == 0)
        if column.is_numeric and not is_id:
            context.note(
                f"{quoted(name)} was taken as the value by position; set value to another, or none"
            )
            return position
    if free:
        unused = ", ".join(quoted(table.name(position)) for position in free[:6])
        context.note(f"each row counts as 1, and {unused} went unused; set value to use a column")
    return None
