"""`Recommender`, the base class of every kind of trained model.

A kind is a frozen dataclass that adds its own arrays as fields, and implements `score` and
`fold_in`. The type of each field says what the array has a row for: `PerUser`, `PerItem`,
`PerEntry`, `PerEvent` or `Shared`. Storage, erasure, replicas, live events, filters, export and
evaluation need to know nothing else about a kind. An array whose numbers are rows of items must
have a name that ends in `_items`.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self, get_args, get_type_hints

import numpy as np
from pydantic import BaseModel

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.base.ids import Index
from coded_als.base.texts import id_array, joined
from coded_als.catalog.table import Catalog
from coded_als.kernels.top import Rounding
from coded_als.schema.metrics import Evaluation
from coded_als.schema.options import JobOptions

PerUser = Annotated[Array, "user"]
PerItem = Annotated[Array, "item"]
PerEntry = Annotated[Array, "entry"]  # a row for each entry of the users' histories
PerEvent = Annotated[Array, "event"]  # a row for each of their events, for a kind that keeps those
Shared = Annotated[Array, "shared"]  # must hold nothing of any one user, since erasure skips it

# One user's part of a model, by the array's name: a row of each `PerUser` array, and a range of
# rows of each `PerEntry` or `PerEvent` array.
UserRows = dict[str, Any]

# The array that says where each user's entries or events begin, and at last their number.
STARTS = {"entry": "history_starts", "event": "event_starts"}

KINDS: dict[str, type["Recommender"]] = {}  # by name; defining a kind adds it

_NO_ITEMS = np.zeros(0, np.intp)
_BATCH_SCORES = 1 << 20  # few enough to stay in the processor's cache


class TrainingRecord(BaseModel):
    """The options and results of the job that trained a model, stored in its file as JSON.

    A field that is added later needs a default that is right for earlier files.
    """

    options: JobOptions  # with the regularization that was in force
    loss: float
    # Of the training ratings, after any transform.
    mean: float
    lowest: float
    highest: float
    has_history: bool
    metrics: Evaluation | None = None


class History(NamedTuple):
    """One user's entries or events. A value of NaN means that the user liked the item.

    Among events, a time of NaN is after all known ones, and infinity is in the cart just now.
    """

    items: Array  # rows of the model's items
    values: Array
    times: Array | None = None


class Scores(NamedTuple):
    """Some users' scores for all items. The caller may overwrite them."""

    values: Array  # users × items, with -inf for an item that is not a candidate for the user
    offsets: Array | None = None  # added to all of a user's scores, after they have been ranked
    rounding: Rounding | None = None  # for scores that a batch rounds differently from one user
    are_logarithms: bool = False  # of chances, as a ranker's are, so that a boost adds to them


class Contributions(NamedTuple):
    """An item's score for a history, split into a baseline and a part for each entry."""

    score: float
    baseline: float
    parts: Array
    signals: Sequence[tuple[str, float, str]] = ()  # instead: each one's name, part and words


@dataclass(frozen=True, kw_only=True, eq=False)
class Recommender(ABC):
    """A trained model: its users' histories, its items, and the arrays that its kind adds."""

    kind: ClassVar[str]  # its name in model files

    user_ids: PerUser
    item_ids: PerItem
    # How many entries each had in training. An id with none is unknown.
    user_counts: PerUser
    item_counts: PerItem
    # Each user's items and their values, as a CSR matrix.
    history_starts: Array
    history_items: PerEntry
    history_values: PerEntry
    # Times are kept only if the model scores by them, or if they decide whether an event replaces
    # a user's earlier value for the same item.
    history_times: PerEntry | None = None
    # How many events each entry stands for. It is kept only if some pair repeats.
    history_counts: PerEntry | None = None
    # Each item's events among the newest tenth of the training events, if those had times.
    item_recent_counts: PerItem | None = None
    # A kind that scores by users' events keeps them here, oldest first. It is then given events,
    # and not entries, to fold in and to explain by.
    event_starts: Array | None = None
    event_items: PerEvent | None = None
    event_values: PerEvent | None = None
    event_times: PerEvent | None = None
    training: TrainingRecord
    catalog: Catalog | None = None

    def __init_subclass__(cls) -> None:
        cls.arrays()  # so that an array which erasure would miss is refused at once
        KINDS[cls.kind] = cls

    # What every kind implements.

    @abstractmethod
    def score(self, users: Array, barred: Array, include_seen: bool = True) -> Scores:
        """Offer candidates to the users in these rows, and score them.

        `barred` has the rows of the items that filters rule out. The caller removes those, and
        without `include_seen` the users' own, so only a kind that offers few candidates needs them.
        """

    @abstractmethod
    def fold_in(self, history: History) -> UserRows | None:
        """Return a new user's rows of this kind's own arrays; None if the history tells nothing."""

    # What a kind may override.

    @property
    def description(self) -> str:
        return self.kind

    @property
    def predicts_ratings(self) -> bool:
        """Whether a score estimates a rating."""
        return False

    @property
    def repeats(self) -> bool:
        """Whether lists have the items that a user had before, unless a request says otherwise."""
        return False

    @property
    def popularity(self) -> Array:
        """The scores of the items for an unknown user."""
        return self.item_counts

    @property
    def score_type(self) -> np.dtype[Any]:
        """The precision of the scores in an export."""
        return np.dtype(float)

    @property
    def user_vectors(self) -> Array:
        """A row for each user, by whose cosine users are similar. It may have no columns."""
        return np.zeros((len(self.user_ids), 0))

    @property
    def item_vectors(self) -> Array:
        """A row for each item, for `similar` and `variety`. It may have no columns."""
        return np.zeros((len(self.item_ids), 0))

    @property
    def work_per_user(self) -> int:
        """About how many multiplications it takes to score one user."""
        return len(self.item_ids) * max(1, self.item_vectors.shape[1])

    @cached_property
    def is_known_item(self) -> Array:
        """A mask of the items that can be recommended."""
        return np.asarray(self.item_counts > 0)

    @property
    def attribute_names(self) -> list[str]:
        """The columns of the item table by which the model scores cold-start items."""
        return []

    @property
    def file_format(self) -> int:
        """The earliest format of model files that holds this model. Format 5 names the kind."""
        return 5

    def score_pairs(self, users: Array, items: Array) -> Array:
        """Return the score of each (user, item) pair, both given as rows."""
        found = np.empty(len(users))
        for pairs in panels(len(users), len(self.item_ids), _BATCH_SCORES):
            rows, places = np.unique(users[pairs], return_inverse=True)
            scores = self.score(rows, _NO_ITEMS)
            found[pairs] = scores.values[places, items[pairs]]
            found[pairs] += 0 if scores.offsets is None else scores.offsets[places]
        return found

    def score_next(self, item: int) -> Scores:
        """Score the items by how likely each is to be taken right after this one."""
        raise CodedALSError(f"a model of the kind {self.kind!r} does not know what follows what")

    def explain(self, history: History, item: int) -> Contributions:
        raise CodedALSError(f"a model of the kind {self.kind!r} cannot explain its scores")

    def for_carts(self) -> Self:
        """Return the model that ranks for a history whose last basket is still being filled."""
        return self

    def with_attributes_of(self, items: Array) -> Self:
        """Return the model after a change to these items' cells in `attribute_names`."""
        return self

    def prepare_to_score(self) -> None:  # noqa: B027
        """Fill the caches that `score` needs, so that copies with other users share them."""

    def is_consistent(self) -> bool:
        """Return whether the arrays' sizes agree with each other."""
        users, items, starts = len(self.user_ids), len(self.item_ids), self.starts()
        lengths = {"user": users, "item": items} | {per: each[-1] for per, each in starts.items()}
        return (
            all(len(each) == users + 1 and (np.diff(each) >= 0).all() for each in starts.values())
            and all(len(a) == n for per, n in lengths.items() for a in self.per(per).values())
            and self.history_items.max(initial=0) < items
            and (not self.catalog or self.catalog.fits(items))
        )

    # What all kinds share.

    @classmethod
    @functools.cache
    def arrays(cls) -> Mapping[str, str]:
        """Return what each of the kind's arrays has a row for: "user", "item" and so on."""
        found = {}
        for name, hint in get_type_hints(cls, include_extras=True).items():
            marks = [getattr(each, "__metadata__", None) for each in (hint, *get_args(hint))]
            if mark := next(filter(None, marks), None):
                found[name] = mark[0]
            elif name not in ("kind", *STARTS.values(), "training", "catalog"):
                raise TypeError(
                    f"{cls.__name__}.{name} must be typed PerUser, PerItem, or the like"
                )
        return found

    def per(self, what: str) -> dict[str, Array]:
        """Return the arrays that have a row for each "user", "item", and so on, by name."""
        own = vars(self)
        return {n: own[n] for n, per in self.arrays().items() if per == what and own[n] is not None}

    @cached_property
    def users(self) -> Index:
        return Index("user", self.user_ids, self.user_counts)

    @cached_property
    def items(self) -> Index:
        return Index("item", self.item_ids, self.is_known_item)

    @property
    def goal(self) -> str:
        """Whether the model is judged by "ranking" or by "rating"."""
        return "rating" if self.predicts_ratings else "ranking"

    def indexed(self) -> Self:
        """Build the id indexes and other caches now, so that no request has to wait for them."""
        _ = self.users, self.items
        self.prepare_to_score()
        return self

    def titles(self, items: Array) -> list[str | None] | None:
        """Return the titles of these rows of items, if the model has titles."""
        return self.catalog.titles(items) if self.catalog else None

    def entries(self, user: int) -> slice:
        """Return where the `PerEntry` arrays have the entries of the user in this row."""
        return slice(self.history_starts[user], self.history_starts[user + 1])

    def history(self, user: int) -> History:
        own = self.entries(user)
        times = None if self.history_times is None else self.history_times[own]
        return History(self.history_items[own], self.history_values[own], times)

    def starts(self) -> dict[str, Array]:
        """Return where each user's rows begin, for "entry" and, if the model has any, "event"."""
        return {per: own for per, name in STARTS.items() if (own := vars(self)[name]) is not None}

    def events(self, user: int) -> History:
        """Return what the kind scores a user by: any events that it keeps, or else entries."""
        if self.event_starts is None:
            return self.history(user)
        rows = self.rows_of(user)
        return History(rows["event_items"], rows["event_values"], rows["event_times"])

    def rows_of(self, user: int) -> UserRows:
        """Return all that the model holds of the user in this row."""
        return {name: array[user] for name, array in self.per("user").items()} | {
            name: array[starts[user] : starts[user + 1]]
            for per, starts in self.starts().items()
            for name, array in self.per(per).items()
        }

    def new_user(
        self, name: str, history: History, events: History, counts: Array | int = 1
    ) -> UserRows | None:
        """Return what the model would hold of a user with these entries, or None as `fold_in`.

        The entries were merged from `events`, and `counts` says from how many each.
        """
        given = history if self.event_starts is None else events
        is_known = self.is_known_item[given.items]  # a holdout can take all of an item's entries
        own = self.fold_in(History(*(None if a is None else a[is_known] for a in given)))  # type: ignore[arg-type]
        if own is None:
            return None
        return own | {
            "user_ids": name,
            "user_counts": 1,
            "history_items": history.items,
            "history_values": history.values,
            "history_times": history.times,
            "history_counts": np.broadcast_to(counts, len(history.items)),
        }

    def with_users(self, users: Sequence[UserRows]) -> Self:
        """Return a model of these users alone, with the same items and no item table.

        Such a copy may be kept for long, and must not keep an outdated table alive.
        """
        self.prepare_to_score()
        arrays = {
            name: join([user[name] for user in users]) if users else array[:0]
            for per, join in (
                ("user", np.array),
                ("entry", np.concatenate),
                ("event", np.concatenate),
            )
            for name, array in self.per(per).items()
        }
        arrays["user_ids"] = id_array([str(user["user_ids"]) for user in users])
        for per in self.starts():
            items = STARTS[per].replace("starts", "items")
            arrays[STARTS[per]] = np.cumsum([0, *(len(user[items]) for user in users)])
        copied = self._copy(**arrays, catalog=None)
        vars(copied).pop("users", None)
        return copied

    def with_catalog(self, catalog: Catalog) -> Self:
        return self._copy(catalog=catalog)

    def with_item_arrays(self, **arrays: Any) -> Self:
        """Return a copy with other `PerItem` arrays. It keeps the users' index, which is slow."""
        changed = replace(self, **arrays)
        vars(changed).update({"users": self.users} if "users" in vars(self) else {})
        return changed

    def with_items(self, ids: Sequence[str], sorted_from: int | None = None) -> Self:
        """Return the model with more items. They are unknown until `with_attributes_of` them.

        The rows from `sorted_from` on, which no user may have, are put in the order of their ids.
        """
        if not ids:
            return self
        count, all_ids = len(self.item_ids), joined(self.item_ids, id_array(ids))
        order, first = np.arange(len(all_ids)), len(all_ids) if sorted_from is None else sorted_from
        order[first:] = first + np.argsort(all_ids[first:])
        rows, grown = np.where(order < count, order, -1), {"item_ids": all_ids[order]}
        for name, array in self.per("item").items():
            if name != "item_ids":
                grown[name] = array[rows]
                grown[name][rows < 0] = 0
        return self.with_item_arrays(**grown, catalog=self.catalog and self.catalog.with_rows(rows))

    def _copy(self, **fields: Any) -> Self:
        """Return a copy that keeps the cached values, unlike one by `dataclasses.replace`."""
        copied = copy.copy(self)
        vars(copied).update(fields)
        return copied
