"""Runs work on an upload in a process of its own, within the master's account of memory.

No parser's appetite can be known beforehand, and none can be stopped from another thread. A process
can be watched and ended, and its crash harms nothing else.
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
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import psutil

from coded_als.internal import forking
from coded_als.internal.errors import Problem, TooLarge, describe_bytes
from master_service.accounts import Account, Claim

_Result = TypeVar("_Result")
_SLIGHT_BYTES = 24 << 20  # the master's own reserve covers this, so a small file never waits
_LEAST_LIMIT = 96 << 20  # however small the budget, since parsers need some room to work at all
_LOOK_SECONDS = 0.01
_MOST_AT_ONCE = 2  # each uses all the cores


class Abandoned(Exception):
    """Nobody waits for the work's result any more."""


class _Outgrown(Exception):
    """The work needs more memory than is free."""


class Isolation:
    """Starts the processes, and watches them.

    With `may_fork` they come from an idle copy of the master as it is now, which spares them its
    imports. Then no thread may have started yet, and the data folder must not be open.
    """

    def __init__(self, memory: Account, listener: int | None, *, may_fork: bool) -> None:
        self._memory, self._turns = memory, threading.Semaphore(_MOST_AT_ONCE)
        self.limit = max(memory.room, _LEAST_LIMIT)  # for one piece of work
        self._orders, theirs = socket.socketpair()
        with theirs:
            if may_fork and forking.IS_SAFE and not os.fork():
                self._orders.close()
                if listener is not None:
                    os.close(listener)
                _fork_on_order(theirs)

    def run(self, work: Callable[[], _Result], estimate: float, left: threading.Event) -> _Result:
        """Return the result of picklable work, which waits until about `estimate` bytes are free.

        It gets more if it needs more. Where others hold that, it starts again once they are done.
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
        ours, theirs = socket.socketpair()
        with theirs:
            spawned = self._start(theirs)
        process = None
        try:
            with Connection(ours.detach()) as connection:
                connection.send(work)
                while not connection.poll(_LOOK_SECONDS):
                    if left.is_set():
                        raise Abandoned
                pid, at_start = connection.recv()
                process = psutil.Process(pid)
                while not connection.poll(_LOOK_SECONDS):
                    if left.is_set():
                        raise Abandoned
                    self._cover(_own_bytes(process) - at_start, claim)
                outcome: _Result | Exception = connection.recv()
        except (EOFError, ConnectionError, psutil.NoSuchProcess):
            outcome = Problem(
                "reading it ended abruptly: the file is damaged, or memory ran out; export it "
                "again, or give the master more memory"
            )
        finally:
            _end(process, spawned)
        if isinstance(outcome, Exception):
            raise self._too_large() if isinstance(outcome, MemoryError) else outcome
        return outcome

    def _start(self, theirs: socket.socket) -> subprocess.Popen[bytes] | None:
        with suppress(OSError):  # there is no copy to fork from, or no longer
            socket.send_fds(self._orders, [b"!"], [theirs.fileno()])
            return None
        line = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
        return subprocess.Popen(line, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])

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


def _end(process: psutil.Process | None, spawned: subprocess.Popen[bytes] | None) -> None:
    """End the process, and wait until it can touch no file."""
    if spawned:
        spawned.kill()
        spawned.wait()
    elif process:
        with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            process.kill()
            process.wait(5)


def _fork_on_order(orders: socket.socket) -> NoReturn:
    """Fork a process for each socket that the master sends, until the master is gone."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that an ended one leaves no zombie
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        gc.freeze()  # or the collector would write to every object, and so copy its page
        while descriptors := socket.recv_fds(orders, 1, 1)[1]:
            if not os.fork():
                orders.close()
                _serve(descriptors[0])
            os.close(descriptors[0])
    finally:
        os._exit(0)


def _serve(descriptor: int) -> NoReturn:
    """Do one piece of work for the master at the other end of this socket."""
    gc.enable()
    with suppress(OSError):  # if memory runs out all the same, the kernel should end this process
        Path("/proc/self/oom_score_adj").write_text("1000")
    connection = Connection(descriptor)

    def end_with_master() -> None:
        connection.poll(None)
        os._exit(0)

    try:
        work = connection.recv()
        connection.send((os.getpid(), _own_bytes(psutil.Process())))
        threading.Thread(target=end_with_master, daemon=True).start()
        try:
            outcome: Any = work()
        except Exception as error:
            outcome = error
        connection.send(outcome)
        end_with_master()  # a master that is still measuring would take its end for a crash
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
