"""A replica's first process: it starts the serving processes, and follows the master for them."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from coded_als.base.errors import CodedALSError
from coded_als.base.npy import save_arrays
from coded_als.recommenders.files import load_model, to_arrays
from common.logs import log, set_up_logs
from common.service import listen
from common.serving.log import ServedVersion
from common.settings import PREFIX
from serving_service.folder import Manifest, ReplicaFolder
from serving_service.follower import Follower
from serving_service.settings import ReplicaSettings


def main() -> None:
    settings = ReplicaSettings.from_environment()
    set_up_logs(settings.log_level, as_json=settings.log_format == "json")
    try:
        with ExitStack() as stack:
            root = settings.data_dir
            if settings.model_file:
                root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coded-als-")))
            folder = ReplicaFolder(root)
            folder.claim()
            if settings.model_file:
                _unpack(settings.model_file, folder)
            else:
                threading.Thread(target=Follower(folder, settings).run, daemon=True).start()
            listeners = _listeners(settings)
            host, port = listeners[0].getsockname()[:2]
            print(f"http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)
            _keep_running(listeners, folder, settings)
    except (CodedALSError, OSError) as error:
        sys.exit(f"error: {error}")


def _unpack(file: Path, folder: ReplicaFolder) -> None:
    """Put a model file into the folder, so that all processes map one copy of it."""
    data = load_model(file)
    version = ServedVersion(file.stem, "", file.stat().st_mtime)
    folder.folder_of(version).mkdir()
    save_arrays(folder.folder_of(version), to_arrays(data))
    folder.publish(Manifest(versions={file.stem: version}))


def _listeners(settings: ReplicaSettings) -> list[socket.socket]:
    """Return a socket for each process, all on one port."""
    first = listen(settings)  # alone at first, so that it fails if the port is taken
    port = first.getsockname()[1]
    if settings.processes == 1 or settings.listen_fd is not None or sys.platform != "linux":
        return [first] * settings.processes
    # On one shared socket, the process that woke first would take most of the connections.
    first.close()
    fixed = settings.model_copy(update={"port": port})
    return [listen(fixed, reuse_port=True) for _ in range(settings.processes)]


def _keep_running(
    listeners: list[socket.socket], folder: ReplicaFolder, settings: ReplicaSettings
) -> None:
    """Run a process on each socket, and replace any that dies. The socket stays open meanwhile."""
    stated = settings.threads if "threads" in settings.model_fields_set else 0
    variables = {
        "PROMETHEUS_MULTIPROC_DIR": str(folder.metrics),
        f"{PREFIX}DATA_DIR": str(folder.root),
        f"{PREFIX}THREADS": str(stated or max(1, settings.threads // settings.processes)),
    }

    def start(listener: socket.socket) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "serving_service.process"],
            env=os.environ | variables | {f"{PREFIX}LISTEN_FD": str(listener.fileno())},
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            start_new_session=True,  # Ctrl-C is for this process to handle
        )

    processes = [start(listener) for listener in listeners]
    try:
        while True:
            time.sleep(0.5)
            for number, process in enumerate(processes):
                if process.poll() is not None:
                    log.error(
                        "a serving process ended with %s; starting another", process.returncode
                    )
                    process.communicate()
                    processes[number] = start(listeners[number])
    finally:
        for listener in listeners:
            listener.close()
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(sum(settings.stop_seconds) + 1)
