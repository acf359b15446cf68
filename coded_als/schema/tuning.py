"""The API's description of a search for good options, and of its trials."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError

from coded_als.models import FAMILIES, objective_of
from coded_als.schema.base import Document, Request
from coded_als.schema.options import JobOptions
from coded_als.schema.serving import Evaluation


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

    fixed: list[str] | None = Field(None, max_length=100)
    """The job fields that the search leaves alone. By default those that the request states."""


class Trial(Document):
    """One set of options that a search measured, on entries that the trial did not train on."""

    number: int
    options: dict[str, Any]
    """The objective, the rank, and those that differ from the defaults of `fit`."""
    metrics: Evaluation
    seconds: float
    is_default: bool = False
    """Whether these are the options that `fit` would have taken."""
    won: bool = False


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
