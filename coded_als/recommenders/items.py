"""Picks a model's items: by filters, and by title."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.caches import recent
from coded_als.base.errors import CodedALSError, UnknownId
from coded_als.base.ids import as_id, as_ids
from coded_als.catalog.table import Catalog
from coded_als.catalog.words import name_of, words_of
from coded_als.recommenders.controls import Boost, Caps
from coded_als.recommenders.filters import Filters, Where
from coded_als.recommenders.recommender import Recommender

_Kept = TypeVar("_Kept")
_MOST_FILTERS_KEPT = 32
_NUMERAL = re.compile(r"\d+|i{2,3}|iv|vi{0,3}|ix|x")


class Items:
    """Answers which rows of one model's items a request means."""

    def __init__(self, model: Recommender) -> None:
        self._model = model
        self._unknown = np.flatnonzero(~model.is_known_item)
        self._filters = recent(_MOST_FILTERS_KEPT)

    def barred(self, filters: Filters) -> tuple[Array, list[str]]:
        """Return the rows that these filters rule out, and the candidates that are unknown."""
        model, parts, unknown = self._model, [self._unknown], []
        if where := filters["where"]:
            parts = [self._kept("where", where, partial(self._ruled_out, where))]
        if (candidates := filters["candidates"]) is not None:
            names = as_ids(candidates)
            parts.append(
                np.flatnonzero(~np.isin(np.arange(len(model.item_ids)), model.items.rows(names)))
            )
            unknown = model.items.unknown(names)
        if excluded := as_ids(filters["exclude"]):
            rows = model.items.rows(excluded)
            parts.append(rows[rows >= 0])
        return parts[0] if len(parts) == 1 else np.concatenate(parts), unknown

    def controls(self, filters: Filters) -> tuple[Boost | None, Caps | None]:
        """Return what these filters' `boost` and `at_most` come to."""
        rules, most, boost, caps = filters["boost"], filters["at_most"], None, None
        if rules:
            boost = self._kept("boost", rules, lambda: Boost(rules, self._matching))
        if most:
            caps = self._kept("at_most", most, lambda: Caps(most, self._catalog("at_most")))
        return boost, caps

    def found(self, query: str) -> list[Array]:
        """Return the rows that a search finds, in tiers from the best match; each by popularity."""
        counts, is_known = self._model.item_counts, self._model.is_known_item
        by_id = [row for row in self._model.items.rows([query]).tolist() if row >= 0]
        tiers = [by_id, *(self._model.catalog.search(query) if self._model.catalog else [])]
        known = (
            [row for row in tier if is_known[row] and (tier is by_id or row not in by_id)]
            for tier in tiers
        )
        return [np.array(sorted(tier, key=lambda row: -counts[row])) for tier in known if tier]

    def row(self, item: object) -> int:
        """Return the row of the item with this id, or else of the one item with such a title."""
        model, query = self._model, as_id(item)
        if not model.catalog or not model.items.unknown([query]):
            return model.items.row(query)
        # Take the best tier before dropping unknown items, so that no looser match replaces one.
        tier, rows = next(((n, t) for n, t in enumerate(model.catalog.search(query)) if t), (0, []))
        rows = sorted(
            (row for row in rows if model.is_known_item[row]),
            key=lambda row: -model.item_counts[row],
        )
        titles = dict(zip(rows, model.titles(np.array(rows, int)) or [], strict=False))
        is_title = not self._is_like_an_id(query)
        if (
            is_title
            and len(rows) == 1
            and (tier < 2 or _can_stand_for(query, titles[rows[0]] or ""))
        ):
            return rows[0]
        listed = ", ".join(f"{str(model.item_ids[row])!r} ({titles[row]})" for row in rows[:5])
        if is_title and len(rows) > 1:
            raise UnknownId(
                f"{len(rows):,} titles match {query!r:.80}; give one's id, such as {listed}"
            )
        raise UnknownId(
            f"no item of this model's training has the id or the title {query!r:.80}"
            + (f"; the nearest is {listed}" if rows else "")
        )

    def share_one_user(self, item: int, rows: Array) -> Array:
        """Return which of the items in `rows` have only one user, who also has `item`.

        Such an item's vector comes from that user's alone, so its likeness to `item` says nothing.
        """
        model, found = self._model, np.zeros(len(rows), bool)
        if (model.item_counts[rows] == 1).any():
            items, users = self._sole_users
            near = np.unique(users[np.isin(items, rows)]).tolist()
            sharing = [user for user in near if item in model.history(user).items]
            found = np.isin(rows, items[np.isin(users, sharing)])
        return found

    @cached_property
    def _sole_users(self) -> tuple[Array, Array]:
        """The rows of the items that have exactly one entry, and the row of each one's user."""
        is_lone, entries = self._model.item_counts == 1, self._model.history_items
        parts = panels(len(entries), 1, 1 << 20)
        found = [part.start + np.flatnonzero(is_lone[entries[part]]) for part in parts]
        places = np.concatenate([np.zeros(0, int), *found])
        return entries[places], np.searchsorted(self._model.history_starts, places, "right") - 1

    def _is_like_an_id(self, query: str) -> bool:
        """Return whether this differs from some ids in its digits alone, and so is meant as one."""
        ids = self._model.item_ids
        shapes = {re.sub(r"\d+", "0", each) for each in ids[:: 1 + len(ids) // 100].tolist()}
        return any(map(str.isdigit, query)) and re.sub(r"\d+", "0", query.strip()) in shapes

    def _ruled_out(self, where: Where) -> Array:
        return np.flatnonzero(~self._matching(where) | ~self._model.is_known_item)

    def _matching(self, where: Where) -> Array:
        if not isinstance(where, Mapping):
            raise CodedALSError(
                "where must give a value for each column, as in {'genres': 'Western'}"
            )
        return self._catalog("where").matching(where)

    def _catalog(self, asker: str) -> Catalog:
        if not self._model.catalog:
            raise CodedALSError(
                f"{asker} needs an item table, and this model has none; train with `--items FILE`, "
                "or set cells by PATCH /v1/datasets/{name}/items"
            )
        return self._model.catalog

    def _kept(self, name: str, given: object, make: Callable[[], _Kept]) -> _Kept:
        """Return what `make` does for this filter, from the cache if it was asked for lately."""
        key = repr(given)  # which for an array or an iterator would be incomplete
        is_key = len(key) < 1000 and _is_plain(given)
        return self._filters((name, key), make) if is_key else make()


def _can_stand_for(query: str, title: str) -> bool:
    """Return whether a query with some of a title's words means it, and not a sibling."""
    wanted, own = set(words_of(query)), name_of(title)
    if not wanted <= set(words_of(title)) or all(map(str.isdecimal, wanted)):
        return False
    left = [word for word in own if word not in wanted]
    has_number = any(map(_NUMERAL.fullmatch, wanted.intersection(own)))
    # "Toy Story" is not "Toy Story 2", and "Phone 15" is not "Phone 15 Pro".
    is_series = not wanted.isdisjoint(own[:1]) and any(map(_NUMERAL.fullmatch, left))
    return not (is_series or (has_number and left))


def _is_plain(given: object) -> bool:
    if isinstance(given, dict | list):
        return all(map(_is_plain, given.values() if isinstance(given, dict) else given))
    return isinstance(given, str | int | float)
