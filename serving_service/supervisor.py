"""A replica's first process: it starts the serving processes, and follows the master for them."""

import logging
import multiprocessing
import os
import signal
import socket
import sqlite3
import sys
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path
from queue import SimpleQueue

from uvicorn.supervisors.multiprocess import SIGNALS, Multiprocess

from coded_als.base.errors import CodedALSError
from coded_als.base.npy import save_arrays
from coded_als.recommenders.files import load_model, to_arrays
from common.logs import set_up_logs
from common.service import announce, listen, server_config
from common.serving.log import ServedVersion
from common.settings import PREFIX
from serving_service import process
from serving_service.folder import SHARED, Manifest, ReplicaFolder
from serving_service.follower import Follower
from serving_service.outbox import Outbox
from serving_service.settings import ReplicaSettings

# The processes' counters are mapped files. On a full disk, a write to one would end with SIGBUS.
_MEMORY = "/dev/shm"


def main() -> None:
    settings = ReplicaSettings.from_environment()
    set_up_logs(settings.log_level, as_json=settings.log_format == "json")
    try:
        with ExitStack() as stack:
            root = settings.data_dir
            if settings.model_file:
                root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coded-als-")))
            shared = tempfile.TemporaryDirectory(
                prefix="coded-als-", dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None
            )
            folder = ReplicaFolder(root, Path(stack.enter_context(shared)))
            folder.claim()
            outbox = Outbox(folder.outbox)
            if settings.model_file:
                _unpack(settings.model_file, folder)
            listeners = _listeners(settings)
            host, port = listeners[0].getsockname()[:2]
            if not settings.model_file:
                follower = Follower(folder, outbox, settings, port)
                threading.Thread(target=follower.run, daemon=True).start()
            print(f"http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)
            announce("coded-als replica", settings, listeners[0])
            _serve(listeners, folder, settings)
    except (CodedALSError, OSError, sqlite3.Error) as error:
        sys.exit(f"error: {error}")


def _unpack(file: Path, folder: ReplicaFolder) -> None:
    """Put a model file into the folder, so that all processes map one copy of it."""
    data = load_model(file)
    version = ServedVersion(file.stem, "", file.stat().st_mtime)
    folder.folder_of(version).mkdir()
    save_arrays(folder.folder_of(version), to_arrays(data))
    folder.publish(Manifest(versions={file.stem: version}))


def _listeners(settings: ReplicaSettings) -> list[socket.socket]:
    """Return a socket for each process, all on one port.

    uvicorn would give all processes one socket, where the first to wake takes most of a burst of
    connections. Linux spreads connections evenly over sockets that have SO_REUSEPORT.
    """
    first = listen(settings)  # without SO_REUSEPORT, so that it fails if the port is taken
    port = first.getsockname()[1]
    if settings.processes == 1 or settings.listen_fd is not None or sys.platform != "linux":
        return [first] * settings.processes
    first.close()
    fixed = settings.model_copy(update={"port": port})
    return [listen(fixed, reuse_port=True) for _ in range(settings.processes)]


def _serve(
    listeners: list[socket.socket], folder: ReplicaFolder, settings: ReplicaSettings
) -> None:
    """Have uvicorn keep a process running on each socket, until SIGTERM or Ctrl-C."""
    threads = settings.threads
    if "threads" not in settings.model_fields_set:
        threads = max(1, threads // settings.processes)
    os.environ[f"{PREFIX}THREADS"] = str(threads)
    os.environ[f"{PREFIX}DATA_DIR"] = str(folder.root)
    os.environ[SHARED] = str(folder.shared)
    logging.getLogger("uvicorn.error").setLevel(settings.log_level.upper())  # it logs each death

    # A handler that raised could leave a lock held. SimpleQueue is safe to use in a handler.
    endings = SimpleQueue[Future[None] | None]()
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: endings.put(None))

    # Each of uvicorn's supervisors takes over the signals, so only the last would hear SIGTERM.
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    supervisors = [Multiprocess(server_config(process.start, settings), [s]) for s in listeners]
    for number, handler in handlers.items():
        signal.signal(number, handler)

    with ThreadPoolExecutor(len(supervisors)) as pool:
        runs = []
        try:
            runs += [pool.submit(supervisor.run) for supervisor in supervisors]
            for run in runs:
                run.add_done_callback(endings.put)
            if ended := endings.get():
                ended.result()
                raise CodedALSError("a serving process could not start")
        finally:
            for supervisor, listener in zip(supervisors, listeners, strict=True):
                supervisor.should_exit.set()
                listener.close()
            # uvicorn would wait for a hung process without a deadline.
            wait(runs, settings.lame_duck_seconds + settings.grace_seconds + 1)
            for child in multiprocessing.active_children():
                child.kill()
