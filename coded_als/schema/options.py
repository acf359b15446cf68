"""The options of a training job, and the rules for combining them."""

import math
import re
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, GetJsonSchemaHandler, field_validator, model_validator

from coded_als.factorizations import FAMILIES, objective_of, owners_of
from coded_als.schema.base import Request

FIRST_RELEASE_RANK = 1024  # the most that its client and its model files take
_UNITS = {
    "s sec second seconds": 1,
    "min minute minutes": 60,  # not "m", which some mean as months
    "h hour hours": 3600,
    "d day days": 86_400,
    "w week weeks": 604_800,
}

if TYPE_CHECKING:
    FamilyName = str
else:
    FamilyName = Literal[tuple(FAMILIES)]


def seconds_of(time: str) -> float:
    """Return an ISO date or a number as the reader would: in seconds, and UTC unless it says."""
    try:
        is_date = len(time) in (8, 14) and time.isdecimal() and time[:2] in ("19", "20")
        if not is_date and math.isfinite(number := float(time)):
            return number / float(1000 ** sum(abs(number) > each for each in (1e11, 1e14, 1e17)))
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(f"{time[:8]}T{time[8:]:0<6}" if is_date else time)
    except ValueError:
        raise ValueError(
            f"{time!r} is not a time; write 2026-01-31, 2026-01-31T12:00:00Z or seconds since 1970"
        ) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def duration_of(text: str) -> float:
    """Return the seconds of a duration such as 14d or "2 weeks"."""
    found = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([a-z]+)", text.strip().lower(), re.ASCII)
    for names, seconds in _UNITS.items():
        if found and found[2] in names.split() and float(found[1]):
            return float(found[1]) * seconds
    raise ValueError(f"{text!r} is not a duration; write 14d, 2w, 12h, 30min or 90s")


def _mark_owners(schema: dict[str, Any]) -> None:
    """Say in the OpenAPI document which objectives an option is for. The dashboard reads that."""
    for name, field in schema["properties"].items():
        if owners := owners_of(name):
            field["x-objectives"] = owners


class JobOptions(Request):
    """The options of a training job: what it minimises, and how the work is spread."""

    @classmethod
    def __get_pydantic_json_schema__(
        cls, core: Any, handler: GetJsonSchemaHandler
    ) -> dict[str, Any]:
        schema = handler(core)
        _mark_owners(handler.resolve_ref_schema(schema))
        return schema

    objective: FamilyName = "full"
    """full: an absent cell is 0. implicit: clicks or plays. explicit: predict observed ratings."""
    rank: int = Field(32, ge=1, le=2048)
    """How many factors each user and item gets."""
    regularization: float | None = Field(None, ge=0, le=1e12)
    """λ. By default 0 for full, 20 for implicit, and for explicit 0.15 stars for each entry."""
    max_iterations: int = Field(50, ge=1, le=100_000)
    """Stop after this many iterations."""
    tolerance: float = Field(1e-4, ge=0, le=1)
    """Stop when the loss falls by less than this fraction; 0 runs every iteration."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds the starting factors and the holdout."""
    holdout: float | None = Field(None, ge=0, lt=1)
    """The fraction of events to keep back and measure the model on."""
    split: Literal["random", "latest"] = "random"
    """Which events holdout and tune keep back: latest takes each user's most recent."""
    next: int | None = Field(None, ge=1, le=10_000)
    """Have holdout and tune measure each user's last so many events; 1 is the very next item."""
    cutoff: str | None = Field(None, max_length=100)
    """A time, such as 2026-01-31. holdout and tune keep back everything after it."""
    horizon: str | None = Field(None, max_length=100)
    """Such as 14d: holdout and tune measure the data's last so long, or so long after cutoff."""
    repeats: bool = False
    """Have holdout and tune count an item that the user had before, and rank those items too."""
    initial_model: str | None = None
    """The id or name of a model of the same rank to start from, matched by user and item id."""

    binary: bool = False
    """Count every entry as 1."""
    transform: Literal["none", "log"] = "none"
    """log takes sign(r)·log(1 + |r|) for each value r, which tames counts such as plays."""
    user_damping: float = Field(0, ge=0, le=1)
    """For full: weight a user's cells by their count of entries to the power of -2 times this."""
    item_damping: float = Field(0, ge=0, le=1)
    """For full: weight an item's cells by its count of entries to the power of -2 times this."""
    spectral_power: float = Field(0, ge=0, le=8)
    """For full: weight each factor by (its singular value / the largest) to this power."""
    recency: float = Field(0, ge=0, le=1e9)
    """A half-life, in entries: how fast a user's older entries stop counting. 0 is never."""
    transitions: float = Field(0, ge=0, le=1000)
    """For full: the weight of what follows what, against 1 for what occurs together."""
    popularity: float = Field(0, ge=-2, le=2)
    """For full and implicit: multiply an item's scores by its count of entries to this power."""
    attributes: list[str] | None = Field(None, max_length=100, fail_fast=True)
    """Columns of the item table from which an item with few or no entries gets its vector."""
    alpha: float = Field(1, ge=0, le=1e6)
    """For implicit: an entry r has the confidence 1 + alpha·|r|."""
    entry_regularization: float = Field(0, ge=0, le=1e12)
    """For implicit: what each entry of a user or item adds to its λ."""
    biases: bool = True
    """For explicit: fit a mean, and a bias for each user and item."""
    bias_regularization: float = Field(5, ge=0, le=1e12)
    """For explicit: the penalty on each squared bias."""
    nonnegative: bool = False
    """For explicit: keep the factors at 0 or above."""
    inner_steps: int | None = Field(None, ge=1, le=2000)
    """For implicit and explicit: conjugate-gradient steps for each row. By default 1 and 3."""

    stragglers: int | None = Field(None, ge=0, le=10_000)
    """How many late or lost workers a round must outrun. By default a fifth, rounded up."""
    scheme: Literal["auto", "coded", "replicated"] = "auto"
    """How the work is made redundant. Only full can be coded."""
    h: int | None = Field(None, ge=1, le=100)
    """Force the paper's h×h partition, which needs h² + h − 1 answers."""
    solver: Literal["auto", "krylov", "als", "paper"] = "auto"
    """For full. krylov, the default, needs the fewest rounds; paper codes every step of als."""
    precision: Literal["auto", "float32", "float64"] = "auto"
    """The floating-point type of the workers' shares and answers."""

    @field_validator("cutoff", mode="before")
    @classmethod
    def _is_a_time(cls, given: object) -> object:
        given = str(given) if isinstance(given, date | int | float) else given
        if isinstance(given, str):
            seconds_of(given)
        return given

    @field_validator("horizon", mode="before")
    @classmethod
    def _is_a_duration(cls, given: object) -> object:
        given = f"{given.total_seconds():f}s" if isinstance(given, timedelta) else given
        if isinstance(given, str | int | float):
            duration_of(str(given))
        return given

    @field_validator("attributes", mode="before")
    @classmethod
    def _as_list(cls, given: object) -> object:
        given = [given] if isinstance(given, str) else given
        return (list(given) or None) if isinstance(given, list | tuple) else given

    @model_validator(mode="after")
    def _agree(self) -> Self:
        """Refuse options that do not apply to the objective, or that contradict each other."""
        objective = objective_of(self)
        for name, field in JobOptions.model_fields.items():
            owners = owners_of(name)
            if owners and self.objective not in owners and getattr(self, name) != field.default:
                raise ValueError(
                    f"{name} is for objective={' or '.join(owners)}, not {self.objective}"
                )
        is_for_linear = self.scheme == "coded" or self.h or self.solver not in ("auto", "als")
        if is_for_linear and not objective.is_linear:
            raise ValueError(
                f"{self.objective} is not linear in the data, so it cannot be coded and has one "
                "solver; leave scheme and solver at auto, and h out"
            )
        if self.scheme == "replicated" and (self.h or self.solver == "paper"):
            raise ValueError("h and solver=paper need the coded scheme; leave scheme at auto")
        if objection := objective.objection():
            raise ValueError(objection)
        return self
