"""Leads a local cluster's process group, and ends it when the parent is gone.

Its standard input is a pipe that only the parent writes to, so it closes even on SIGKILL. The
services cannot watch that pipe themselves: a frozen one would never notice.
"""

import os
import shutil
import signal
import sys
import time

if __name__ == "__main__":
    own_group = os.getpid()  # not 0, which would be the caller's group if this led none
    sys.stdin.buffer.read()
    for ignored in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ignored, signal.SIG_IGN)
    os.killpg(own_group, signal.SIGTERM)
    time.sleep(0.5)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    os.killpg(own_group, signal.SIGKILL)
