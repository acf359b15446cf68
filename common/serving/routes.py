"""Routes that recommend and predict. They need only a `ModelStore` as `request.state.models`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, BinaryIO, Literal, TypeVar

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from prometheus_client import Counter

from coded_als import CodedALSError, Model, UnknownId, api
from coded_als.base.errors import Forbidden, NotFound, Problem, TooLarge
from coded_als.base.ids import as_ids
from coded_als.catalog.conditions import parse_at_most, parse_boost, parse_where
from coded_als.schema.recommendations import Offset, Served
from common.bodies import BoundedRoute, hold_room, room_for
from common.downloads import Download
from common.serving.batches import in_batch
from common.serving.live import LiveModel, ModelStore
from common.serving.splits import other_arm, user_digest
from common.shortcut import with_shortcut

router = APIRouter(prefix="/v1/models/{id}", tags=["serving"], route_class=BoundedRoute)

_USERS = Counter("coded_als_users", "Users who were given recommendations.", ["known"])
_USERS_BY_KNOWN = {known: _USERS.labels(str(known).lower()) for known in (True, False)}
_Answer = TypeVar("_Answer", bound=Served)
_MOST_RESULTS = 1_000_000  # bounds the size of one response
# This many multiplications take less time than passing the work to a thread and back.
_QUICK_WORK = 4_000_000
_QUICK_ITEMS = 100_000  # a column's first filter reads all of its cells
_QUICK_IDS = 2000  # to exclude, or to choose among
_QUICK_RESULTS, _RESULT_BYTES = 10_000, 250  # more results than this are worth counting as memory
_EXPORT_BYTES, _EXPORTED_ID_BYTES = 44 << 20, 100  # a batch of scores and rows; a user or an item
_AUDIENCE_BYTES = 30  # for each user
_Count = Annotated[int, Query(ge=1, le=1000, description="How many items to give at most.")]


async def _store(request: Request) -> ModelStore:
    store: ModelStore = request.state.models
    return store


_Store = Annotated[ModelStore, Depends(_store)]


@contextmanager
def using(store: ModelStore, name: str, users: Iterable[object] = ()) -> Iterator[LiveModel]:
    """Yield a model for a request about these users. It stays the same, even if its name moves."""
    with _statuses():
        yield store.load(name).with_latest_events(as_ids(users))


@contextmanager
def _statuses() -> Iterator[None]:
    """Give the errors from using a model an HTTP status."""
    try:
        yield
    except Problem:
        raise
    except CodedALSError as error:
        raise (NotFound if isinstance(error, UnknownId) else Problem)(str(error)) from None


def _by(model: LiveModel, answer: _Answer) -> _Answer:
    answer.model = model.version.model
    return answer


@router.post("/recommend")
@with_shortcut
async def recommend(id: str, request: api.RecommendRequest, http: Request) -> api.RecommendResults:
    """Recommend items for known users, or for a new user's history.

    An unknown user gets the most-rated items.
    """
    answer = await _answer(id, request, http)
    if not http.state.models.split(id):
        return answer
    results = [replace(each, model=each.model or answer.model) for each in answer.results]
    return answer.model_copy(update={"results": results})


async def _answer(id: str, request: api.RecommendRequest, http: Request) -> api.RecommendResults:
    store: ModelStore = http.state.models
    users = as_ids(request.users or [])
    arms = _arms(store, id, users)
    loaded = store.in_memory(arms[0]) if len(users) == 1 else None
    if loaded and _is_quick(loaded, request) and (model := loaded.if_up_to_date(users[0])):
        with _statuses():
            if request.cart is not None:
                return _recommend(model, request)
            key = model.identity, request.model_dump_json(exclude={"users"}, exclude_unset=True)
            found = await in_batch(key, users[0], lambda all_: _lists(model, all_, request))
            return api.RecommendResults(model=model.version.model, results=[found])

    def ask(name: str, own: list[str]) -> api.RecommendResults:
        with using(store, name, own) as model:
            each = min(request.n + request.offset, len(model.item_ids))
            if len(users) * (each + len(request.candidates or [])) > _MOST_RESULTS:
                raise TooLarge(
                    f"users × (n + candidates) may be {_MOST_RESULTS:,} at most; ask in batches, "
                    "or use /export"
                )
            if (results := (len(own) or 1) * min(request.n, len(model.item_ids))) > _QUICK_RESULTS:
                hold_room(http, _RESULT_BYTES * results, "an answer")
            return _recommend(model, request.model_copy(update={"users": own}) if own else request)

    def ask_each_arm() -> api.RecommendResults:
        if len(names := set(arms)) < 2:
            return ask(names.pop() if names else id, users)
        pairs = list(zip(users, arms, strict=True))
        answers = {name: ask(name, [user for user, arm in pairs if arm == name]) for name in names}
        lists = {name: iter(answer.results) for name, answer in answers.items()}
        results = [replace(next(lists[arm]), model=answers[arm].model) for arm in arms]
        return api.RecommendResults(model=answers[id].model, results=results)

    # Starlette's pool, because jobs depend on asyncio's few threads.
    return await run_in_threadpool(ask_each_arm)


def _arms(store: ModelStore, name: str, users: list[str], *, are_shown: bool = True) -> list[str]:
    """Return for each user what the store calls their model. Under an experiment there are two."""
    if not (split := store.split(name)):
        return [name] * len(users)
    digests = [user_digest(user) for user in users]
    for digest in digests if are_shown else ():
        store.exposures.note(split, digest)
    return [other_arm(name) if split.is_other(digest) else name for digest in digests]


def _is_quick(model: LiveModel, request: api.RecommendRequest) -> bool:
    """Return whether one user's list is made so soon that the event loop may wait for it."""
    is_filtered = request.where or request.candidates or request.boost or request.at_most
    return (
        request.n + request.offset <= (20 if request.variety else 100)
        and len(request.exclude) + len(request.candidates or ()) <= _QUICK_IDS
        and (not is_filtered or len(model.item_ids) <= _QUICK_ITEMS)
        and not (request.variety and request.at_most)
        and model.work_per_user <= _QUICK_WORK
    )


def _filters(request: api.RecommendRequest) -> dict[str, Any]:
    """Return the filters that were given. For `include_seen` the model has its own default."""
    given = request.model_fields_set - {"users", "history", "cart"}
    filters = {name: getattr(request, name) for name in given}
    return filters | {"boost": [*map(vars, request.boost)]} if request.boost else filters


def _lists(
    model: LiveModel, users: Sequence[str | int], request: api.RecommendRequest
) -> list[api.Recommendations]:
    results = model.recommend_many(users, **_filters(request))
    for result in results:
        _USERS_BY_KNOWN[result.known].inc()
    return results


def _recommend(model: LiveModel, request: api.RecommendRequest) -> api.RecommendResults:
    users, history, cart, filters = request.users, request.history, request.cart, _filters(request)
    if cart is not None:
        user = users[0] if users else None
        results = [model.recommend_for_cart(cart, user=user, history=history, **filters)]
        return api.RecommendResults(model=model.version.model, results=results)
    if users is None:
        results = [model.recommend_for_history(history or [], **filters)]
        return api.RecommendResults(model=model.version.model, results=results)
    return api.RecommendResults(model=model.version.model, results=_lists(model, users, request))


@router.post("/rerank")
def rerank(id: str, request: api.RerankRequest, store: _Store) -> api.Reranked:
    """Order some items, such as a page of search results, for a user or a history."""
    users = [] if request.user is None else as_ids([request.user])
    with using(store, next(iter(_arms(store, id, users)), id), users) as model:
        return _by(model, model.rerank(**vars(request)))


@router.post("/audience")
def audience(id: str, request: api.AudienceRequest, store: _Store, http: Request) -> api.Audience:
    """Return the users who are likeliest to take an item."""
    with using(store, id) as model:
        users = len(model.user_ids)
        size = _AUDIENCE_BYTES * users + 2 * _RESULT_BYTES * min(request.n, users)
        hold_room(http, size, "an audience")
        return _by(model, model.audience(**vars(request)))


@router.post("/predict")
def predict(id: str, request: api.PredictRequest, store: _Store) -> api.Predictions:
    """Return the score of each (user, item) pair."""
    with using(store, id, request.users) as model:
        return _by(model, model.predict(request.users, request.items))


@router.post("/similar")
def similar(id: str, request: api.SimilarRequest, store: _Store, http: Request) -> api.Neighbours:
    """Return an item's nearest items, or a user's nearest users."""
    if request.item is None and getattr(http.state, "is_shop", False):
        raise Forbidden("the shop's token may ask for similar items, and not for other users")
    with using(store, id, [request.user] if request.item is None else []) as model:
        if request.item is None:
            found = model.similar_users(str(request.user), request.n, offset=request.offset)
        else:
            found = model.similar_items(**{k: v for k, v in request if k != "user"})
        return replace(found, model=model.version.model)


@router.get("/items")
def find_items(
    id: str,
    store: _Store,
    search: Annotated[str, Query(max_length=1000, description="An id, or words.")],
    n: _Count = 10,
) -> api.ItemList:
    """Find items by id or by words of their title, with their counts of entries."""
    with using(store, id) as model:
        return _by(model, model.find_items(search, n))


@router.get("/history")
def history(
    id: str,
    store: _Store,
    user: Annotated[str, Query(description="The user's id.")],
    n: _Count = 100,
    offset: Annotated[Offset, Query(description="How many to skip.")] = 0,
) -> api.ItemList:
    """Return a user's entries and events, the highest values first."""
    with using(store, id, [user]) as model:
        return _by(model, model.history(user, n, offset=offset))


@router.post("/explain")
def explain(id: str, request: api.ExplainRequest, store: _Store) -> api.Explanation:
    """Return what each entry of a user's history adds to an item's score."""
    users = as_ids([request.user]) if request.history is None else []
    with using(store, next(iter(_arms(store, id, users, are_shown=False)), id), users) as model:
        if request.history is not None:
            return _by(model, model.explain_for_history(request.history, request.item))
        return _by(model, model.explain(str(request.user), request.item))


@router.get("/export", response_class=Response)
def export(
    id: str,
    store: _Store,
    http: Request,
    n: _Count = 10,
    format: Annotated[Literal["csv", "parquet"], Query(description="The file's format.")] = "csv",
    include_seen: Annotated[bool, Query(description="Keep the items that a user has had.")] = False,
    where: Annotated[
        list[str] | None, Query(description="Such as genres=Western or price<10. Repeatable.")
    ] = None,
    boost: Annotated[
        list[str] | None, Query(description="A condition and a factor: brand=Acme:2. Repeatable.")
    ] = None,
    at_most: Annotated[list[str] | None, Query(description="Such as brand=2. Repeatable.")] = None,
    raw: Annotated[bool, Query(description="No apostrophes that guard a spreadsheet.")] = False,
) -> Download:
    """Download all known users' recommendations, as rows of user, place, item, score and title."""

    def write(file: BinaryIO) -> None:
        with using(store, id) as model, room_for(http, _export_bytes(model), "an export"):
            model.write_recommendations(
                file,
                format,
                n,
                include_seen=include_seen if "include_seen" in http.query_params else model.repeats,
                where=parse_where(where or []),
                boost=parse_boost(boost or []),
                at_most=parse_at_most(at_most or []),
                raw=raw,
                progress=download.raise_if_abandoned,
            )

    download = Download(f"recommendations.{format}", write)
    return download


def _export_bytes(model: Model) -> int:
    return _EXPORT_BYTES + _EXPORTED_ID_BYTES * (len(model.user_ids) + len(model.item_ids))
