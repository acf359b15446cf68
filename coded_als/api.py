"""The documents that the master's routes take and give."""

from coded_als.schema.cluster import AnswerCounts, Worker, WorkerList
from coded_als.schema.datasets import (
    Dataset,
    DatasetChoice,
    DatasetPage,
    ItemOptions,
    ItemTable,
    Reading,
    ReadOptions,
    UploadOptions,
)
from coded_als.schema.housekeeping import Inventory, PruneRequest
from coded_als.schema.jobs import Answer, Job, JobPage, JobSpec, Round, RoundPage
from coded_als.schema.models import ModelChoice, ModelInfo, ModelPage
from coded_als.schema.options import JobOptions
from coded_als.schema.plans import (
    Partition,
    Plan,
    PlanReport,
    PlanRequest,
    SchemeTime,
    Speeds,
)
from coded_als.schema.serving import (
    EvaluateRequest,
    Evaluation,
    ExplainRequest,
    Explanation,
    ItemList,
    Metrics,
    Neighbours,
    Predictions,
    PredictRequest,
    Recommendations,
    RecommendRequest,
    RecommendResults,
    SimilarRequest,
)
from coded_als.schema.tuning import Trial, Tune, TuneOptions

__all__ = [
    "Answer",
    "AnswerCounts",
    "Dataset",
    "DatasetChoice",
    "DatasetPage",
    "EvaluateRequest",
    "Evaluation",
    "ExplainRequest",
    "Explanation",
    "Inventory",
    "ItemList",
    "ItemOptions",
    "ItemTable",
    "Job",
    "JobOptions",
    "JobPage",
    "JobSpec",
    "Metrics",
    "ModelChoice",
    "ModelInfo",
    "ModelPage",
    "Neighbours",
    "Partition",
    "Plan",
    "PlanReport",
    "PlanRequest",
    "PredictRequest",
    "Predictions",
    "PruneRequest",
    "ReadOptions",
    "Reading",
    "RecommendRequest",
    "RecommendResults",
    "Recommendations",
    "Round",
    "RoundPage",
    "SchemeTime",
    "SimilarRequest",
    "Speeds",
    "Trial",
    "Tune",
    "TuneOptions",
    "UploadOptions",
    "Worker",
    "WorkerList",
]
