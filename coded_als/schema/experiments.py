"""The API's description of experiments, and of the overview in which they appear."""

from datetime import datetime

from pydantic import Field

from coded_als.schema.base import Document, Request, example
from coded_als.schema.jobs import Job
from coded_als.schema.stored import ModelInfo


class ExperimentRequest(Request):
    """A request to answer a share of a name's users from another model."""

    model_config = example(model="trial", share=0.1)

    model: str
    """The other model's id; or a name, which the experiment follows when it moves."""
    share: float = Field(0.5, gt=0, lt=1)
    """The share of the users who get the other model."""


class Arm(Document):
    """The users who get one of an experiment's two models."""

    model: str
    """The id of the model that answers them now."""
    share: float
    """The share of the users that it is meant to get."""
    users: int
    """How many have asked for a list, or had an event, since the start."""
    takers: int
    """How many of those took anything."""
    events: int
    """What they took: their live events with a value above 0."""
    events_per_user: float | None
    """`events` over `users`, or null with no users."""


class Experiment(Document):
    """The report on a running experiment. It may be looked at any number of times."""

    name: str
    """The name whose users are split."""
    model: str
    """The other model, as the request gave it."""
    share: float
    """The share of the users who get the other model."""
    started: datetime
    """When the experiment began."""
    arms: list[Arm]
    """The name's own model, and then the other."""
    difference: float | None = None
    """The other arm's events per user, minus those of the name's own."""
    interval: tuple[float, float] | None = None
    """Where the difference lies, with 95% confidence over all looks. It needs 30 users an arm."""
    winner: str | None = None
    """The id of the model that is surely better, if one is."""
    warnings: list[str] = Field(default_factory=list)
    """Why the figures should not be trusted, if there is a reason."""


class ServedName(Document):
    """What a name stands for, and how its last job went."""

    name: str
    """The name that a shop asks by."""
    model: ModelInfo
    """The model that it stands for."""
    last_job: Job | None
    """The newest job for this name, such as a refresh. Its `findings` are the guard's."""


class Replica(Document):
    """A replica that has followed this master within the last hour, since it started."""

    name: str = Field(max_length=300)
    """Its host's name and its port."""
    lag_seconds: float = Field(0, ge=0, allow_inf_nan=False)
    """The time since it last had all that the master did."""
    deferred_events: int = 0
    """How many events it keeps for the master."""
    problem: str = Field("", max_length=1000)
    """What kept it behind when it was last heard from."""


class Overview(Document):
    """The health of serving."""

    names: list[ServedName]
    """Every name that stands for a model."""
    replicas: list[Replica]
    """The replicas that follow this master."""
    experiments: list[Experiment]
    """The reports of the running experiments."""
