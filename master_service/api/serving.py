"""Routes that recommend, predict and evaluate with a stored model. They need no worker."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, BinaryIO, Literal

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool

from coded_als import CodedALSError, Model, UnknownId, api
from coded_als.base.errors import NotFound, Problem, TooLarge
from coded_als.data.ratings import Ratings
from coded_als.serving.items import parse_where
from master_service.api.downloads import Download
from master_service.api.state import Master, MasterState

router = APIRouter(prefix="/v1/models/{id}", tags=["serving"])

_MOST_RESULTS = 1_000_000  # bounds the size of one response
# Scoring this many item factors takes less time than passing the work to a thread and back.
_QUICK_FACTORS = 4_000_000
_QUICK_ITEMS = 100_000  # a column's first filter reads all of its cells
_EVALUATION_BYTES, _HISTORY_BYTES = 100, 24  # for each test row, and each entry of the model
_EVALUATION_WAIT_SECONDS = 300
_Count = Annotated[int, Query(ge=1, le=1000)]


@contextmanager
def _model(master: MasterState, name: str) -> Iterator[Model]:
    """Yield a stored model. A request uses this one throughout, even if its name moves."""
    with _statuses():
        yield master.folder.models.load(name)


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
async def recommend(id: str, request: api.RecommendRequest, master: Master) -> api.RecommendResults:
    """Recommend items for known users, or for a new user's history.

    An unknown user gets the most-rated items.
    """
    model = master.folder.models.in_memory(id)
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
        with _model(master, id) as model:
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
def predict(id: str, request: api.PredictRequest, master: Master) -> api.Predictions:
    """Return the score of each (user, item) pair."""
    with _model(master, id) as model:
        return model.predict(request.users, request.items)


@router.post("/similar")
def similar(id: str, request: api.SimilarRequest, master: Master) -> api.Neighbours:
    """Return an item's nearest items, or a user's nearest users."""
    with _model(master, id) as model:
        if request.item is not None:
            return model.similar_items(
                request.item, request.n, where=request.where, offset=request.offset
            )
        return model.similar_users(str(request.user), request.n, offset=request.offset)


@router.get("/items")
def find_items(
    id: str, master: Master, search: Annotated[str, Query(max_length=1000)], n: _Count = 10
) -> api.ItemList:
    """Find items by id or by words of their title, with their counts of entries."""
    with _model(master, id) as model:
        return model.find_items(search, n)


@router.get("/history")
def history(id: str, master: Master, user: str, n: _Count = 100) -> api.ItemList:
    """Return a user's entries, the highest values first."""
    with _model(master, id) as model:
        return model.history(user, n)


@router.post("/explain")
def explain(id: str, request: api.ExplainRequest, master: Master) -> api.Explanation:
    """Return what each entry of a user's history adds to an item's score."""
    with _model(master, id) as model:
        if request.history is not None:
            return model.explain_for_history(request.history, request.item)
        return model.explain(str(request.user), request.item)


@router.post("/evaluate")
def evaluate(id: str, request: api.EvaluateRequest, master: Master) -> api.Evaluation:
    """Measure a model on an uploaded dataset of test ratings."""
    with _model(master, id) as model:
        test = Ratings.load(master.folder.datasets.folder(request.dataset))
        trained_on = len(master.folder.models.read(id).history_items)
        size = _EVALUATION_BYTES * test.entries + _HISTORY_BYTES * trained_on
        with master.memory.claimed(size, "an evaluation", _EVALUATION_WAIT_SECONDS):
            return model.evaluate(test, request.k, relevant_from=request.relevant_from)


@router.get("/export", response_class=Response)
def export(
    id: str,
    master: Master,
    n: _Count = 10,
    format: Literal["csv", "parquet"] = "csv",
    include_seen: bool = False,
    where: Annotated[list[str] | None, Query(description="COLUMN=VALUE. Repeatable.")] = None,
) -> Download:
    """Download all known users' recommendations, as rows of user, place, item, score and title."""

    def write(file: BinaryIO) -> None:
        with _model(master, id) as model:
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
