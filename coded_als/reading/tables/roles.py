"""Finds the user, item, value, time and basket columns in a table of ratings.

The user's overrides decide first, then the columns' names, and then their order. A role that rests
on the order alone must suit the column's content.
"""

from dataclasses import dataclass

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadContext, advice
from coded_als.reading.tables import names, suitability
from coded_als.reading.tables.names import Role
from coded_als.reading.tables.numbers import offer_weights
from coded_als.reading.tables.table import Table
from coded_als.schema.datasets import parse_weights


@dataclass(frozen=True)
class Roles:
    """The positions of the columns that are read."""

    user: int
    item: int
    value: int | None
    time: int | None
    kind: int | None = None  # the kind of each row's event, for a warning if a kind has no values
    basket: int | None = None
    clock: int | None = None  # the time of day, where `time` has only the day

    @property
    def positions(self) -> list[int]:
        return list(dict.fromkeys(n for n in vars(self).values() if n is not None))


def find_roles(table: Table, context: ReadContext) -> Roles:
    finder = _RoleFinder(table, context)
    user, item = finder.ids()
    value = finder.value(user, item)
    time = finder.time(user, item)
    clock = finder.clock()
    return Roles(user, item, value, time, finder.kind(), finder.basket(user), clock)


class _RoleFinder:
    """Gives out a table's columns one role at a time. A role of None has no column."""

    def __init__(self, table: Table, context: ReadContext) -> None:
        self._table, self._context = table, context
        self._roles: dict[str, int | None] = {}
        for role in ("user", "item", "value", "time", "basket"):
            if override := getattr(context.options, role):
                is_none = override == "none" and override not in (table.header or ())
                is_left_out = is_none and role not in ("user", "item")
                self._roles[role] = None if is_left_out else table.position(role, override)
        given = [n for n in self._roles.values() if n is not None] + list(table.dropped)
        if len(set(given)) < len(given):
            raise Problem(
                "two of user, item, value, time, basket and drop name the same column; give each "
                "its own"
            )
        if context.options.weights and "value" not in self._roles:
            self._roles["value"] = self._weighed(context.options.weights)
        roles: tuple[Role, ...] = ("user", "item", "value")
        for role in roles:
            self._find_by_name(role)
        self._settled = dict(self._roles)
        self._is_log = False  # whether a time stands before the ids, as in a log of events

    def ids(self) -> tuple[int, int]:
        table, guessed = self._table, [role for role in ("user", "item") if role not in self._roles]
        for role in guessed:
            usable = [n for n in self._free() if self._may_be_ids(n)]
            if not usable:
                raise Problem(
                    f"no column is left for the {role}; add one, or set {role} to the one that has "
                    f"them. {table.preview()}"
                )
            self._is_log |= any(n < usable[0] and table.columns[n].is_date for n in self._free())
            self._roles[role] = usable[0]
        user, item = self._roles["user"] or 0, self._roles["item"] or 0
        self._refuse_if_named_better()
        for role, own, other in (("user", user, item), ("item", item, user)):
            cells = table.column(own).filled
            if cells and all(cell.startswith('{"') for cell in cells):
                raise Problem(
                    f"the column {quoted(table.name(own))} holds objects; give the {role}'s id a "
                    "field of its own"
                )
            if role in guessed:
                self._judge_ids(role, own, other)
        return user, item

    def value(self, user: int, item: int) -> int | None:
        if "value" not in self._roles:
            find = self._value_with_header if self._table.header else self._value_without_header
            self._roles["value"] = find(user, item)
        return self._roles["value"]

    def time(self, user: int, item: int) -> int | None:
        table, ranked, given = self._table, [], self._roles.get("time")
        if given is not None and table.column(given).is_clock:
            self._roles["clock"] = given  # its date must stand in another column
        elif "time" in self._roles:
            return given
        for position in self._free():
            column, name = table.columns[position], table.title(position)
            is_named = names.is_event_time(name) and column.is_numeric and not column.is_stars
            is_named |= self._is_serial_date(position)
            if (is_named or column.is_date or column.is_timestamp) and not names.is_attribute(name):
                is_clock = ":" in column.filled[0][:3]  # a time of day, beside its date
                is_attribute = not names.is_time(name) and suitability.as_attribute(
                    column, table.column(user), table.column(item)
                )
                if not is_clock and not is_attribute:
                    ranked.append((not names.is_event_time(name), -column.distinct, position))
        self._roles["time"] = min(ranked)[2] if ranked else given
        return self._roles["time"]

    def clock(self) -> int | None:
        """Return the column of times of day that is nearest to a column of days."""
        table, time = self._table, self._roles["time"]
        if time is None or not table.column(time).is_days or table.column(time).is_clock:
            return None
        clocks = [
            n
            for n in self._free()
            if table.columns[n].is_clock
            and (names.is_clock(table.title(n)) if table.header else abs(n - time) == 1)
        ]
        nearest = min(clocks, key=lambda n: (abs(n - time), n < time), default=None)
        return self._roles.setdefault("clock", nearest)

    def kind(self) -> int | None:
        """Return the column that most likely says what kind of event a row is."""
        table = self._table
        if self._roles["value"] is None or self._context.options.weights:
            return None
        values = table.column(self._roles["value"]).cells

        def likeness(n: int) -> tuple[bool, bool]:
            cells = table.columns[n].cells
            rated = {kind for kind, value in zip(cells, values, strict=True) if value}
            return not rated.issuperset(cells), names.is_kind(table.title(n))

        kinds = [n for n in self._free() if suitability.is_kinds(table.columns[n])]
        kinds = [n for n in kinds if table.columns[n].is_text or names.is_kind(table.title(n))]
        return max(kinds, key=likeness, default=None)

    def basket(self, user: int) -> int | None:
        """Return the column with a basket's usual name."""
        if "basket" in self._roles:
            return self._roles["basket"]
        found = [n for n in self._free() if self._is_basket(n, user)]
        best = names.find("basket", [self._table.title(n) for n in found])
        return found[best[0]] if best else None

    def _is_basket(self, position: int, user: int) -> bool:
        table = self._table
        return bool(names.find("basket", [table.title(position)])) and suitability.could_be_baskets(
            table.columns[position], table.column(user)
        )

    def _named_better(self) -> dict[str, int]:
        """Return, for each id without a usual name, a column named like `user_pseudo_id`."""
        table, better = self._table, dict[str, int]()
        free = [n for n in table.candidates if n not in self._settled.values()]
        roles: tuple[Role, ...] = ("user", "item")
        for role in (role for role in roles if role not in self._settled):
            ranks = {n: names.hint(role, table.title(n)) for n in free if n not in better.values()}
            hinted = {n: rank for n, rank in ranks.items() if rank is not None}
            filled = [n for n in hinted if 2 * len(table.columns[n].filled) > len(table.body)]
            if own := [n for n in filled if n == self._roles.get(role)] or filled:
                better[role] = min(own, key=hinted.__getitem__)
        return better

    def _refuse_if_named_better(self) -> None:
        table, better = self._table, self._named_better()
        for role, rival in better.items():
            own = self._roles[role] or 0
            ours, theirs = table.column(own), table.column(rival)
            pairs = len(set(zip(ours.cells, theirs.cells, strict=True)))
            # Orders and customers can pair off in the first rows, and still be different things.
            is_order = names.is_order(table.title(own)) or ours.filled[0].startswith("#")
            is_the_same = pairs == ours.distinct == theirs.distinct and not is_order
            # In "follower, followed_user_id", the second column has a user's name but is the item.
            is_taken = rival in self._roles.values() and len(better) < 2
            if rival != own and not (is_the_same or is_taken):
                called, fitting = quoted(table.name(own)), quoted(table.name(rival))
                doubt = f"is called {called}, and {fitting} fits better"
                raise self._refusal(own, f"{role}s", doubt)

    def _find_by_name(self, role: Role) -> None:
        if role in self._roles:
            return
        taken, header = {*self._roles.values(), *self._table.dropped}, self._table.header or []
        found = names.find(role, ["" if n in taken else name for n, name in enumerate(header)])
        if len(found) > 1:
            raise Problem(
                f"columns {found} are all named like {quoted(header[found[0]])}; "
                f"set {role} to a position, such as {advice(**{role: found[0]})}"
            )
        if not found:
            return
        column, name = self._table.column(found[0]), header[found[0]]
        if role != "value" and column.is_mostly_absent and len(column.cells) > 5:
            raise Problem(
                f"the column {quoted(name)} is mostly {quoted(column.filled[0])}, which would be "
                f"one {role}; "
                f"set {role} to the column to use, this one or another. {self._table.preview()}"
            )
        # In German a note is a grade, and in English a remark.
        if names.plain(name) != "note" or (column.filled and column.is_numeric):
            self._roles[role] = found[0]

    def _weighed(self, weights: str) -> int:
        """Return the column that holds the words of `weights`."""
        words = {word.lower() for word in parse_weights(weights)}
        columns, taken = self._table.columns, {*self._roles.values(), *self._table.dropped}
        hits = {
            n: sum(c.lower() in words for c in columns[n].filled)
            for n in range(len(columns))
            if n not in taken
        }
        if not any(hits.values()):
            raise Problem(
                "no column holds the words of weights; set value to theirs. "
                f"{self._table.preview()}"
            )
        return max(hits, key=hits.__getitem__)

    def _free(self) -> list[int]:
        return [n for n in self._table.candidates if n not in self._roles.values()]

    def _is_serial_date(self, position: int) -> bool:
        name = self._table.title(position)
        is_named = names.is_time(name) or names.plain(name) in ("day", "when", "datum", "fecha")
        return is_named and self._table.columns[position].is_serial_date

    def _may_be_ids(self, position: int) -> bool:
        name = self._table.title(position)
        return position < self._table.own_width and not (
            names.is_time(name) or names.is_price(name) or self._table.columns[position].is_date
        )

    def _judge_ids(self, role: str, own: int, other: int) -> None:
        table, column = self._table, self._table.column(own)
        later = [table.columns[n] for n in self._free() if n > own]
        doubt = suitability.as_ids(column, later, table.column(other))
        if role == "item" and self._is_log and column.is_stars:
            doubt = doubt or "looks like ratings"
        if doubt:
            raise self._refusal(own, f"{role}s", doubt)
        if table.header or self._is_log:
            self._context.note(
                f"the {role} column was taken by position; set {role} to choose another"
            )

    def _value_with_header(self, user: int, item: int) -> int | None:
        """Return the first column that could hold values, when none has a value's usual name."""
        table, note, free = self._table, self._context.note, self._free()
        for position in free:
            column, name = table.columns[position], table.title(position)
            is_other = (
                names.is_time(name)
                or self._is_serial_date(position)
                or names.is_attribute(name)
                or (names.is_index(name) and position == 0)
            )
            if is_other or column.is_time or not column.is_numeric or position >= table.own_width:
                continue
            if names.is_place(name) or suitability.is_place(column, table.column(user)):
                break  # the rows list what is in each basket, and no later column rates it
            if names.is_price(name):
                note(
                    f"warning: {quoted(name)} was taken as the value, which is a guess: it looks "
                    "like a price, and a price is no rating. Set value=none to count purchases"
                )
                return position
            doubt = suitability.as_values(column, table.column(user), table.column(item))
            # "Order" or "invoice" can name a rank or an amount, but "basket" names only that.
            if (doubt or "basket" in names.words_of(name)) and self._is_basket(position, user):
                continue
            if doubt:
                raise self._refusal(position, "values", doubt)
            note(
                f"{quoted(name)} was taken as the value by position, which is a guess; set value "
                "to another, or value=none to count rows"
            )
            return position
        if free := [position for position in free if not table.columns[position].is_time]:
            unused = ", ".join(quoted(table.name(position)) for position in free[:6])
            note(f"each row counts as 1, and {unused} gave no value; set value to use a column")
        for position in free:
            if offer := offer_weights(table.columns[position].filled, table.column(item).cells):
                note(
                    f"to weigh the kinds in {quoted(table.name(position))}, set "
                    f"{advice(value=table.name(position))} {offer} with numbers of your own"
                )
                break
        return None

    def _value_without_header(self, user: int, item: int) -> int | None:
        table = self._table
        free = [n for n in self._free() if not table.columns[n].is_time]
        numeric = [n for n in free if table.columns[n].is_numeric]
        if not free:
            if self._free():
                self._context.note(
                    "each row counts as 1, since its other columns are times or ids; set value to "
                    "use one"
                )
            return None
        if not numeric:
            raise self._refusal(free[0], "values", "holds text")
        position, ids = numeric[0], (table.column(user), table.column(item))
        column = table.columns[position]
        doubt = suitability.as_values(column, *ids)
        if self._is_log:
            doubt = doubt or "could be anything in a log of events"
        if not column.is_stars and any(
            table.columns[n].is_stars and table.columns[n].distinct > 2 for n in numeric
        ):
            doubt = doubt or "looks less like ratings than a later one"
        if doubt:
            raise self._refusal(position, "values", doubt)
        if len(free) > 1 or suitability.as_attribute(column, *ids):
            self._context.note(
                f"column {position} was taken as the value, which is a guess; set value to "
                "another, or value=none to count rows"
            )
        return position

    def _refusal(self, position: int, role: str, doubt: str) -> Problem:
        """Return the error for a column that does not suit its role, with the likeliest roles."""
        table, columns, likely = self._table, self._table.columns, dict(self._settled)
        likely |= self._named_better() if role != "values" else {}
        free = [n for n in table.candidates if n not in likely.values()]

        def unlikeness(n: int) -> tuple[bool, ...]:
            is_doubted = n == position and role != "values"
            return (
                not self._may_be_ids(n),
                not columns[n].could_be_ids,
                is_doubted,
                suitability.is_kinds(columns[n]) and n != free[0],
            )

        if role == "values":
            likely |= {name: self._roles[name] for name in ("user", "item")}
        lacking = [name for name in ("user", "item") if name not in likely]
        likely |= zip(lacking, sorted(sorted(free, key=unlikeness)[: len(lacking)]), strict=True)
        ids = table.column(likely["user"] or 0), table.column(likely["item"] or 0)
        stars = (n for n in free if n not in likely.values() and columns[n].is_stars)
        clean = (n for n in stars if len(columns[n].numbers) == len(columns[n].filled))
        clean = (n for n in clean if n != position or role == "values" or not table.header)
        values = [
            n
            for n in clean
            if not (
                suitability.as_values(columns[n], *ids)
                or suitability.as_attribute(columns[n], *ids)
            )
        ]
        likely.setdefault("value", values[0] if values else None)
        named = {
            name: "none" if (n := likely[name]) is None else self._override_for(n)
            for name in ("user", "item", "value")
        }
        offer = (
            offer_weights(columns[position].filled, ids[1].cells) if doubt == "holds text" else None
        )
        weighing = ""
        if offer:
            weighing = ". To weigh its words, give that column as value, with weights such as "
            weighing += offer.removeprefix("weights=")
        if role == "values" and columns[position].is_numeric and likely["value"] != position:
            weighing = ". If it does hold the values, give its position as value"
        return Problem(
            f"column {position} would give the {role} by its position, but it {doubt}; name the "
            f"columns, for example with {advice(**named)}{weighing}. {table.preview()}"
        )

    def _override_for(self, position: int) -> str:
        """Return what names this column in an override. A header may hold numbers of its own."""
        is_unambiguous = self._table.find(str(position)) == position
        return str(position) if is_unambiguous else self._table.name(position)
