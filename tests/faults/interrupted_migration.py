"""Opens a data folder as a master does, and kills itself at one step of the migration.

The step is a word of a SQL statement to die after, or else the number of a file to die in.
"""

import itertools
import os
import signal
import sqlite3
import sys
from pathlib import Path

from common.accounts import Account
from master_service.storage.folder import DataFolder


def main(root, step):
    honest, syncs, statements = sqlite3.connect, itertools.count(1), []

    def die_if(is_time):
        if is_time:
            os.kill(os.getpid(), signal.SIGKILL)

    def trace(statement):
        die_if(statements and not step.isdecimal() and f"CREATE TABLE {step}" in statements[-1])
        statements.append(statement)

    def connect(*arguments, **options):
        (connection := honest(*arguments, **options)).set_trace_callback(trace)
        return connection

    sqlite3.connect, os.fsync = connect, lambda _: die_if(str(next(syncs)) == step)
    DataFolder(Path(root), Account(1 << 30))


if __name__ == "__main__":
    main(*sys.argv[1:])
