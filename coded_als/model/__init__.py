"""`Model`: recommendations and scores from a trained model of any kind, with no cluster."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self, Unpack

import numpy as np

from coded_als import remote
from coded_als.api import (
    Audience,
    Comparison,
    Evaluation,
    Explanation,
    ItemList,
    Neighbours,
    PastEvent,
    Predictions,
    Recommendations,
    Reranked,
    SignalPart,
)
from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError, UnknownId
from coded_als.base.files import replacing
from coded_als.base.ids import as_id, as_ids
from coded_als.evaluation import metrics
from coded_als.kernels.top import Ranked, check_page
from coded_als.model.audience import best_users
from coded_als.model.histories import Visitor, known_visitor, visitor_of, with_cart
from coded_als.recommenders import recommender
from coded_als.recommenders.files import from_arrays, load_model, save_model, to_arrays
from coded_als.recommenders.filters import (
    Filters,
    Id,
    ItemFilters,
    RerankFilters,
    UserFilters,
    listing_filters,
    with_defaults,
)
from coded_als.recommenders.items import Items
from coded_als.recommenders.ranking import Directions, Ranker
from coded_als.recommenders.recommender import Recommender

if TYPE_CHECKING:
    import polars

History = Mapping[Any, float | None] | Iterable[Id | Mapping[str, Any] | PastEvent]

_FIRST_ROW = np.zeros(1, np.intp)


class Model:
    """A trained model, ready to serve. `learn`, `fit`, `tune` and `load` make one.

    Rows of `user_factors` and `item_factors` follow `user_ids` and `item_ids`. `options`, `loss`
    and `metrics` are those of the job. Ids are text; 196 stands for "196".
    """

    __module__ = "coded_als"  # so that pickles name no private module

    def __init__(self, parts: Recommender) -> None:
        self._data = data = parts
        # Users are looked up here. A served model swaps in users refitted to their new events.
        self._of_users = data
        self.user_ids, self.item_ids = data.user_ids, data.item_ids
        self.user_factors, self.item_factors = data.user_vectors, data.item_vectors
        self.options = data.training.options
        self.loss, self.metrics = data.training.loss, data.training.metrics
        self._user_directions = Directions(self.user_factors)
        self._item_directions = Directions(self.item_factors)
        self._items = Items(data)

    def __repr__(self) -> str:
        size = f"{len(self.user_ids):,} users × {len(self.item_ids):,} items"
        return f"<Model: {self._data.description}, {size}>"

    def __getstate__(self) -> dict[str, Array]:
        """Return what a model file holds, so that a pickle too opens in later releases."""
        return {name: np.asarray(array) for name, array in to_arrays(self._data).items()}

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        Model.__init__(self, from_arrays(arrays))

    @classmethod
    def load(cls, path: str | PathLike[str] | BinaryIO) -> Self:
        """Read a model from a file that `save` or `coded-als fit` wrote."""
        return cls(load_model(path))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to exactly this path, whole or not at all."""
        save_model(self._data, Path(path))

    @listing_filters
    def recommend(self, user: Id, n: int = 10, **filters: Unpack[Filters]) -> Recommendations:
        """Return the user's n best items, or fewer if the filters leave fewer.

        An unknown user gets the most-rated items, and `known` is false. `where` keeps the items
        with these values in the item table, such as {"genres": "Western", "price": {"lt": 10}}.
        `offset` skips the best. `variety`, from 0 to 1, trades score for unlike items. `boost`,
        such as [{"where": {"brand": "Acme"}, "by": 2}], lifts or sinks items. `at_most`, such as
        {"brand": 2}, limits how many may share a value.
        """
        return self.recommend_many([user], n, **filters)[0]

    @listing_filters
    def recommend_many(
        self, users: Iterable[Id], n: int = 10, **filters: Unpack[Filters]
    ) -> list[Recommendations]:
        """Return what `recommend` would for each user, much faster than a call for each."""
        names = as_ids(users)
        rows = self._of_users.users.rows(names)
        ranker, unknown = self._ranker(n, self._filters(filters, Filters))
        if len(names) == 1 and rows.item() >= 0:  # a fast path, with the same result
            [(items, scores, titles)] = self._lists(ranker.batch(self._of_users, rows))
            return [Recommendations(names[0], items, scores, True, unknown, titles)]
        batches = ranker.users(self._of_users, rows[rows >= 0])
        lists = (each for ranked in batches for each in self._lists(ranked))
        results, none_seen = [], [rows[:0]]
        for name, known in zip(names, (rows >= 0).tolist(), strict=True):
            items, scores, titles = next(lists if known else self._lists(ranker.popular(none_seen)))
            results.append(Recommendations(name, items, scores, known, list(unknown), titles))
        return results

    @listing_filters
    def recommend_for_history(
        self, history: History, n: int = 10, **filters: Unpack[Filters]
    ) -> Recommendations:
        """Return the n best items for a new user, without retraining.

        `history` is {item: value}, or a list of items that the user liked. Those count as 1, or as
        the highest rating if the model predicts ratings; and so does a value of None. Both forms
        are in order, oldest first. A list may name an item several times, and may have events such
        as {"item": "318", "time": "2026-01-31T12:00:00Z", "value": 2}.
        """
        visitor = visitor_of(self._data, history)
        return self._for_visitor(self._data, None, visitor, n, self._filters(filters, Filters))

    @listing_filters
    def recommend_for_cart(
        self,
        cart: Iterable[Id],
        n: int = 10,
        user: Id | None = None,
        *,
        history: History | None = None,
        **filters: Unpack[Filters],
    ) -> Recommendations:
        """Return the n best items to go with a cart: for a user, for a history, or for nobody.

        A cart of one item gives what is bought together with it. The cart's items are left out.
        """
        if user is not None and history is not None:
            raise CodedALSError("give a cart's user or its history, and not both")
        name, items = None if user is None else as_id(user), as_ids(cart)
        if name is None:
            visitor = visitor_of(self._data, [] if history is None else history)
        else:
            visitor = known_visitor(self._of_users, self._of_users.users.rows([name]).item())
        given, own = self._filters(filters, Filters), visitor_of(self._data, items)
        given["exclude"] = [*as_ids(given["exclude"]), *items]
        model = self._data.for_carts() if len(own.entries.items) else self._data
        return self._for_visitor(model, name, with_cart(visitor, own), n, given)

    @listing_filters
    def rerank(
        self,
        user: Id | None = None,
        items: Iterable[Id] = (),
        *,
        history: History | None = None,
        cart: Iterable[Id] | None = None,
        **filters: Unpack[RerankFilters],
    ) -> Reranked:
        """Return these items in the best order for a user, a history or a cart.

        Seen items stay. Those that the model does not know come last, in the order given.
        """
        if cart is None and (user is None) == (history is None):
            raise CodedALSError("give either user or history")
        names, given = list(dict.fromkeys(as_ids(items))), self._filters(filters, RerankFilters)
        in_cart, n = None if cart is None else as_ids(cart), len(names) or 1
        given["exclude"] = [*as_ids(given["exclude"]), *(in_cart or ())]
        given["candidates"], given["include_seen"] = names, True
        if in_cart is not None:
            found = self.recommend_for_cart(in_cart, n, user, history=history, **given)
        elif user is None:
            found = self.recommend_for_history([] if history is None else history, n, **given)
        else:
            found = self.recommend(user, n, **given)
        rows, listed = self._data.items.rows(names), {*found.items, *given["exclude"]}
        stays = ((rows < 0) | ~np.isin(rows, self._items.barred(given)[0])).tolist()
        rest = [name for name, own in zip(names, stays, strict=True) if own and name not in listed]
        titles = None if found.titles is None else [*found.titles, *[None] * len(rest)]
        scores = [*found.scores, *[None] * len(rest)]
        return Reranked(items=found.items + rest, scores=scores, known=found.known, titles=titles)

    def audience(self, item: Id, n: int = 10, *, include_seen: bool | None = None) -> Audience:
        """Return the n users with the highest scores for an item, given by its id or its title.

        Those who have had it are left out, unless `include_seen` or the model's `repeats` is true.
        """
        check_page(n, 0)
        row, seen = (
            self._items.row(item),
            self._data.repeats if include_seen is None else include_seen,
        )
        best = dict(best_users(self._everyone(), row, n, include_seen=seen))
        return Audience(item=str(self.item_ids[row]), users=[*best], scores=[*best.values()])

    @listing_filters
    def export(
        self,
        path: str | PathLike[str],
        n: int = 10,
        *,
        raw: bool = False,
        table: str | None = None,
        progress: Callable[[int, int], None] | None = None,
        **filters: Unpack[UserFilters],
    ) -> None:
        """Write user, place, item and score for every known user, as `.csv` or `.parquet`.

        Any titles come last. In CSV, text that a spreadsheet would run as a formula gets an
        apostrophe in front, unless `raw`. `path` may be an s3:// address, or a postgresql:// one
        with `table`. `progress` is told how many users are done, and of how many.
        """
        is_table = remote.is_table(path)
        format = "csv" if is_table else Path(path).suffix.lower()[1:]
        if table and not is_table:
            raise CodedALSError("table names a database's table; give its postgresql:// address")
        if format not in ("csv", "parquet"):
            raise CodedALSError(f"cannot tell the format of {path}; end it in .csv or .parquet")
        has_titles = self._data.titles(np.zeros(0, int)) is not None
        is_remote = remote.is_remote(path)
        with (
            remote.sink(str(path), table, has_titles)
            if is_remote
            else replacing(Path(path)) as file
        ):
            self.write_recommendations(
                file, format, n, raw=raw or is_table, progress=progress, **filters
            )

    @listing_filters
    def write_recommendations(
        self,
        file: BinaryIO,
        format: str = "csv",
        n: int = 10,
        *,
        raw: bool = False,
        progress: Callable[[int, int], None] | None = None,
        **filters: Unpack[UserFilters],
    ) -> None:
        """Do what `export` does, to an open file that need not be seekable."""
        from coded_als.data.parquet import write_frames  # imports Polars
        from coded_als.model import export

        ranker = self._ranker_for_all(n, filters)
        if format not in ("csv", "parquet"):
            raise CodedALSError(f"the format must be csv or parquet, not {format!r}")
        write = partial(export.write_csv, raw=raw) if format == "csv" else write_frames
        write(export.frames_of(self._data, ranker, self._everyone(), progress), file)

    @listing_filters
    def to_frame(
        self, users: Iterable[Id] | None = None, n: int = 10, **filters: Unpack[UserFilters]
    ) -> "polars.DataFrame":
        """Return the rows of `export` as a Polars frame, for all known users or for these.

        Unknown users are left out, with a warning.
        """
        from coded_als.model import export

        groups = self._everyone()
        if users is not None:
            names = as_ids(users)
            rows = self._data.users.rows(names)
            groups = iter([(self._data, rows[rows >= 0])])
            _warn_of_unknown("users", self._data.users.unknown(names), stacklevel=3)
        ranker = self._ranker_for_all(n, filters)
        return export.joined(export.frames_of(self._data, ranker, groups))

    def predict(self, users: Iterable[Id], items: Iterable[Id]) -> Predictions:
        """Return the score of each (user, item) pair, or None where either is unknown.

        An explicit model's scores are clipped to the range of its training ratings.
        """
        users, items = as_ids(users), as_ids(items)
        if len(users) != len(items):
            raise CodedALSError(f"there are {len(users)} users and {len(items)} items; give pairs")
        data, scores = self._of_users, np.full(len(users), None)
        rows, columns = data.users.rows(users), data.items.rows(items)
        is_known = (rows >= 0) & (columns >= 0)
        scores[is_known] = metrics.predict(data, rows[is_known], columns[is_known])
        return Predictions(
            scores=scores.tolist(),
            unknown_users=data.users.unknown(users),
            unknown_items=self._data.items.unknown(items),
        )

    @listing_filters
    def similar_items(
        self,
        item: Id,
        n: int = 10,
        *,
        offset: int = 0,
        next: bool = False,
        **filters: Unpack[ItemFilters],
    ) -> Neighbours:
        """Return the n other items whose factors are nearest to this item's, by cosine.

        `item` is an id, or else words that only one title has. The result names the item taken.
        With `next`, a model with transitions returns the items most likely to follow this one.
        """
        given = self._filters(filters, ItemFilters) | {"offset": offset}
        (barred, _), row = self._items.barred(given), self._items.row(item)
        vector, barred = self._data.item_vectors[row], np.append(barred, row)
        if next:
            scores = self._data.score_next(row)
            [found] = self._lists(Ranker(self._data, n, barred, given).best(scores, [barred[:0]]))
            return Neighbours(*found, str(self.item_ids[row]))
        is_doubtful = partial(self._items.share_one_user, row)
        rows, cosines = self._item_directions.nearest(vector, n, offset, barred, is_doubtful)
        ids, titles = self.item_ids[rows].tolist(), self._data.titles(rows)
        return Neighbours(ids, cosines, titles, str(self.item_ids[row]))

    def similar_users(self, user: Id, n: int = 10, *, offset: int = 0) -> Neighbours:
        """Return the n other users whose factors are nearest to this user's, by cosine."""
        vector = self._of_users.user_vectors[self._of_users.users.row(user)]
        own = self._data.users.rows([as_id(user)])
        rows, cosines = self._user_directions.nearest(vector, n, offset, own[own >= 0])
        return Neighbours(self.user_ids[rows].tolist(), cosines)

    def find_items(self, query: str, n: int = 10) -> ItemList:
        """Return the items with this id, or with these words in their title, and their counts."""
        rows = np.concatenate([np.zeros(0, int), *self._items.found(as_id(query))])
        return self._item_list(rows, self._data.item_counts[rows], n)

    def history(self, user: Id, n: int = 100, *, offset: int = 0) -> ItemList:
        """Return the items of a user's entries with their values, the highest first."""
        rows, values, _ = self._of_users.history(self._of_users.users.row(user))
        order = np.argsort(-values, kind="stable")
        return self._item_list(rows[order], values[order], n, offset)

    def explain(self, user: Id, item: Id) -> Explanation:
        """Return what each entry of the user's history adds to the item's score."""
        data, column = self._of_users, self._data.items.row(item)
        if not data.training.has_history:
            raise CodedALSError(
                "a model of a full matrix keeps no histories; explain for one that you give"
            )
        row = data.users.row(user)
        # Training stops short of an exact fit of the user. The difference is the remainder.
        exact = self._explain(data.events(row), column)
        score = data.score_pairs(np.array([row]), np.array([column])).item()
        return exact.model_copy(
            update={"score": score, "remainder": exact.remainder + score - exact.score}
        )

    def explain_for_history(self, history: History, item: Id) -> Explanation:
        """Return what each entry of a new user's history adds to the item's score."""
        entries, events, _ = visitor_of(self._data, history)
        given = entries if self._data.event_starts is None else events
        return self._explain(given, self._data.items.row(item))

    def evaluate(
        self,
        data: object,
        k: int = 10,
        *,
        relevant_from: float | None = None,
        repeats: bool = False,
        **reading: Any,
    ) -> Evaluation:
        """Return the model's metrics on test ratings, beside those of simple rules.

        `data` and `reading` are whatever `Client.upload` takes. With `repeats`, the items that a
        user had before are ranked too, and count.
        """
        from coded_als.reading import as_ratings  # Polars and SciPy are slow to import

        test = as_ratings(data, reading)
        cells = test.sparse().tocoo()
        users = self._data.users.rows(test.user_ids.tolist())[cells.row]
        items = self._data.items.rows(test.item_ids.tolist())[cells.col]
        rows = metrics.TestRows(self._data, users, items, cells.data, relevant_from, repeats)
        return metrics.evaluate(self._data, [rows], k)

    def compare(
        self,
        other: object,
        data: object,
        k: int = 10,
        *,
        relevant_from: float | None = None,
        repeats: bool = False,
        **reading: Any,
    ) -> Comparison:
        """Return this model's and another's metrics on the same test ratings, and their difference.

        In place of a `Model`, `other` may be anyone's lists: a file or a frame of user and item,
        best first, as `export` writes. Unknown users count too, with the most-rated items.
        """
        from coded_als.evaluation.comparison import compare  # these are slow to import
        from coded_als.model.lists import read_lists
        from coded_als.reading import as_ratings

        rival = other._data if isinstance(other, Model) else read_lists(other)  # noqa: SLF001
        return compare(self._data, rival, as_ratings(data, reading), k, relevant_from, repeats)

    def _explain(self, history: recommender.History, item: int) -> Explanation:
        if not len(history.items):
            raise UnknownId("the model knows none of the history's items; give some that it does")
        found = self._data.explain(history, item)
        order = np.argsort(-found.parts, kind="stable")
        return Explanation(
            score=found.score,
            baseline=found.baseline,
            items=self.item_ids[history.items[order]].tolist(),
            contributions=found.parts[order].tolist(),
            remainder=sum(part for _, part, _ in found.signals),
            signals=[
                SignalPart(name=name, part=part, words=words)
                for name, part, words in sorted(found.signals, key=lambda each: -each[1])
            ],
            titles=self._data.titles(history.items[order]),
        )

    def _ranker(self, n: int, filters: Filters) -> tuple[Ranker, list[str]]:
        """Return a ranker for these filters, and the candidates that the model does not know."""
        barred, unknown = self._items.barred(filters)
        return Ranker(self._data, n, barred, filters, self._items.controls(filters)), unknown

    def _ranker_for_all(self, n: int, filters: UserFilters) -> Ranker:
        """Return a ranker for an export, and warn of unknown candidates, which it cannot list."""
        ranker, unknown = self._ranker(n, self._filters(filters, UserFilters))
        _warn_of_unknown("candidates", unknown, stacklevel=4)
        return ranker

    def _lists(
        self, ranked: Ranked
    ) -> Iterator[tuple[list[str], list[float], list[str | None] | None]]:
        """Return each user's item ids, scores and titles, without the places that stayed empty."""
        ids, scores = self.item_ids[ranked.items].tolist(), ranked.scores.tolist()
        for row, own in enumerate(scores):
            count = own.index(-np.inf) if own and own[-1] == -np.inf else len(own)
            titles = self._data.titles(ranked.items[row, :count]) if self._data.catalog else None
            yield ids[row][:count], own[:count], titles

    def _item_list(self, rows: Array, values: Array, n: int, offset: int = 0) -> ItemList:
        check_page(n, offset)
        page = slice(offset, offset + n)
        items, titles = self.item_ids[rows[page]].tolist(), self._data.titles(rows[page])
        return ItemList(items=items, values=values[page].tolist(), titles=titles, total=len(rows))

    def _everyone(self) -> Iterator[tuple[Recommender, Array]]:
        """Yield all known users, as (model, its rows). A served model yields several such pairs."""
        yield self._data, np.flatnonzero(self._data.user_counts)

    def _for_visitor(
        self, model: Recommender, name: str | None, visitor: Visitor, n: int, filters: Filters
    ) -> Recommendations:
        ranker, unknown = self._ranker(n, filters)
        entries, events, unknown_items = visitor
        if user := model.new_user("", entries, events) if len(entries.items) else None:
            ranked = ranker.batch(model.with_users([user]), _FIRST_ROW)
        else:
            ranked = ranker.popular([entries.items])
        best, scores, titles = next(self._lists(ranked))
        return Recommendations(name, best, scores, bool(user), unknown_items + unknown, titles)

    def _filters(self, given: Mapping[str, Any], kind: type) -> Filters:
        return with_defaults(given, kind, include_seen=self._data.repeats)


def _warn_of_unknown(what: str, ids: list[str], stacklevel: int) -> None:
    if ids:
        warnings.warn(f"unknown {what}, left out: {', '.join(ids[:10])}", stacklevel=stacklevel)
