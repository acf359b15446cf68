"""The plain values of a round: seats, shares, what is asked, and what became of it."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from coded_als.api import Plan
from coded_als.internal.arrays import Array
from common.messages import Effort, Kernel
from common.wire import Streamed
from master_service.cluster.faults import WorkerError
from master_service.cluster.membership.worker import Worker


@dataclass(frozen=True, eq=False)
class Seat:
    """One worker's place in one plan.

    The worker files its shares under the seat's id. No id is used twice, so a share of an old plan
    cannot enter a product of a new one.
    """

    position: int  # on the code's circle, from 0 to W − 1
    worker: Worker
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])


@dataclass(frozen=True)
class Seating:
    """A plan, and the seats that carry it out, in the order in which they are asked."""

    plan: Plan
    seats: tuple[Seat, ...]


@dataclass(frozen=True)
class Share:
    """Data that a worker holds for many rounds. It is built only if the seat lacks it.

    `build` yields the share's arrays, once. For a share that `is_summed` it yields many panels,
    which the worker adds up; `version` is then their number.
    """

    name: str
    build: Callable[[], Iterable[Mapping[str, Array | Streamed]]]
    version: int = 0
    is_summed: bool = False


@dataclass(frozen=True)
class Ask:
    """One request of a round: a kernel to apply to held shares and to operands sent along."""

    seat: Seat
    kernel: Kernel
    shares: Sequence[Share]
    operands: Mapping[str, Array]
    answer_shape: tuple[int, ...]
    multiplications: float = 0  # counted as if in float64, to clock the worker by
    block: int | None = None  # which block of rows, under the replicated scheme


@dataclass
class Attempt:
    """What became of an ask. Times count from the round's start."""

    ask: Ask
    asked: float
    ended: float | None = None
    result: Array | None = None
    effort: Effort | None = None
    error: WorkerError | None = None

    @property
    def worker(self) -> Worker:
        return self.ask.seat.worker

    @property
    def is_awaited(self) -> bool:
        """Whether the request is still out, with a worker that may yet answer."""
        return self.ended is None and not self.worker.lost


@dataclass
class Outcome:
    """The record of one round."""

    started: float
    seconds: float = 0.0
    met: bool = False  # whether the answers were enough, and right
    attempts: list[Attempt] = field(default_factory=list)
    bytes_sent: int = 0
    bytes_received: int = 0
