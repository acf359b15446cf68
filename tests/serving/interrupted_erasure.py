"""Erases a user as a master does, and kills itself before a given step of that."""

import itertools
import os
import signal
import sys
from contextlib import nullcontext
from pathlib import Path

from common.accounts import Account
from master_service.jobs.erasure import erase
from master_service.storage.folder import DataFolder


def main(root, user, last_step):
    folder, steps = DataFolder(Path(root), Account(1 << 30)), itertools.count()

    def step(is_one=True):
        if is_one and next(steps) == int(last_step):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(lambda event, _: step(event in ("os.rename", "os.rmdir", "os.mkdir")))
    trace = folder.database._connection.set_trace_callback
    trace(lambda statement: step(statement.startswith(("BEGIN", "VACUUM", "PRAGMA wal"))))
    folder.log.begin_epoch()
    erase(folder, [user], lambda _: nullcontext())


if __name__ == "__main__":
    main(*sys.argv[1:])
