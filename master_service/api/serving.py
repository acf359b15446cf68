"""Routes that recommend, predict and evaluate with a stored model. They need no worker."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool

from coded_als import CodedALSError, Model, UnknownId, api
from coded_als.internal.errors import NotFound, Problem, TooLarge
from coded_als.internal.ratings import Ratings
from master_service.api.downloads import Download
from master_service.api.state import Master, MasterState

router = APIRouter(prefix="/v1/models/{id}", tags=["serving"])

_MOST_RESULTS = 1_000_000  # bounds the size of one response
# Scoring this many item factors takes less time than passing the work to a thread and back.
_QUICK_FACTORS = 4_000_000


@contextmanager
def _model(master: MasterState, model_id: str) -> Iterator[Model]:
    """Yield a stored model, and give the errors from its use an HTTP status."""
    try:
        yield master.folder.models.load(model_id)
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
    is_plain = request.users and len(request.users) == 1 and request.n <= 100
    if (
        model
        and is_plain
        and not (request.exclude or request.candidates)
        and model.item_factors.size <= _QUICK_FACTORS
    ):
        return _recommend(id, request, master)
    # Starlette's pool, because jobs depend on asyncio's few threads.
    return await run_in_threadpool(_recommend, id, request, master)


def _recommend(id: str, request: api.RecommendRequest, master: MasterState) -> api.RecommendResults:
    filters = request.model_dump(include={"n", "exclude", "candidates", "include_seen"})
    with _model(master, id) as model:
        if request.users is None:
            results = [model.recommend_for_history(request.history or {}, **filters)]
        elif (
            len(request.users)
            * (min(request.n, len(model.item_ids)) + len(request.candidates or []))
            > _MOST_RESULTS
        ):
            raise TooLarge(
                f"users × (n + candidates) may be {_MOST_RESULTS:,} at most; "
                "ask in batches, or use /export"
            )
        else:
            results = model.recommend_many(request.users, **filters)
    return api.RecommendResults(results=results)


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
            return model.similar_items(request.item, request.n)
        return model.similar_users(str(request.user), request.n)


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
        return model.evaluate(test, request.k, relevant_from=request.relevant_from)


@router.get("/export", response_class=Response)
def export(
    id: str,
    master: Master,
    n: Annotated[int, Query(ge=1, le=1000)] = 10,
    format: Literal["csv", "parquet"] = "csv",
    include_seen: bool = False,
) -> Download:
    """Download every known user's recommendations, as rows of user, place, item and score."""
    with _model(master, id) as model:
        write = partial(model.write_recommendations, format=format, n=n, include_seen=include_seen)
        return Download(f"recommendations.{format}", write)
