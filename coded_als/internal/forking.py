"""Lets one process do the importing for many, by forking before it starts any thread.

A command forks the master and the first worker. That worker forks its siblings: they are described
to it in an environment variable, and it reports their process ids through a pipe.
"""

import gc
import itertools
import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

import psutil

VARIABLE = "CODED_ALS_SIBLINGS"
IS_SAFE = sys.platform == "linux"  # macOS's system libraries do not survive a fork


class Sibling(TypedDict):
    """What sets one of the processes apart."""

    environment: dict[str, str]
    listener: int  # the descriptor of its socket
    log: str


def may_fork() -> bool:
    """Return whether this process can be copied: another thread might be holding a lock."""
    return IS_SAFE and threading.active_count() == 1


def fork_module(
    module: str, environment: Mapping[str, str], inherited: Sequence[int], log: int, group: int
) -> "Forked":
    """Run a module in a copy of this process, as `python -P -m` would, in that process group."""
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    if pid := os.fork():
        return Forked(pid)
    try:  # whatever happens, the copy must not return into its parent's code
        os.setpgid(0, group)
        gc.freeze()  # collecting one of the parent's files would close a descriptor now reused
        _keep_only(inherited, log)
        os.environ.update(environment)
        if sys.path[0] in ("", str(Path.cwd())):
            del sys.path[0]
        runpy.run_module(module, run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            print(ending.code, file=sys.stderr, flush=True)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(0)


def _keep_only(inherited: Sequence[int], log: int) -> None:
    """Read nothing, write to the log, and close every other descriptor but those given."""
    for standard, target in enumerate((os.open(os.devnull, os.O_RDONLY), log, log)):
        os.dup2(target, standard)
    for kept, next_kept in itertools.pairwise([2, *sorted(inherited), os.sysconf("SC_OPEN_MAX")]):
        os.closerange(kept + 1, next_kept)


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
    """A forked process, with the methods of `subprocess.Popen` that a cluster uses."""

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
