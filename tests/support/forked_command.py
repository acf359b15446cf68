"""The body of a process that `processes.command` has forked."""

import os
import sys


def run(arguments, folder, environment, outputs):
    from coded_als._cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream.fileno())
    sys.argv = ["coded-als", *arguments]
    main()
