"""Routes that recommend and predict. They need only a `ModelStore` as `request.state.models`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, BinaryIO, Literal, Protocol

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from coded_als import CodedALSError, Model, UnknownId, api
from coded_als.base.errors import NotFound, Problem, TooLarge
from coded_als.serving.items import parse_where
from common.bodies import BoundedRoute, hold_room, room_for
from common.downloads import Download

router = APIRouter(prefix="/v1/models/{id}", tags=["serving"], route_class=BoundedRoute)

_MOST_RESULTS = 1_000_000  # bounds the size of one response
# Scoring this many item factors takes less time than passing the work to a thread and back.
_QUICK_FACTORS = 4_000_000
_QUICK_ITEMS = 100_000  # a column's first filter reads all of its cells
_QUICK_RESULTS, _RESULT_BYTES = 10_000, 250  # more results than this are worth counting as memory
_EXPORT_BYTES, _EXPORTED_ID_BYTES = 44 << 20, 100  # a batch of scores and rows; a user or an item
_Count = Annotated[int, Query(ge=1, le=1000)]


class ModelStore(Protocol):
    """Gives models by their name or id, and is never changed by a route."""

    def in_memory(self, name: str) -> Model | None:
        """Return the model if it is loaded already. This must never wait."""

    def load(self, name: str) -> Model:
        """Return the model, or raise NotFound."""


async def _store(request: Request) -> ModelStore:
    store: ModelStore = request.state.models
    return store


_Store = Annotated[ModelStore, Depends(_store)]


@contextmanager
def using(store: ModelStore, name: str) -> Iterator[Model]:
    """Yield a stored model. A request uses this one throughout, even if its name moves."""
    with _statuses():
        yield store.load(name)


@contextmanager
def _statuses() -> Iterator[None]:
    """Give the errors from using a model an HTTP status."""
    try:
        yield
    except Problem:
        raise
    except CodedALSError as error:
        raise (NotFound if isinstance(error, UnknownId) else Problem)(str(error)) from None


@router.post("/recommend")
async def recommend(
    id: str, request: api.RecommendRequest, store: _Store, http: Request
) -> api.RecommendResults:
    """Recommend items for known users, or for a new user's history.

    An unknown user gets the most-rated items.
    """
    model = store.in_memory(id)
    is_plain = request.users and len(request.users) == 1 and request.n + request.offset <= 100
    if (
        model
        and is_plain
        and not (request.exclude or request.candidates)
        and (not request.where or len(model.item_ids) <= _QUICK_ITEMS)
        and model.item_factors.size <= _QUICK_FACTORS
    ):
        with _statuses():
            return _recommend(model, request)

    def load_and_recommend() -> api.RecommendResults:
        with using(store, id) as model:
            results = len(request.users or [0]) * min(request.n, len(model.item_ids))
            if _QUICK_RESULTS < results <= _MOST_RESULTS:
                hold_room(http, _RESULT_BYTES * results, "an answer")
            return _recommend(model, request)

    # Starlette's pool, because jobs depend on asyncio's few threads.
    return await run_in_threadpool(load_and_recommend)


def _recommend(model: Model, request: api.RecommendRequest) -> api.RecommendResults:
    filters = request.model_dump(exclude={"users", "history"})
    if request.users is None:
        results = [model.recommend_for_history(request.history or {}, **filters)]
        return api.RecommendResults(results=results)
    each = min(request.n + request.offset, len(model.item_ids)) + len(request.candidates or [])
    if len(request.users) * each > _MOST_RESULTS:
        raise TooLarge(
            f"users × (n + candidates) may be {_MOST_RESULTS:,} at most; ask in batches, or use "
            "/export"
        )
    return api.RecommendResults(results=model.recommend_many(request.users, **filters))


@router.post("/predict")
def predict(id: str, request: api.PredictRequest, store: _Store) -> api.Predictions:
    """Return the score of each (user, item) pair."""
    with using(store, id) as model:
        return model.predict(request.users, request.items)


@router.post("/similar")
def similar(id: str, request: api.SimilarRequest, store: _Store) -> api.Neighbours:
    """Return an item's nearest items, or a user's nearest users."""
    with using(store, id) as model:
        if request.item is not None:
            return model.similar_items(
                request.item, request.n, where=request.where, offset=request.offset
            )
        return model.similar_users(str(request.user), request.n, offset=request.offset)


@router.get("/items")
def find_items(
    id: str, store: _Store, search: Annotated[str, Query(max_length=1000)], n: _Count = 10
) -> api.ItemList:
    """Find items by id or by words of their title, with their counts of entries."""
    with using(store, id) as model:
        return model.find_items(search, n)


@router.get("/history")
def history(id: str, store: _Store, user: str, n: _Count = 100) -> api.ItemList:
    """Return a user's entries, the highest values first."""
    with using(store, id) as model:
        return model.history(user, n)


@router.post("/explain")
def explain(id: str, request: api.ExplainRequest, store: _Store) -> api.Explanation:
    """Return what each entry of a user's history adds to an item's score."""
    with using(store, id) as model:
        if request.history is not None:
            return model.explain_for_history(request.history, request.item)
        return model.explain(str(request.user), request.item)


@router.get("/export", response_class=Response)
def export(
    id: str,
    store: _Store,
    http: Request,
    n: _Count = 10,
    format: Literal["csv", "parquet"] = "csv",
    include_seen: bool = False,
    where: Annotated[list[str] | None, Query(description="COLUMN=VALUE. Repeatable.")] = None,
) -> Download:
    """Download all known users' recommendations, as rows of user, place, item, score and title."""

    def write(file: BinaryIO) -> None:
        with using(store, id) as model, room_for(http, _export_bytes(model), "an export"):
            model.write_recommendations(
                file,
                format,
                n,
                include_seen=include_seen,
                where=parse_where(where or []),
                progress=download.raise_if_abandoned,
            )

    download = Download(f"recommendations.{format}", write)
    return download


def _export_bytes(model: Model) -> int:
    return _EXPORT_BYTES + _EXPORTED_ID_BYTES * (len(model.user_ids) + len(model.item_ids))
