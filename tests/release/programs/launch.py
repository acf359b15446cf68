"""`launch.py FOLDER` runs commands and programs, all in one process, on the release in FOLDER.

Each line of input is a JSON list: a working directory, `coded-als` or a file of this folder, and
its arguments. Each line of output is the exit status, and what was printed to each stream.
"""

import io
import json
import os
import runpy
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

PACKAGES = ["coded_als", "common", "master_service", "serving_service", "worker_service"]


def run(folder):
    try:
        if sys.argv[0] == "coded-als":
            runpy.run_module("coded_als", run_name="__main__")
        else:
            runpy.run_path(str(Path(__file__).with_name(sys.argv[0])), run_name="__main__")
    finally:
        files = [m.__file__ for name, m in sys.modules.items() if name.split(".")[0] in PACKAGES]
        if not files or not all(Path(file).is_relative_to(folder) for file in files):
            raise ImportError(f"not all from the release: {files}")


if __name__ == "__main__":
    [folder] = sys.argv[1:]
    for line in sys.stdin:
        directory, *sys.argv = json.loads(line)
        os.chdir(directory)
        status, streams = 0, [io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2)]
        with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
            try:
                run(folder)
            except SystemExit as end:
                status = end.code or 0
            except BaseException:  # as `pytest.raises` throws
                traceback.print_exc()
                status = 1
        printed = [stream.detach().getvalue().decode() for stream in streams]
        print(json.dumps([status, *printed]), flush=True)
