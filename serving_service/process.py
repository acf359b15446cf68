"""One serving process, as the supervisor starts it."""

import os
import sys
import threading

from common.launch import launch


def _end_with_supervisor() -> None:
    os.read(sys.stdin.fileno(), 1)  # nobody writes to this pipe, and it closes even on SIGKILL
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    launch("serving_service.settings:ReplicaSettings", "serving_service.app:create_app")
