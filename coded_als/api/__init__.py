"""The documents that the master's routes take and give."""

from coded_als.api._cluster import AnswerCounts, Worker, WorkerList
from coded_als.api._datasets import Dataset, DatasetPage, Reading, ReadOptions
from coded_als.api._jobs import Answer, Job, JobPage, JobSpec, Round, RoundPage
from coded_als.api._models import ModelInfo, ModelPage
from coded_als.api._options import JobOptions
from coded_als.api._plans import Partition, Plan, PlanReport, PlanRequest, Speeds
from coded_als.api._serving import (
    EvaluateRequest,
    Evaluation,
    ExplainRequest,
    Explanation,
    Metrics,
    Neighbours,
    Predictions,
    PredictRequest,
    Recommendations,
    RecommendRequest,
    RecommendResults,
    SimilarRequest,
)

__all__ = [
    "Answer",
    "AnswerCounts",
    "Dataset",
    "DatasetPage",
    "EvaluateRequest",
    "Evaluation",
    "ExplainRequest",
    "Explanation",
    "Job",
    "JobOptions",
    "JobPage",
    "JobSpec",
    "Metrics",
    "ModelInfo",
    "ModelPage",
    "Neighbours",
    "Partition",
    "Plan",
    "PlanReport",
    "PlanRequest",
    "PredictRequest",
    "Predictions",
    "ReadOptions",
    "Reading",
    "RecommendRequest",
    "RecommendResults",
    "Recommendations",
    "Round",
    "RoundPage",
    "SimilarRequest",
    "Speeds",
    "Worker",
    "WorkerList",
]
