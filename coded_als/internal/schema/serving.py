from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Self, TypeVar

from pydantic import Field, StrictInt, model_validator

from coded_als.internal.schema.base import Document, Request, example

Id = str | StrictInt
Ids = Annotated[list[Id], Field(max_length=1_000_000)]
History = Annotated[
    dict[str, Annotated[float, Field(ge=-1e15, le=1e15)]], Field(max_length=100_000)
]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
_Request = TypeVar("_Request", bound=Request)


def _either(request: _Request, one: str, other: str) -> _Request:
    if (getattr(request, one) is None) == (getattr(request, other) is None):
        raise ValueError(f"give either {one} or {other}")
    return request


@dataclass(frozen=True)
class Recommendations:
    """Best first. Iterating gives (item, score) pairs."""

    user: str | None
    items: list[str]
    scores: list[float]
    known: bool = True
    """If false, the model knows nothing of the user: these are the popular items, with counts."""
    unknown_items: list[str] = field(default_factory=list)
    """Those of the history and the candidates that the model does not know."""

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self.items, self.scores, strict=True)

    def __len__(self) -> int:
        return len(self.items)


class RecommendRequest(Request):
    model_config = example(users=["42"], n=10)

    users: Annotated[list[Id], Field(max_length=10_000)] | None = None
    history: History | None = None
    """A new user's items and their values, in place of `users`."""
    n: Count = 10
    exclude: Ids = Field(default_factory=list)
    candidates: Ids | None = None
    """Choose among these items only."""
    include_seen: bool = False

    @model_validator(mode="after")
    def _names_whom(self) -> Self:
        return _either(self, "users", "history")


class RecommendResults(Document):
    model_config = example(
        results=[{"user": "42", "items": ["318"], "scores": [3.9], "known": True}]
    )

    results: list[Recommendations]


class PredictRequest(Request):
    model_config = example(users=["42", "42"], items=["318", "new"])

    users: Ids
    items: Ids
    """One for each of `users`."""


class Predictions(Document):
    model_config = example(scores=[3.9, None], unknown_users=[], unknown_items=["new"])

    scores: list[float | None]
    """Null where the user or the item is unknown."""
    unknown_users: list[str]
    unknown_items: list[str]


class SimilarRequest(Request):
    model_config = example(item="318", n=5)

    item: Id | None = None
    user: Id | None = None
    n: Count = 10

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        return _either(self, "item", "user")


@dataclass(frozen=True)
class Neighbours:
    """Nearest first, by the cosine of the factors. Iterating gives (id, cosine) pairs."""

    ids: list[str]
    scores: list[float]

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self.ids, self.scores, strict=True)

    def __len__(self) -> int:
        return len(self.ids)


class ExplainRequest(Request):
    model_config = example(user="42", item="318")

    item: Id
    user: Id | None = None
    history: History | None = None
    """In place of `user`."""

    @model_validator(mode="after")
    def _names_whom(self) -> Self:
        return _either(self, "user", "history")


class Explanation(Document):
    """score = baseline + the contributions + remainder."""

    model_config = example(
        score=0.75, baseline=0, items=["7", "12"], contributions=[0.5, 0.25], remainder=0
    )

    score: float
    """As `recommend` gives it, without clipping."""
    baseline: float
    """The mean rating and the item's bias, for the explicit objective; else 0."""
    items: list[str]
    """The user's history, by falling contribution."""
    contributions: list[float]
    remainder: float
    """How far training left the user's factors from the exact fit to that history."""


class EvaluateRequest(Request):
    model_config = example(dataset="dataset_3f9a1c0b7d2e", k=10)

    dataset: str
    k: int = Field(10, ge=1, le=1000)
    relevant_from: float | None = None
    """The least value that makes a test row relevant. By default all are."""


class Metrics(Document):
    """Null where no test row counts towards one."""

    rmse: float | None = None
    mae: float | None = None
    precision: float | None = None
    recall: float | None = None
    ndcg: float | None = None
    map: float | None = None


class Evaluation(Metrics):
    k: int
    rows: int
    """Test rows whose user and item the model knows."""
    unknown_rows: int
    """Left out of everything."""
    seen_rows: int
    """Left out of the ranking metrics, since they are in the training data."""
    users: int
    """Those with a relevant test row, over whom the ranking metrics are averaged."""
    popular: Metrics
    """The same for recommending the most-rated items and predicting the mean rating."""
