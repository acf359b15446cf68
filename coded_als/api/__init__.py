"""The documents that the master's routes take and give."""

from coded_als.api._cluster import Plan, Worker, WorkerList
from coded_als.api._datasets import Dataset, DatasetPage, ReadOptions
from coded_als.api._jobs import Answer, Job, JobOptions, JobPage, JobSpec, Round, RoundPage
from coded_als.api._models import ModelInfo, ModelPage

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
    "Plan",
    "ReadOptions",
    "Round",
    "RoundPage",
    "Worker",
    "WorkerList",
]
