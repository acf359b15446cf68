"""Runs work on an upload in a process of its own, within the master's account of memory.

A parser's use of memory cannot be known beforehand, and a thread cannot be stopped. A process can
be watched and killed, and its crash harms nothing else.
"""

import gc
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import psutil

from coded_als.base.errors import Problem, TooLarge, describe_bytes
from common.accounts import Account, Claim

_Result = TypeVar("_Result")
_SLIGHT_BYTES = 24 << 20  # the master's own reserve covers this, so a small file never waits
_LEAST_LIMIT = 96 << 20  # however small the budget, since parsers need some room to work at all
_LOOK_SECONDS = 0.01
_MOST_AT_ONCE = 2  # more readers would not be faster, since each uses all the cores


class Abandoned(Exception):
    """Nobody waits for the work's result any more."""


class _Outgrown(Exception):
    """The work needs more memory than is free."""


class _Reader:
    """A process that does the work that it is sent, and ends when the master does."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            line = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            self.process = psutil.Popen(line, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()])
        self.connection = Connection(ours.detach())
        self.idle_bytes = 0  # its memory before any work, which it reports once it has started

    def end(self) -> None:
        """End the process, and wait until it can touch no file."""
        with self.process, self.connection, suppress(psutil.NoSuchProcess):
            self.process.kill()


class Isolation:
    """Starts and watches reader processes. One is kept ready, since its imports take a second."""

    def __init__(self, memory: Account) -> None:
        self._memory, self._turns = memory, threading.Semaphore(_MOST_AT_ONCE)
        self.limit = max(memory.room, _LEAST_LIMIT)  # for one piece of work
        self._ready: _Reader | None = _Reader()
        self._lock = threading.Lock()

    def run(self, work: Callable[[], _Result], estimate: float, left: threading.Event) -> _Result:
        """Return the result of picklable work, which waits until about `estimate` bytes are free.

        The work's claim grows with its real use. If other work holds that memory, this work is
        killed and starts again later. Setting `left` abandons it.
        """
        room = self._memory.room
        size = min(room, max(0, estimate - _SLIGHT_BYTES))
        while True:
            with self._memory.open(size, "an upload") as claim:
                while not self._memory.take(claim, 0.1):
                    if left.is_set():
                        raise Abandoned
                with suppress(_Outgrown), self._turns:
                    return self._attempt(work, claim, left)
                size = min(room, 2 * (claim.size + _SLIGHT_BYTES))

    def _attempt(self, work: Callable[[], _Result], claim: Claim, left: threading.Event) -> _Result:
        reader, is_reusable = self._take_reader(), False

        def answer(meanwhile: Callable[[], None]) -> Any:
            while not reader.connection.poll(_LOOK_SECONDS):
                if left.is_set():
                    raise Abandoned
                meanwhile()
            return reader.connection.recv()

        try:
            reader.idle_bytes = reader.idle_bytes or answer(lambda: None)
            reader.connection.send(work)
            outcome: _Result | Exception = answer(
                lambda: self._cover(_own_bytes(reader.process) - reader.idle_bytes, claim)
            )
            # A reader that met a full disk may still hold deleted files open, so is not reused.
            left_over = _own_bytes(reader.process) - reader.idle_bytes
            has_grown = left_over > max(_SLIGHT_BYTES, self._memory.room / 100)
            is_reusable = not (has_grown or isinstance(outcome, OSError))
        except (EOFError, ConnectionError, psutil.NoSuchProcess):
            outcome = Problem(
                "reading it ended abruptly: the file is damaged, or memory ran out; export it "
                "again, or give the master more memory"
            )
        finally:
            self._give_back(reader, is_reusable=is_reusable)
        if isinstance(outcome, Exception):
            raise self._too_large() if isinstance(outcome, MemoryError) else outcome
        return outcome

    def _take_reader(self) -> _Reader:
        with self._lock:
            ready, self._ready = self._ready, None
        if ready and ready.process.status() == psutil.STATUS_ZOMBIE:  # killed while it waited
            ready.end()
            ready = None
        return ready or _Reader()

    def _give_back(self, reader: _Reader, *, is_reusable: bool) -> None:
        """Keep a reader that holds little memory, or else end it and start the next."""
        with self._lock, suppress(OSError):  # the next upload then starts its own
            if self._ready or not is_reusable:
                reader.end()
            self._ready = self._ready or (reader if is_reusable else _Reader())

    def _cover(self, used: int, claim: Claim) -> None:
        if used > self.limit:
            raise self._too_large()
        needed = min(self._memory.room, used - _SLIGHT_BYTES)
        if needed > claim.size and not self._memory.grow(claim, needed):
            raise _Outgrown

    def _too_large(self) -> TooLarge:
        return TooLarge(
            f"reading it takes more than the {describe_bytes(self.limit)} that the master "
            "has room for; give it more memory, and raise CODED_ALS_MEMORY_BUDGET if that is set"
        )


def _own_bytes(process: psutil.Process) -> int:
    """Return a process's memory without mapped files, which the kernel can drop at any time."""
    memory = process.memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def _serve(connection: Connection) -> None:
    """Do each piece of work that the master sends, and answer with its result or its error."""

    def end_with_master() -> None:
        sys.stdin.buffer.read()  # only the master writes to this pipe, so it closes even on SIGKILL
        os._exit(0)

    threading.Thread(target=end_with_master, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the master to handle
    with suppress(OSError):  # if memory runs out all the same, the kernel should end this process
        Path("/proc/self/oom_score_adj").write_text("1000")
    gc.disable()  # imports make no garbage
    import_module("master_service.storage.ingest")
    gc.freeze()
    gc.enable()
    with suppress(EOFError, ConnectionError):
        connection.send(_own_bytes(psutil.Process()))
        while True:
            connection.send(_outcome(connection.recv()))


def _outcome(work: Callable[[], object]) -> object:
    try:
        return work()
    except Exception as error:
        return error.with_traceback(None)  # its frames would hold on to the work's memory


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
    os._exit(0)
