"""The plain values of a round: slots, shares, requests, and what became of each request."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import xxhash

from coded_als.api import Plan
from coded_als.base.arrays import Array
from coded_als.planning.inputs import Layout
from common.messages import Exchange, Kernel, TaskStats
from common.wire import Streamed, digest
from master_service.cluster.faults import WorkerError, WrongAnswer
from master_service.cluster.membership.worker import Duty, Verdict, Worker


@dataclass(frozen=True, eq=False)
class Slot:
    """One worker's place in one plan.

    The worker files its shares under the slot's id. No id is used twice, so a share of an old plan
    cannot enter a product of a new one.
    """

    position: int  # a code evaluates this slot at the angle 2π·position/W
    worker: Worker
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])


@dataclass(frozen=True)
class Placement:
    """A plan, and the slots that carry it out, in the order in which they get their requests."""

    plan: Plan
    slots: tuple[Slot, ...]


@dataclass(frozen=True)
class Content:
    """Names a share by what it holds, so that workers can keep it for later jobs."""

    dataset: str
    layout: Layout
    details: tuple[object, ...]  # all else that the share's numbers depend on

    @cached_property
    def key(self) -> str:
        return xxhash.xxh3_128_hexdigest(repr((self.layout, self.details)).encode())

    def narrowed(self, *details: object) -> "Content":
        return Content(self.dataset, self.layout, (*self.details, *details))


@dataclass(frozen=True)
class Share:
    """Data that a worker holds for many rounds. It is built only if the worker lacks it.

    `build` yields one mapping with the share's arrays. If `panels` is not 0 it yields that many,
    which the worker adds up. It may take long, and is called in a thread of its own.
    """

    name: str
    build: Callable[[], Iterable[Mapping[str, Array | Streamed]]]
    revision: int = 0  # a later one replaces an earlier one of the same name
    panels: int = 0
    content: Content | None = None

    @property
    def version(self) -> int:
        """The number under which the worker holds the finished share."""
        return self.panels or self.revision


@dataclass(eq=False)
class Shard:
    """Consecutive rows of a factor, and the slot that workers can fetch them from."""

    rows: range
    size: int  # in bytes
    digest: str
    values: Array | None  # None while only workers have them
    holder: Slot | None = None
    fault: Literal["late", "wrong"] | None = None  # what went wrong when a worker fetched it

    @classmethod
    def of(cls, first_row: int, values: Array, holder: Slot | None = None) -> "Shard":
        rows = range(first_row, first_row + len(values))
        return cls(rows, values.nbytes, digest(values), values, holder)


@dataclass(frozen=True)
class Delivery:
    """How a request's factors reach its worker when the workers exchange them."""

    exchange: Exchange
    half_step: int
    ahead: Sequence[Shard]  # the master sends these before the task
    by_digest: Mapping[str, Shard]  # the master sends any of these that the worker cannot fetch


@dataclass(frozen=True)
class Request:
    """One request of a round: a kernel to apply to held shares and to operands sent along."""

    slot: Slot
    kernel: Kernel
    shares: Sequence[Share]
    operands: Mapping[str, Array | Streamed]
    answer_shape: tuple[int, ...]
    multiplications: float = 0  # the work, in the planner's unit, to clock the worker by
    block: int | None = None  # which block of rows, under the replicated scheme
    part: int = 0  # which of the round's row ranges or mixes it asks for
    delivery: Delivery | None = None


@dataclass
class Attempt:
    """A request that was sent, and its result or error. Times count from the round's start."""

    request: Request
    asked: float
    ended: float | None = None
    result: Array | None = None
    stats: TaskStats | None = None
    error: WorkerError | None = None

    @property
    def worker(self) -> Worker:
        return self.request.slot.worker

    @property
    def is_awaited(self) -> bool:
        """Whether the request is still out, with a worker that may yet answer."""
        return self.ended is None and not self.worker.lost

    def reject(self) -> None:
        """Mark the answer as wrong, so that its worker is named and set aside."""
        self.error = WrongAnswer("its answer has the wrong numbers")


def answers_of(attempts: Sequence[Attempt]) -> list[tuple[Attempt, Array]]:
    """Return the attempts that were answered, each with its result."""
    return [(attempt, attempt.result) for attempt in attempts if attempt.result is not None]


class Timing(NamedTuple):
    """What a round showed of whether a worker does one of its duties in time."""

    worker: Worker
    duty: Duty
    verdict: Verdict


@dataclass
class Outcome:
    """The record of one round."""

    started: float
    seconds: float = 0.0
    met: bool = False  # whether the answers were enough, and right
    attempts: list[Attempt] = field(default_factory=list)
    bytes_sent: int = 0
    bytes_received: int = 0
    unsent: int = 0  # how many more large requests must go out before enough workers are busy
    on_under_way: Callable[[], object] = lambda: None  # is called once they are

    def count_sent(self) -> None:
        self.unsent -= 1
        if self.unsent <= 0:
            self.on_under_way()
