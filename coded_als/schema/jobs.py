"""The API's description of training jobs, their searches and their rounds."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from coded_als.base.errors import CodedALSError
from coded_als.factorizations import FAMILIES, objective_of
from coded_als.schema.base import Document, Name, Page, Request, Stored, checked, example
from coded_als.schema.cluster import AnswerCounts
from coded_als.schema.datasets import Finding, Message, UploadOptions
from coded_als.schema.learning import LEARN_OPTIONS, Learn, Learning
from coded_als.schema.metrics import Comparison, Evaluation
from coded_als.schema.options import JobOptions
from coded_als.schema.plans import Plan

# What a job is `waiting_for` while a process compiles.
COMPILING = "its loops to be compiled for this processor, which later jobs are spared"

# The job options that earlier clients lack. They would refuse a job whose `tune.fixed` named one.
# No search chooses these, so they are left alone without being named there.
NEW_IN_0_4 = frozenset({"horizon", "repeats", "learn"})


class TuneOptions(Request):
    """What a search aims at, and when it must stop."""

    goal: Literal["ranking", "rating"] = "ranking"
    """ranking: the best top-k lists, by NDCG. rating: the best predicted ratings, by RMSE."""
    trials: int | None = Field(None, ge=1, le=10_000)
    """Stop searching after this many trials. By default it stops when nothing nearby is better."""
    seconds: float | None = Field(None, gt=0)
    """Start no trial after this long. Training the winner takes more time."""
    k: int = Field(10, ge=1, le=1000)
    """The length of the lists that ranking is measured on."""


class Tune(TuneOptions):
    """A job's search."""

    fixed: list[str] | None = Field(None, max_length=100, fail_fast=True)
    """The job fields that the search leaves alone. By default those that the request states."""


class Trial(Document):
    """One set of options that a search measured, on entries that the trial did not train on."""

    number: int
    """Its place in the search."""
    options: dict[str, Any]
    """The objective, the rank, and those that differ from the defaults of `fit`."""
    metrics: Evaluation
    """Its model's metrics on the validation rows."""
    seconds: float
    """How long it took."""
    cut_from: int | None = None
    """The rank of the decomposition that this trial's model was cut from, if it was."""
    is_default: bool = False
    """Whether these are the options that `fit` would have taken."""
    won: bool = False
    """Whether the job's model was trained with its options."""


def objectives_for(goal: str, stated: Mapping[str, Any]) -> list[str]:
    """Return the names of the objectives that serve this goal and take these options."""
    suitable = []
    for name in [stated["objective"]] if "objective" in stated else FAMILIES:
        try:
            options = JobOptions.model_validate({**stated, "objective": name})
        except ValidationError:
            continue
        # Any objective can rank, if the request insists on it.
        if objective_of(options).goal == goal or ("objective" in stated and goal == "ranking"):
            suitable.append(name)
    return suitable


class Standing(Request):
    """The dataset and the model that a name stands for at one moment."""

    name: Name
    """The name."""
    dataset: str
    """The id of its dataset."""
    model: str
    """The id of its model."""


class JobSpec(JobOptions):
    """A request to train a model: a dataset and the options."""

    model_config = example(dataset="dataset_3f9a1c0b7d2e", rank=32)

    dataset: str
    """The id or name of an uploaded dataset."""
    name: Name | None = None
    """A name to move to the job's model, once it has succeeded."""
    dataset_name: Name | None = None
    """A name to move to the job's dataset at the same moment."""
    tune: Tune | None = None
    """Search for the options that the request does not state, then train the winner."""
    learn: Learn | None = None
    """Make signals and a ranker, in place of a pair of factors."""
    refreshes: Standing | None = None
    """What a refresh started from. It is checked against that, and fails if its name has moved."""
    guard: bool = False
    """Fail a refresh, and move no name, if its data or its model does not pass a check."""
    key: str | None = Field(None, min_length=1, max_length=255)
    """If a job with this key and `name` is unfinished or has succeeded, that one is given."""

    @model_validator(mode="before")
    @classmethod
    def _note_what_is_stated(cls, given: Any) -> Any:
        """Record a search's fixed options, which a stored job could not tell from defaults."""
        tune = given.get("tune") if isinstance(given, dict) else None
        tune = tune.model_dump() if isinstance(tune, TuneOptions) else tune
        if not isinstance(tune, dict) or tune.get("fixed") is not None:
            return given
        stated = {
            name: given[name] for name in JobOptions.model_fields if given.get(name) is not None
        }
        if "initial_model" in stated:  # which has one rank only
            stated.setdefault("rank", JobOptions().rank)
        # Until the search has chosen, the job shows the first objective that it may take.
        objectives = objectives_for(str(tune.get("goal", "ranking")), stated)
        shown = {"objective": objectives[0]} if objectives else {}
        return (
            given | shown | {"tune": tune | {"fixed": [n for n in stated if n not in NEW_IN_0_4]}}
        )

    @model_validator(mode="before")
    @classmethod
    def _note_repeats(cls, given: Any) -> Any:
        """Record a stated `repeats` for `learn`, which a stored job could not tell from false."""
        learn = given.get("learn") if isinstance(given, dict) else None
        learn = learn.model_dump(exclude_unset=True) if isinstance(learn, Learn) else learn
        if not isinstance(learn, dict) or "repeats" in learn or "repeats" not in given:
            return given
        return given | {"learn": learn | {"repeats": given["repeats"]}}

    @model_validator(mode="after")
    def _can_be_learnt(self) -> Self:
        others = JobOptions.model_fields.keys() - set(LEARN_OPTIONS) | {"tune"}
        for name in self.model_dump(include=others, exclude_defaults=True) if self.learn else ():
            raise ValueError(f"learn chooses for itself, so it takes no {name}; leave that out")
        return self

    @model_validator(mode="after")
    def _can_be_tuned(self) -> Self:
        if self.tune and not set(self.tune.fixed or ()) <= JobOptions.model_fields.keys():
            raise ValueError("tune.fixed must name job fields; leave it out to fix those stated")
        if self.tune and not objectives_for(self.tune.goal, self.stated):
            given = ", ".join(f"{name}={value}" for name, value in self.stated.items())
            raise ValueError(f"no objective for goal={self.tune.goal} takes {given}; change either")
        return self

    @property
    def stated(self) -> dict[str, Any]:
        """The options that a search leaves alone: those fixed, and those that it never chooses."""
        if not self.tune:
            return {}
        fixed = set(self.tune.fixed or ()) | ({"rank"} if self.initial_model else set())
        families = [self.objective] if "objective" in fixed else list(FAMILIES)
        searched = {"objective", "rank", "max_iterations"}
        searched.update(*(FAMILIES[name].searched for name in families))
        unsearched = JobOptions.model_fields.keys() - searched
        given = self.model_dump(include=unsearched, exclude_defaults=True)
        return self.model_dump(include=fixed | given.keys())


class Job(Stored):
    """A training job, with its progress and, once it has ended, its result."""

    state: Literal["queued", "running", "succeeded", "failed", "cancelled"] = "queued"
    """Where the job stands. The last three states are final, until a retry."""
    spec: JobSpec
    """The request, with its defaults filled in."""
    named: dict[str, str] = Field(default_factory=dict)
    """The names that the request gave for `dataset` and `initial_model`. `spec` has their ids."""
    refreshes: Standing | None = None
    """What the job's name stood for, if it trains on an extension of that name's dataset."""
    findings: list[Finding] = Field(default_factory=list)
    """The checks that a refresh did not pass."""
    comparison: Comparison | None = None
    """A refresh's check: the served model first, against one trained without some new rows."""
    place: int | None = None
    """Its place among the queued jobs, from 1."""
    waiting_for: str | None = None
    """What keeps a queued job from starting, or a running one from going on."""
    plan: Plan | None = None
    """How its work is spread over the workers."""
    phase: str | None = None
    """The phase of a running job: search, signals, ranker, prepare, check, iterate or finish."""
    cancelling: bool = False
    """Whether the job has been cancelled and will end after its present step."""
    iteration: int = 0
    """How many iterations it has finished."""
    rounds: int = 0
    """How many rounds it has sent to the workers."""
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    """What became of those rounds' requests."""
    replans: int = 0
    """How often the plan was made anew, because workers came or went."""
    crashes: int = 0
    """How often the master died while the job ran."""
    loss: float | None = None
    """The latest loss. Once the job has succeeded, it is the loss of the model."""
    converged: bool = False
    """Whether it stopped because the loss had ceased to fall."""
    seconds: dict[str, float] = Field(default_factory=dict)
    """Seconds in each phase, in any `compile` and in the `queue`. `total` leaves out the queue."""
    metrics: Evaluation | None = None
    """The model's metrics at k = 10, on the entries that `holdout` kept back."""
    trials: list[Trial] = Field(default_factory=list)
    """The trials that `tune` has finished."""
    unsearched: list[str] = Field(default_factory=list)
    """Options that the search leaves alone, as the job's client may be too old for their models."""
    best: dict[str, Any] | None = None
    """The options that won the search. Given to `fit`, they reproduce the model."""
    learning: Learning | None = None
    """What `learn` decided and measured."""
    notes: list[str] = Field(default_factory=list)
    """Warnings and remarks, in words."""
    error: Message | None = None
    """Why it failed, if it did."""
    model: str | None = None
    """The id of its model, once it has succeeded."""

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")


class JobPage(Page):
    """One page of jobs, newest first."""

    jobs: list[Job]
    """The jobs on this page."""


class Answer(Document):
    """What became of one request to one worker. Times count from the round's start."""

    worker: str
    """The worker's address."""
    block: int | None = None
    """The block of rows that was asked for, under the replicated scheme."""
    outcome: Literal["used", "cancelled", "failed"]
    """Whether the answer was used, was cancelled as a straggler's, or failed."""
    asked: float
    """When the request was sent, in seconds."""
    ended: float
    """When the answer came or was given up, in seconds."""
    cpu_seconds: float | None = None
    """The CPU time that the worker says it spent."""
    error: str | None = None
    """Why the request failed, if it did."""


class Round(Document):
    """One computation that the master sent to the workers, and how each of them answered."""

    number: int
    """Its place among the job's rounds."""
    product: str
    """What was computed."""
    threshold: int
    """How many answers were enough: K, or if replicated one for each row range."""
    started: float
    """Seconds since the job began to run."""
    seconds: float
    """The time until there were enough answers, or no hope of them."""
    decoded: bool
    """Whether the answers were enough, and right."""
    bytes_sent: int
    """The size of the operands sent to workers. Their stored shares are not counted."""
    bytes_received: int
    """The size of the workers' answers."""
    iteration: int = 0
    """The job's iteration that it belongs to."""
    loss: float | None = None
    """The job's loss when the round began."""
    answers: list[Answer]
    """One for each request to a worker."""
    passed_over: list[str] = Field(default_factory=list)
    """Workers of the plan that were not asked, because they are known to be slow or lost."""


class RoundPage(Page):
    """One page of a job's rounds, oldest first."""

    rounds: list[Round]
    """The rounds on this page."""


class JobFailed(CodedALSError):
    """A job ended without a model."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.job = job

    def __str__(self) -> str:
        return self.job.error or f"job {self.job.id} was {self.job.state}"


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of `fit` that are for `upload`, and those for `submit`, both checked."""
    for_upload = (UploadOptions.model_fields.keys() - {"name"}) | {"items", "item_options", "query"}
    uploading = {name: value for name, value in options.items() if name in for_upload}
    training = {name: value for name, value in options.items() if name not in for_upload}
    if training.get("name"):
        training.setdefault("dataset_name", training["name"])
    checked(JobSpec, training | {"dataset": ""})  # before a long upload, not after it
    return uploading, training
