"""The API's requests to measure models on test data, and the metrics that answer them."""

from pydantic import Field

from coded_als.schema.base import Document, Request, example


class EvaluateRequest(Request):
    """A request to measure a model on an uploaded dataset of test ratings."""

    model_config = example(dataset="dataset_3f9a1c0b7d2e", k=10)

    dataset: str
    k: int = Field(10, ge=1, le=1000)
    relevant_from: float | None = None
    """The least value that makes a test row relevant. By default all are."""


class Metrics(Document):
    """Errors of prediction and quality of ranking. A metric is null if no test row counts."""

    rmse: float | None = None
    mae: float | None = None
    precision: float | None = None
    recall: float | None = None
    ndcg: float | None = None
    map: float | None = None


class Evaluation(Metrics):
    """A model's metrics on test ratings, beside those of a most-popular baseline."""

    goal: str | None = None
    """Which metrics mean something for the model: `rating` for rmse and mae, else `ranking`."""
    k: int
    rows: int
    """How many test rows have a user and an item that the model knows."""
    unknown_rows: int
    """How many test rows were left out, because their user or item is unknown."""
    seen_rows: int
    """How many test rows were also in training, and so left out of the ranking metrics."""
    users: int
    """How many users have a relevant test row. The ranking metrics are averaged over them."""
    popular: Metrics
    """The metrics of recommending the most-rated items and predicting the mean rating."""
    interval: tuple[float, float] | None = None
    """The 95% confidence interval of the goal's main metric: ndcg, or rmse."""
    coverage: float | None = None
    """The share of the model's items that are in some test user's first k."""


class CompareRequest(EvaluateRequest):
    """A request to measure two models on the same uploaded test ratings."""

    model_config = example(other="model_3f9a1c0b7d2e", dataset="dataset_3f9a1c0b7d2e", k=10)

    other: str
    """The id or name of the second model."""


class Scorecard(Metrics):
    """One model's part of a comparison."""

    coverage: float | None = None
    """The share of both models' items that are in some test user's first k."""
    unknown_users: int
    """How many test users it does not know, and gives the most-rated items."""


class Comparison(Document):
    """Two models' metrics on the same test rows, and how sure their difference is."""

    k: int
    rows: int
    seen_rows: int
    """How many test rows were left out, because either model was trained on them."""
    users: int
    first: Scorecard
    second: Scorecard
    metric: str
    """What the difference is of: rmse if both models predict ratings, and else ndcg."""
    difference: float | None = None
    """The second model's figure minus the first's."""
    interval: tuple[float, float] | None = None
    """The 95% confidence interval of the difference, paired by user."""
    overlap: float | None = None
    """The mean share of a user's list that the other model's list has too."""
