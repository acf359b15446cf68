"""What the master knows of one worker process, and the one table of its states.

It reads no clock: callers pass the time.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from coded_als import api
from common.messages import Health

_ENOUGH_TO_CLOCK = 1e7  # multiplications; a smaller task measures only overhead
_MOST_DOUBLINGS = 5  # so a slow worker gets a retest at least every 32 rounds
_NEAR_SECONDS = 0.005  # a shorter round trip could be a busy machine's delay, and not the link's
Duty = Literal["blocks", "shards"]  # answering for its blocks of rows, or giving shards to peers
Verdict = Literal["in time", "late", "wrong", "untried"]


class State(Enum):
    """What the master believes of a worker."""

    ALIVE = auto()  # it answers its probes
    SILENT = auto()  # it missed a probe, which makes it a straggler and not yet a loss
    VANISHED = auto()  # it has been silent for too long
    DOWN = auto()  # it refuses connections, or has not been probed yet
    SET_ASIDE = auto()  # it gave a wrong answer

    @property
    def is_lost(self) -> bool:
        """Whether rounds have stopped counting on the worker."""
        return self not in (State.ALIVE, State.SILENT)

    @property
    def is_unresponsive(self) -> bool:
        """Whether a request would only pile up in the worker's accept queue."""
        return self in (State.SILENT, State.VANISHED)


class Event(Enum):
    """Something that the master learns of a worker."""

    ANSWERED_PROBE = auto()
    MISSED_PROBE = auto()
    FAILED_PROBE = auto()
    ANSWERED_WRONGLY = auto()
    DEADLINE_PASSED = auto()  # that of its silence, or of its time set aside


# An event that a state does not list leaves the worker in that state.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.ALIVE: {
        Event.ANSWERED_PROBE: State.ALIVE,
        Event.MISSED_PROBE: State.SILENT,
        Event.FAILED_PROBE: State.DOWN,
        Event.ANSWERED_WRONGLY: State.SET_ASIDE,
    },
    State.SILENT: {
        Event.ANSWERED_PROBE: State.ALIVE,
        Event.FAILED_PROBE: State.DOWN,
        Event.ANSWERED_WRONGLY: State.SET_ASIDE,
        Event.DEADLINE_PASSED: State.VANISHED,
    },
    State.VANISHED: {
        Event.ANSWERED_PROBE: State.ALIVE,
        Event.FAILED_PROBE: State.DOWN,
        Event.ANSWERED_WRONGLY: State.SET_ASIDE,
    },
    State.DOWN: {
        Event.ANSWERED_PROBE: State.ALIVE,
        Event.MISSED_PROBE: State.VANISHED,
        Event.FAILED_PROBE: State.DOWN,
        Event.ANSWERED_WRONGLY: State.SET_ASIDE,
    },
    State.SET_ASIDE: {
        Event.DEADLINE_PASSED: State.DOWN,
    },
}


@dataclass
class Lateness:
    """Tracks whether a worker is late with some duty, which probes cannot show.

    A slow worker is relieved of the duty, but gets a retest now and then. Each miss doubles the
    rounds until the next retest, and one success clears it.
    """

    misses: int = 0
    _rounds_to_retest: int = 0

    @property
    def is_slow(self) -> bool:
        """Whether the worker was late with its block when it was last asked."""
        return self.misses > 0

    @property
    def is_due_a_retest(self) -> bool:
        return self.is_slow and self._rounds_to_retest <= 0

    def count_round(self, verdict: Verdict) -> None:
        self._rounds_to_retest -= 1
        if verdict == "in time":
            self.misses = 0
        elif verdict != "untried":
            self._rounds_to_retest = 2 ** min(self.misses, _MOST_DOUBLINGS)
            self.misses += 1


class Worker:
    """One worker process. A restarted worker is a new `Worker` at the same address.

    It may be silent for `timeout` seconds before it is lost, and a wrong answer sets it aside for
    `ban` seconds.
    """

    def __init__(self, address: str, timeout: float, ban: float) -> None:
        self.address = address
        self.state = State.DOWN
        self.error: str | None = "not probed yet"  # why it is not alive
        self.health: Health | None = None
        self.machine_share = math.inf  # its part of the memory that it shares with other workers
        self.slot_ids: set[str] = set()  # named in each probe, so that their shares do not expire
        self.paces: deque[float] = deque(maxlen=20)  # seconds for one multiplication
        self.answers = api.AnswerCounts()
        self.wrong_answers = 0
        self.lateness: dict[Duty, Lateness] = {"blocks": Lateness(), "shards": Lateness()}
        # The layouts of shares that it was sent, by dataset and key. It may have dropped some.
        self.kept: Mapping[tuple[str, str], str] = {}
        self.to_drop: set[str] = set()  # datasets whose shares it has yet to be told to forget
        self.came_with_shares = False  # it held some at its first probe, from an earlier master
        self._timeout, self._ban = timeout, ban
        self._deadline = math.inf
        self._latencies: tuple[float, ...] = ()  # of the latest probes

    @property
    def alive(self) -> bool:
        return self.state is State.ALIVE

    @property
    def lost(self) -> bool:
        return self.state.is_lost

    @property
    def is_slow(self) -> bool:
        """Whether it was late with its block when it was last asked."""
        return self.lateness["blocks"].is_slow

    @property
    def is_avoided(self) -> bool:
        """Whether other holders of a block should be asked before this one."""
        return not self.alive or self.is_slow

    @property
    def distance(self) -> float:
        """The shortest round trip of its latest probes, in seconds, or 0 if it is near."""
        least = min(self._latencies, default=0)
        return least if least > _NEAR_SECONDS else 0

    @property
    def budget(self) -> int:
        """The bytes that the worker may hold, or 0 until it has said so."""
        return int(min(self.health.memory_budget, self.machine_share)) if self.health else 0

    def answered_probe(self, health: Health, latency: float, now: float) -> None:
        if self.health and self.health.cores != health.cores:  # its CPU quota was changed
            self.paces.clear()
        if not self.health:
            self.came_with_shares = health.shares > 0
        self.health, self._latencies = health, (*self._latencies[-15:], latency)
        self.pass_time(now)
        if self._move(Event.ANSWERED_PROBE, None):
            self._deadline = now + self._timeout

    def missed_probe(self, now: float) -> None:
        self._move(Event.MISSED_PROBE, "it does not answer its health probe")
        self.pass_time(now)

    def failed_probe(self, reason: str) -> None:
        self._move(Event.FAILED_PROBE, reason)

    def answered_wrongly(self, fault: str, now: float) -> None:
        if self._move(Event.ANSWERED_WRONGLY, f"set aside for {self._ban:g} s: {fault}"):
            self._deadline = now + self._ban
            self.wrong_answers += 1

    def pass_time(self, now: float) -> None:
        """End the worker's silence or its time set aside, if that is due."""
        if now >= self._deadline:
            self._move(Event.DEADLINE_PASSED, self.error)

    def clocked(self, multiplications: float, seconds: float) -> None:
        """Record how fast the worker did a task, for the planner."""
        if multiplications >= _ENOUGH_TO_CLOCK:
            self.paces.append(seconds / multiplications)

    def describe(self) -> api.Worker:
        return api.Worker(
            address=self.address,
            alive=self.alive,
            error=self.error,
            answers=self.answers,
            latency_seconds=self._latencies[-1] if self._latencies else None,
            **(self.health.model_dump() if self.health else {}),
        )

    def _move(self, event: Event, error: str | None) -> bool:
        """Apply an event, and return whether the table has it for the present state."""
        state = TRANSITIONS[self.state].get(event)
        if state:
            self.state, self.error = state, error
        return state is not None
