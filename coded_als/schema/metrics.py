"""The API's requests to measure models on test data, and the metrics that answer them."""

from pydantic import Field

from coded_als.schema.base import Document, Request, example


class EvaluateRequest(Request):
    """A request to measure a model on an uploaded dataset of test ratings."""

    model_config = example(dataset="dataset_3f9a1c0b7d2e", k=10)

    dataset: str
    """The id or name of an uploaded dataset of test rows."""
    k: int = Field(10, ge=1, le=1000)
    """The length of the lists that are measured."""
    relevant_from: float | None = None
    """The least value that makes a test row relevant. By default all are."""
    repeats: bool = False
    """Count an item that the user had before, and rank those items too."""


class Metrics(Document):
    """Errors of prediction and quality of ranking. A metric is null if no test row counts."""

    rmse: float | None = None
    """The root of the mean squared error of the predicted ratings."""
    mae: float | None = None
    """The mean absolute error of the predicted ratings."""
    precision: float | None = None
    """The share of a user's first k items that are relevant."""
    recall: float | None = None
    """The share of a user's relevant items that are among the first k."""
    ndcg: float | None = None
    """The normalised discounted cumulative gain at k, from 0 to 1."""
    map: float | None = None
    """The mean average precision at k."""


class Evaluation(Metrics):
    """A model's metrics on test ratings, beside those of simple rules."""

    goal: str | None = None
    """Which metrics mean something for the model: `rating` for rmse and mae, else `ranking`."""
    k: int
    """The length of the lists that are measured."""
    rows: int
    """How many test rows have a user and an item that the model knows."""
    unknown_rows: int
    """How many test rows were left out, because their user or item is unknown."""
    seen_rows: int
    """How many test rows were also in training. Ranking counts them only with `repeats`."""
    users: int
    """How many users have a relevant test row. The ranking metrics are averaged over them."""
    popular: Metrics
    """The metrics of recommending the most-rated items and predicting the mean rating."""
    baselines: dict[str, Metrics] = Field(default_factory=dict)
    """The same for `recently_popular`, `own_items` and `neighbours`, where each applies."""
    loses_to: str | None = None
    """The best of `popular` and `baselines`, if it beats the model on the goal's main metric."""
    repeats: bool = False
    """Whether items that a user had before were ranked, and counted."""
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
    loses_to: str | None = None
    """The best of the comparison's baselines, if it beats this model on the `metric`."""


class Comparison(Document):
    """Two models' metrics on the same test rows, and how sure their difference is."""

    k: int
    """The length of the lists that are measured."""
    rows: int
    """How many test rows count."""
    seen_rows: int
    """How many test rows were left out, because either model was trained on them."""
    users: int
    """How many users have a test row that counts."""
    first: Scorecard
    """The metrics of the model in the path."""
    second: Scorecard
    """The metrics of the other model."""
    metric: str
    """What the difference is of: rmse if both models predict ratings, and else ndcg."""
    difference: float | None = None
    """The second model's figure minus the first's."""
    interval: tuple[float, float] | None = None
    """The 95% confidence interval of the difference, paired by user."""
    overlap: float | None = None
    """The mean share of a user's list that the other model's list has too."""
    popular: Metrics | None = None
    """The metrics of the most-rated items and the mean rating, by the first model's training."""
    baselines: dict[str, Metrics] = Field(default_factory=dict)
    """The same for `recently_popular`, `own_items` and `neighbours`, where each applies."""
    repeats: bool = False
    """Whether items that a user had before were ranked, and counted. Then no row is left out."""


_RULES = {
    "popular": "most popular",
    "recently_popular": "recently popular",
    "own_items": "the user's own items",
    "neighbours": "item neighbours",
}


def best_baseline(found: Evaluation | Comparison) -> tuple[str, Metrics] | None:
    """Return the name and the metrics of the best baseline, by the main metric."""
    rules = {"popular": found.popular, **found.baselines} if found.popular else {}
    if main_metric(found) == "rmse":  # only `popular` predicts ratings
        return next(iter(rules.items()), None)
    return max(rules.items(), key=lambda rule: rule[1].ndcg or 0, default=None)


def beating(found: Evaluation | Comparison, own: Metrics) -> str | None:
    """Return the name of the best baseline, if it beats these metrics."""
    if not (best := best_baseline(found)):
        return None
    metric = main_metric(found)
    theirs, ours = (getattr(each, metric) or 0 for each in (best[1], own))
    return best[0] if (ours - theirs if metric == "rmse" else theirs - ours) > 1e-12 else None


def main_metric(found: Evaluation | Comparison) -> str:
    if isinstance(found, Comparison):
        return found.metric
    return "rmse" if found.goal == "rating" else "ndcg"


def baseline_label(found: Evaluation | Comparison, name: str) -> str:
    """Return a baseline's name in words."""
    is_mean = name == "popular" and main_metric(found) == "rmse"
    return "mean rating" if is_mean else _RULES.get(name, name)


def describe_loss(found: Evaluation | Comparison, own: Metrics, who: str) -> str | None:
    """Return a sentence that says which baseline beats these metrics, if one does."""
    if not ((best := best_baseline(found)) and beating(found, own)):
        return None
    metric = main_metric(found)
    return (
        f"{who} loses to a simple rule, {baseline_label(found, best[0])}: {metric} "
        f"{getattr(own, metric):.4f} against {getattr(best[1], metric):.4f}"
    )
