"""The API's requests to a trained model, and the responses to them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Self, TypeVar

from pydantic import ConfigDict, Field, StrictInt, model_validator

from coded_als.schema.base import Document, Request, example

Id = str | StrictInt
# Without `fail_fast`, a long list of wrong elements would get errors for each.
Ids = Annotated[list[Id], Field(max_length=1_000_000, fail_fast=True)]
_Value = Annotated[float, Field(ge=-1e15, le=1e15)]


class PastEvent(Request):
    """One thing that a visitor did, in a history."""

    item: Id
    """The item's id."""
    value: _Value | None = None
    """By default the item was liked."""
    time: datetime | None = None
    """As in ISO 8601, or as seconds since 1970. Events at one time are a basket."""


History = (
    Annotated[dict[str, _Value | None], Field(max_length=100_000, fail_fast=True)]
    | Annotated[list[Id | PastEvent], Field(max_length=100_000, fail_fast=True)]
)
_Wanted = str | bool | StrictInt | float
_AnyOf = _Wanted | Annotated[list[_Wanted], Field(max_length=1000, fail_fast=True)]
_Operators = Annotated[dict[str, _AnyOf], Field(max_length=10, fail_fast=True)]
Where = Annotated[dict[str, _AnyOf | _Operators], Field(max_length=100, fail_fast=True)]
Offset = Annotated[int, Field(ge=0, le=1_000_000)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
MOST_BOOST = 1_000_000
_Request = TypeVar("_Request", bound=Request)


def _either(request: _Request, one: str, other: str) -> _Request:
    """Return the request if it gives exactly one of two fields, and else refuse it."""
    if (getattr(request, one) is None) == (getattr(request, other) is None):
        raise ValueError(f"give either {one} or {other}")
    return request


class Served(Document):
    """An answer that says which model gave it."""

    model: str | None = Field(None, exclude_if=lambda given: given is None)
    """The id of the model that answered, if a master or a replica was asked."""


@dataclass(frozen=True)
class Recommendations:
    """One user's recommended items, best first. Iterating gives (item, score) pairs."""

    user: str | None
    """The user's id, or null for a history."""
    items: list[str]
    """The items' ids."""
    scores: list[float]
    """Each item's score."""
    known: bool = True
    """If false, the model knows nothing of the user: these are the popular items, with counts."""
    unknown_items: list[str] = field(default_factory=list)
    """The items in the history or among the candidates that the model does not know."""
    titles: list[str | None] | None = None
    """One for each item, if the model has an item table. An item that it lacks has null."""
    model: Annotated[str | None, Field(exclude_if=lambda given: given is None)] = field(
        default=None, compare=False
    )
    """Under an experiment, the id of the model that made this list."""

    def __post_init__(self) -> None:
        if self.model is None:  # so that `vars` has the keys of the JSON, as it always had
            del vars(self)["model"]

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self.items, self.scores, strict=True)

    def __len__(self) -> int:
        return len(self.items)


class Boost(Request):
    """Lifts or sinks the items that meet a condition."""

    where: Where
    """Which items are meant, as in the filter `where`."""
    by: float = Field(ge=1 / MOST_BOOST, le=MOST_BOOST)
    """Above 1 lifts, and below 1 sinks."""


_Boosts = Annotated[list[Boost], Field(max_length=20, fail_fast=True)]
_Cart = Annotated[list[Id], Field(max_length=1000, fail_fast=True)]


class RecommendRequest(Request):
    """A request for the n best items, for known users or for a new user's history."""

    model_config = example(users=["42"], n=10)

    users: Annotated[list[Id], Field(max_length=10_000, fail_fast=True)] | None = None
    """The users' ids. An unknown user gets the popular items."""
    history: History | None = None
    """In place of `users`: a new user's items, oldest first, with values or as a list of likes."""
    cart: _Cart | None = None
    """Give what goes with these items: for one of `users`, for `history`, or for nobody."""
    n: Count = 10
    """How many items each list has at most."""
    exclude: Ids = Field(default_factory=list)
    """Items to leave out."""
    candidates: Ids | None = None
    """Choose among these items only."""
    include_seen: bool = False
    """Keep the items that the user had before. A learnt model with `repeats` does by default."""
    where: Where | None = None
    """Only items with these values in the item table. A list stands for any of its values, and
    an object gives some of `lt`, `le`, `gt`, `ge`, `eq` and `not`."""
    offset: Offset = 0
    """How many of the best to pass over, for later pages."""
    variety: float = Field(0, ge=0, le=1)
    """Trades score for unlike items: 0 not at all, and 1 wholly."""
    boost: _Boosts | None = None
    """Rules that lift or sink items. Those that one item meets are multiplied."""
    at_most: Annotated[dict[str, Count], Field(max_length=20)] | None = None
    """For columns of the item table, how many items of the list may share one value."""

    @model_validator(mode="after")
    def _names_whom(self) -> Self:
        if self.cart is not None and self.users is not None and len(self.users) != 1:
            raise ValueError("a cart belongs to one user; give one in users, or leave users out")
        if self.cart is not None and self.users is None and self.history is None:
            return self
        return _either(self, "users", "history")


class RecommendResults(Served):
    """The recommendations for each user, in the order of the request."""

    model_config = example(
        results=[{"user": "42", "items": ["318"], "scores": [3.9], "known": True}]
    )

    results: list[Recommendations]
    """One list for each user."""


class RerankRequest(Request):
    """A request to order some items, such as a page of search results, for one user."""

    model_config = example(user="42", items=["318", "589", "new"])

    items: Annotated[list[Id], Field(max_length=10_000, fail_fast=True)]
    """The items to order."""
    user: Id | None = None
    """The user's id."""
    history: History | None = None
    """In place of `user`: a visitor's items, oldest first."""
    cart: _Cart | None = None
    """Order by what goes with these items. Any of them among `items` are left out."""
    exclude: Ids = Field(default_factory=list)
    """Items to leave out."""
    where: Where | None = None
    """Leave out the known items that lack these values in the item table."""
    boost: _Boosts | None = None
    """Rules that lift or sink items. Those that one item meets are multiplied."""

    @model_validator(mode="after")
    def _names_whom(self) -> Self:
        is_for_nobody = self.cart is not None and self.user is None and self.history is None
        return self if is_for_nobody else _either(self, "user", "history")


class Reranked(Served):
    """The given items, each once and best first. Unknown ones come last, in the order given."""

    items: list[str]
    """The items' ids."""
    scores: list[float | None]
    """One for each item, or null for an unknown one."""
    known: bool
    """If false, the model knows nothing of the user, and the order is by popularity."""
    titles: list[str | None] | None = None
    """One for each item, if the model has an item table."""


class AudienceRequest(Request):
    """A request for the users who are likeliest to take an item."""

    model_config = example(item="318", n=1000)

    item: Id
    """An item's id, or its title."""
    n: Count = 10
    """How many users to give at most."""
    include_seen: bool | None = None
    """Keep the users who have had it. By default only a learnt model with `repeats` does."""


class Audience(Served):
    """Users by their scores for one item, highest first. Equal scores go by the ids."""

    item: str
    """The id of the item, which may have been given by its title."""
    users: list[str]
    """The users' ids."""
    scores: list[float]
    """Each user's score for the item."""


class PredictRequest(Request):
    """A request for the scores of (user, item) pairs."""

    model_config = example(users=["42", "42"], items=["318", "new"])

    users: Ids
    """The user of each pair."""
    items: Ids
    """One item for each of `users`."""


class Predictions(Served):
    """The scores of (user, item) pairs, in the order of the request."""

    model_config = example(scores=[3.9, None], unknown_users=[], unknown_items=["new"])

    scores: list[float | None]
    """A score for each pair, or null where the user or the item is unknown."""
    unknown_users: list[str]
    """The users that the model does not know."""
    unknown_items: list[str]
    """The items that the model does not know."""


class SimilarRequest(Request):
    """A request for the n items most like an item, or the n users most like a user."""

    model_config = example(item="318", n=5)

    item: Id | None = None
    """An item's id, or its title."""
    user: Id | None = None
    """A user's id, in place of `item`."""
    n: Count = 10
    """How many to give at most."""
    exclude: Ids = Field(default_factory=list)
    """Items to leave out."""
    candidates: Ids | None = None
    """Choose among these items only."""
    where: Where | None = None
    """Only items with these values in the item table."""
    offset: Offset = 0
    """How many of the nearest to pass over, for later pages."""
    next: bool = False
    """Give what is taken next after the item. The model must have `transitions`."""

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if self.next and self.item is None:
            raise ValueError("next is what follows an item, so it needs item")
        filters = {"where": self.where, "exclude": self.exclude, "candidates": self.candidates}
        for name in [name for name, given in filters.items() if given and self.item is None]:
            raise ValueError(f"{name} filters items, so it needs item")
        return _either(self, "item", "user")


@dataclass(frozen=True)
class Neighbours:
    """Similar users or items, nearest first. Iterating gives (id, cosine of the factors) pairs."""

    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    ids: list[str]
    """The ids of the similar items or users."""
    scores: list[float]
    """Each one's cosine; or with `next`, its score."""
    titles: list[str | None] | None = None
    """One for each item, if the model has an item table."""
    item: str | None = None
    """The id of the item that these are like, which may have been given by its title."""
    model: str | None = field(default=None, compare=False)
    """The id of the model that answered, if a master or a replica was asked."""

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self.ids, self.scores, strict=True)

    def __len__(self) -> int:
        return len(self.ids)


class ItemList(Served):
    """Items with a number each: a user's values for them, or their counts of entries."""

    items: list[str]
    """The items' ids."""
    values: list[float]
    """One number for each item."""
    titles: list[str | None] | None = None
    """One for each item, if the model has an item table."""
    total: int
    """How many there are, of which these are the first."""


class ExplainRequest(Request):
    """A request to explain an item's score, for a known user or for a new user's history."""

    model_config = example(user="42", item="318")

    item: Id
    """The item's id."""
    user: Id | None = None
    """The user's id."""
    history: History | None = None
    """A new user's items and their values, in place of `user`."""

    @model_validator(mode="after")
    def _names_whom(self) -> Self:
        return _either(self, "user", "history")


class SignalPart(Document):
    """What one signal of a learnt model adds to an item's score."""

    name: str
    """The signal's name."""
    part: float
    """What it adds to the score."""
    words: str
    """What the signal knows of the item."""


class Explanation(Served):
    """An item's score split into parts: score = baseline + the contributions + remainder."""

    model_config = example(
        score=0.75, baseline=0, items=["7", "12"], contributions=[0.5, 0.25], remainder=0
    )

    score: float
    """The score as `recommend` gives it, without clipping."""
    baseline: float
    """The mean rating plus the item's bias for the explicit objective, and else 0."""
    items: list[str]
    """The items of the user's history, largest contribution first."""
    contributions: list[float]
    """What each of `items` adds to the score."""
    remainder: float
    """The part of the score due to the trained factors not fitting that history exactly."""
    signals: list[SignalPart] = Field(default_factory=list)
    """A learnt model has these in place of `items`. They add up to the remainder."""
    titles: list[str | None] | None = None
    """One for each item, if the model has an item table."""
