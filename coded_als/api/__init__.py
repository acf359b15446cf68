"""The documents that the master's routes take and give."""

from coded_als.api._cluster import Worker, WorkerList
from coded_als.api._datasets import Dataset, DatasetPage, Reading, ReadOptions
from coded_als.api._jobs import Answer, Job, JobPage, JobSpec, Round, RoundPage
from coded_als.api._models import ModelInfo, ModelPage
from coded_als.api._options import JobOptions
from coded_als.api._plans import Partition, Plan, PlanReport, PlanRequest, Speeds

__all__ = [
    "Answer",
    "Dataset",
    "DatasetPage",
    "Job",
    "JobOptions",
    "JobPage",
    "JobSpec",
    "ModelInfo",
    "ModelPage",
    "Partition",
    "Plan",
    "PlanReport",
    "PlanRequest",
    "ReadOptions",
    "Reading",
    "Round",
    "RoundPage",
    "Speeds",
    "Worker",
    "WorkerList",
]
