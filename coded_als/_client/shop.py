"""The calls of `Client` that a shop makes, to a master or to a replica."""

import json
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, TypeVar

from pydantic import BaseModel, RootModel

from coded_als import api
from coded_als._client.connection import Connection, path_of
from coded_als.base.errors import CodedALSError
from coded_als.base.ids import as_id, as_ids
from coded_als.model import History
from coded_als.recommenders.filters import Id

_Document = TypeVar("_Document", bound=BaseModel)
_Rows = Iterable[Mapping[str, Any] | BaseModel]


class Shop(Connection):
    """The base of `Client` that asks served models, and tells them what has changed."""

    def recommend(
        self,
        model: api.ModelInfo | str,
        users: Id | Iterable[Id] | None = None,
        n: int = 10,
        *,
        history: History | None = None,
        cart: Iterable[Id] | None = None,
        **filters: Any,
    ) -> api.RecommendResults:
        """Return the best items for one user or several, for a new user's history, or for a cart.

        `filters` are those of `Model.recommend`. The answer has `results`, and the `model`'s id.
        """
        body: dict[str, Any] = {"n": n} | filters
        if users is not None:
            body["users"] = _one_or_more(users)
        body |= _visitor(history, cart)
        return self._ask(api.RecommendResults, "POST", path_of("models", model, "/recommend"), body)

    def rerank(
        self,
        model: api.ModelInfo | str,
        user: Id | None = None,
        items: Iterable[Id] = (),
        *,
        history: History | None = None,
        cart: Iterable[Id] | None = None,
        **filters: Any,
    ) -> api.Reranked:
        """Return these items in the best order for a user, a history or a cart."""
        body = {"items": as_ids(items), "user": None if user is None else as_id(user)}
        path = path_of("models", model, "/rerank")
        return self._ask(api.Reranked, "POST", path, body | _visitor(history, cart) | filters)

    def audience(
        self, model: api.ModelInfo | str, item: Id, n: int = 10, *, include_seen: bool | None = None
    ) -> api.Audience:
        """Return the n users who are likeliest to take an item."""
        body = {"item": as_id(item), "n": n, "include_seen": include_seen}
        return self._ask(api.Audience, "POST", path_of("models", model, "/audience"), body)

    def similar(
        self,
        model: api.ModelInfo | str,
        item: Id | None = None,
        n: int = 10,
        *,
        user: Id | None = None,
        **filters: Any,
    ) -> api.Neighbours:
        """Return an item's nearest items, or a user's nearest users."""
        whose = {"item": item, "user": user}
        body = {"n": n} | filters | {k: as_id(v) for k, v in whose.items() if v is not None}
        return self._ask(_Neighbours, "POST", path_of("models", model, "/similar"), body).root

    def predict(
        self, model: api.ModelInfo | str, users: Iterable[Id], items: Iterable[Id]
    ) -> api.Predictions:
        """Return the score of each (user, item) pair."""
        body = {"users": as_ids(users), "items": as_ids(items)}
        return self._ask(api.Predictions, "POST", path_of("models", model, "/predict"), body)

    def explain(self, model: api.ModelInfo | str, user: Id, item: Id) -> api.Explanation:
        """Return what each entry of the user's history adds to the item's score."""
        body = {"user": as_id(user), "item": as_id(item)}
        return self._ask(api.Explanation, "POST", path_of("models", model, "/explain"), body)

    def send_events(self, name: str, events: _Rows, *, deferred: bool = False) -> api.EventReceipt:
        """Store one batch of events under a dataset's name. Each has the fields of `api.Event`.

        With `deferred`, a replica whose master is away keeps them until it is back.
        """
        rows = _rows(events)
        for n, row in enumerate(rows):  # a replica of an earlier release refuses the field `basket`
            if isinstance(row, Mapping) and row.get("basket", "") is None:
                rows[n] = {name: value for name, value in row.items() if name != "basket"}
        path, prefer = path_of("datasets", name, "/events"), {"prefer": "respond-async"}
        return self._ask(
            api.EventReceipt, "POST", path, {"events": rows}, **prefer if deferred else {}
        )

    def update_items(self, name: str, items: _Rows) -> api.ItemReceipt:
        """Set cells of the item table of a dataset's name, as in {"item": 589, "price": 4.5}."""
        body = {"items": _rows(items)}
        return self._ask(api.ItemReceipt, "PATCH", path_of("datasets", name, "/items"), body)

    def erase(self, users: Id | Iterable[Id]) -> api.Erasure:
        """Erase users from all that the master stores, and so from its replicas."""
        return self._ask(api.Erasure, "POST", "/v1/erasures", {"users": _one_or_more(users)})

    def _ask(
        self, kind: type[_Document], method: str, path: str, body: object, **headers: str
    ) -> _Document:
        content, headers["content-type"] = json.dumps(body, default=_plain), "application/json"
        return self._call(kind, method, path, content=content, headers=headers)


class _Neighbours(RootModel[api.Neighbours]):
    """Lets a response be read as `Neighbours`, which is no pydantic model."""


def _visitor(history: History | None, cart: Iterable[Id] | None) -> dict[str, Any]:
    """Return a request's fields `history` and `cart`, as far as they are given."""
    body: dict[str, Any] = {} if cart is None else {"cart": as_ids(cart)}
    if isinstance(history, Mapping):
        body["history"] = {as_id(item): value for item, value in history.items()}
    elif history is not None:
        is_list = isinstance(history, Iterable) and not isinstance(history, str | bytes)
        body["history"] = [
            dict(each) if isinstance(each, Mapping | BaseModel) else as_id(each)
            for each in (history if is_list else as_ids(history))
        ]
    return body


def _one_or_more(given: Id | Iterable[Id]) -> list[str]:
    return as_ids(given if isinstance(given, Iterable) and not isinstance(given, str) else [given])


def _rows(given: _Rows) -> list[object]:
    if isinstance(given, Mapping | BaseModel):
        raise CodedALSError("expected a list of events or of items; put a single one in a list")
    return [dict(row) if isinstance(row, BaseModel) else row for row in given]


def _plain(value: Any) -> Any:
    """Return what JSON has in place of a date, a NumPy value, or a set."""
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping | Iterable):
        return dict(value) if isinstance(value, Mapping | BaseModel) else list(value)
    return str(value)
