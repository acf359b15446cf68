"""The states of a worker, and the one table that says what moves it between them."""

from enum import Enum, auto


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
