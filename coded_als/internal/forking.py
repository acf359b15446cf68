"""Lets one process do the importing for many: it forks its siblings before it starts any thread.

The parent describes them in an environment variable, and is told their process ids through a pipe.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import TypedDict

import psutil

VARIABLE = "CODED_ALS_SIBLINGS"
IS_SAFE = sys.platform == "linux"  # macOS's system libraries do not survive a fork


class Sibling(TypedDict):
    """What sets one of the processes apart."""

    environment: dict[str, str]
    listener: int  # the descriptor of its socket
    log: str


def describe(siblings: list[Sibling], pipe: int) -> str:
    """Return the value of `VARIABLE`. The first sibling is the process that forks the others."""
    shared = siblings[0]["environment"].items()  # the others inherit these
    others = [
        each | {"environment": dict(each["environment"].items() - shared)} for each in siblings
    ]
    return json.dumps({"siblings": others, "pipe": pipe})


def fork_siblings() -> None:
    """If this process has siblings, fork them. Each returns as itself."""
    if VARIABLE not in os.environ:
        return
    order = json.loads(os.environ.pop(VARIABLE))
    siblings: list[Sibling] = order["siblings"]
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that an ended sibling leaves no zombie
    own, pids = siblings[0], []
    for sibling in siblings[1:]:
        if not (pid := os.fork()):
            own = sibling
            break
        pids.append(pid)
    else:
        os.write(order["pipe"], json.dumps(pids).encode())
    os.close(order["pipe"])
    for other in siblings:
        if other is not own:
            os.close(other["listener"])
    log = os.open(own["log"], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(log, stream.fileno())
    os.close(log)
    os.environ.update(own["environment"])


class Forked:
    """A forked sibling, with the methods of `subprocess.Popen` that a cluster uses."""

    def __init__(self, pid: int) -> None:
        self.pid, self._process = pid, None
        with suppress(psutil.NoSuchProcess):
            self._process = psutil.Process(pid)  # it notices if the id is given out again

    def poll(self) -> int | None:
        """Return None while it runs, and then 0: only its parent can know its exit status."""
        with suppress(psutil.NoSuchProcess):
            # Its main thread is a zombie a little before the other threads let go of its port.
            if (process := self._process) and process.is_running():
                is_over = process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
                return 0 if is_over else None
        return 0

    def wait(self, timeout: float = 60) -> int:
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() >= deadline:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.002)
        return 0

    def terminate(self) -> None:
        self._signal(signal.SIGTERM)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def _signal(self, number: int) -> None:
        with suppress(psutil.NoSuchProcess):
            if self._process:
                self._process.send_signal(number)
