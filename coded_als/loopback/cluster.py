"""Runs a master and its workers as processes on this machine."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Self

import httpx

from coded_als.base.errors import CodedALSError
from coded_als.base.resources import allow_many_open_files, usable_cores
from coded_als.loopback.sockets import stop_pacing

_LOOPBACK = "127.0.0.1"
_MOST_LOG_BYTES = 10 << 20


class Service:
    """A master or worker process, which can be started again on the same port."""

    def __init__(self, module: str, port: int, scratch: Path, group: int) -> None:
        self.module = module
        self.settings: dict[str, object] = {}
        self.process: subprocess.Popen[bytes] | None = None
        self._group = group
        # Bound here and handed down, so that no other program can take the port in between.
        self._listener: socket.socket | None = _listen(port)
        self.port: int = self._listener.getsockname()[1]
        self.address = f"{_LOOPBACK}:{self.port}"
        self.log = scratch / f"{module}-{self.port}.log"

    def start(self) -> None:
        with self._listener or _listen(self.port) as listener, self.log.open("ab") as log:
            self._listener, settings = None, self.settings | {"LISTEN_FD": listener.fileno()}
            variables = {f"CODED_ALS_{name}": str(value) for name, value in settings.items()}
            self.process = subprocess.Popen(
                # -P keeps the user's own common.py, in the working directory, off the path.
                [sys.executable, "-P", "-m", self.module],
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[listener.fileno()],
                process_group=self._group,
            )

    def check(self) -> None:
        """Raise an error with the last line of the process's log, if the process has ended."""
        if self.process and (code := _exit_code(self.process)) is not None:
            lines = self.log.read_text(errors="replace").splitlines() or ["it said nothing"]
            cause = lines[-1].removeprefix("error: ")
            cause = cause if code >= 0 else f"it was ended by the signal {-code}, after: {cause}"
            raise CodedALSError(f"{self.module} stopped: {cause}")

    def stop(self, grace: float = 0) -> None:
        """Ask the process to end, and kill it after `grace` seconds."""
        if self._listener:
            self._listener.close()
        if self.process:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(grace)
            self.process.kill()
            self.process.wait()


class Cluster:
    """A master and its workers on loopback, which run for the length of a `with` block.

    `settings` are CODED_ALS_ settings without that prefix. A value of None leaves one as it is.
    The logs go to the folder `logs`, or else are deleted at the end.
    """

    def __init__(
        self,
        workers: int,
        port: int = 0,
        settings: Mapping[str, object] = {},
        logs: Path | None = None,
    ) -> None:
        self._count, self._port, self._logs = workers, port, logs
        self._settings = {name: value for name, value in settings.items() if value is not None}
        self._services: list[Service] = []

    def __enter__(self) -> Self:
        self._scratch = Path(tempfile.mkdtemp(prefix="coded-als-"))
        self._reaper = subprocess.Popen(
            [sys.executable, "-I", Path(__file__).with_name("reaper.py"), self._scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self._start()
            self.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for service in self._services:
                # A master whose data is kept needs time to write its jobs' checkpoints.
                is_kept = service is self._services[0] and "DATA_DIR" in self._settings
                service.stop(grace=5 if is_kept else 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self._reaper.pid, signal.SIGKILL)
            self._reaper.communicate()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def wait_until_ready(self, workers: int | None = None) -> None:
        """Wait until the master sees this many workers alive, by default all, or else raise."""
        wanted = self._count if workers is None else workers
        patience = 60 + 2 * self._count
        deadline = time.monotonic() + patience
        alive = None
        token = os.environ.get("CODED_ALS_API_TOKEN", "").strip()
        headers = {b"authorization": f"Bearer {token}".encode()} if token else {}
        with httpx.Client(headers=headers, timeout=1, trust_env=False, verify=False) as http:
            while time.monotonic() < deadline:
                for service in self._services:
                    service.check()
                with suppress(httpx.HTTPError):
                    listing = http.get(f"{self.url}/v1/workers").raise_for_status().json()
                    alive = sum(worker["alive"] for worker in listing["workers"])
                if alive is not None and alive >= wanted:
                    return
                time.sleep(0.02)
        raise CodedALSError(f"only {alive or 0} of {self._count} workers started in {patience} s")

    def _start(self) -> None:
        allow_many_open_files()  # it holds a socket for each worker until all have started
        self.master = self.add_service("master_service", self._port)
        self.workers = [self.add_service("worker_service", 0) for _ in range(self._count)]
        self.url = f"http://{self.master.address}"
        self.data_dir = Path(str(self._settings.get("DATA_DIR", self._scratch / "data")))
        addresses = ",".join(worker.address for worker in self.workers)
        self.master.settings = {"DATA_DIR": self.data_dir, "WORKERS": addresses, **self._settings}
        share = max(1, usable_cores() // max(1, self._count))
        shared = {"THREADS": os.environ.get("CODED_ALS_THREADS") or share, "WORKERS": addresses}
        for number, worker in enumerate(self.workers, 1):
            worker.settings = {"NAME": f"worker-{number}", **shared, **self._settings}
        if self._logs:
            self._keep_logs(self._logs)
        for service in self._services:
            service.start()

    def _keep_logs(self, folder: Path) -> None:
        """Have each service append to a file of its own. A large log is rotated first."""
        with suppress(OSError):  # the master says better what is wrong with its folder
            folder.mkdir(parents=True, exist_ok=True)
            for service in self._services:
                path = folder / f"{service.settings.get('NAME', 'master')}.log"
                path.touch()
                if path.stat().st_size > _MOST_LOG_BYTES:
                    path.replace(path.with_suffix(".old.log"))
                service.log = path

    def add_service(self, module: str, port: int) -> Service:
        """Return a new service, not yet started, that will stop with the cluster."""
        self._services.append(Service(module, port, self._scratch, self._reaper.pid))
        return self._services[-1]


def _exit_code(process: subprocess.Popen[bytes]) -> int | None:
    """Do as `Popen.poll`, which Ctrl-C can leave with its lock held, so that `wait` hangs."""
    if process.returncode is None:
        try:
            ended, status = os.waitpid(process.pid, os.WNOHANG)
        except ChildProcessError:  # something else has waited for it
            return process.wait()
        if ended:
            process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((_LOOPBACK, port))
    except (OSError, OverflowError) as error:
        raise CodedALSError(f"cannot listen on port {port}: {error}; choose another") from None
    stop_pacing(listener)
    return listener


@contextmanager
def local_cluster(
    workers: int = 7,
    *,
    port: int = 0,
    data_dir: str | PathLike[str] | None = None,
    slow_probability: float | None = None,
    slow_seconds: float | None = None,
) -> Iterator[str]:
    """Run a cluster on loopback and yield its master's URL.

    Without `data_dir`, its data is deleted when it stops. To imitate stragglers, each worker holds
    back an answer for `slow_seconds` with the chance `slow_probability`. Other CODED_ALS_ settings
    come from the environment.
    """
    if workers < 1:
        raise CodedALSError(f"a cluster needs at least 1 worker, not {workers}")
    settings = {
        "DATA_DIR": data_dir,
        "SLOW_PROBABILITY": slow_probability,
        "SLOW_SECONDS": slow_seconds,
    }
    with Cluster(workers, port, settings) as cluster:
        yield cluster.url
